"""Other people's programs on the held-out text. benchmarks/exports.py does the same at full size."""

from functools import cache

import pyarrow.parquet as pq
import pytest

from tests.export.helpers import general, passages, save_model
from tests.export.peers import in_javascript
from tests.export.servers import llama_cpp
from thundertok import TrainConfig, train
from thundertok.export import export

PARTS = ("en", "ko", "code", "world")


@pytest.fixture(scope="module")
def trained_on_the_mix(shared_data, tmp_path_factory):
    """Gives a recipe's tokenizer and its folder, from 300,000 characters of each part of the mix."""
    texts = []
    for part in PARTS:
        files = sorted((shared_data / part).glob("train-*.parquet"))
        for file in files:
            batch = next(pq.ParquetFile(file).iter_batches(300 // len(files), columns=["text"]))
            texts += [text[:1000] for text in batch["text"].to_pylist()]

    @cache
    def tokenizer_of(recipe):
        folder, size = tmp_path_factory.mktemp(recipe), {"vocab_size": 8000, "seeds": 50_000}
        config = general(min_places=2, **size) if recipe == "general" else TrainConfig(**size)
        return train(iter(texts), config, output=folder, workers=1), folder

    return tokenizer_of


def test_llama_cpp_cuts_99_percent_of_texts_as_general_does(trained_on_the_mix, shared_data, tmp_path):
    ours, folder = trained_on_the_mix("general")
    texts = [text for part in PARTS for text in passages(shared_data / part / "valid.parquet")]
    export(save_model(folder, tmp_path / "model"), "gguf", tmp_path / "a.gguf")
    with llama_cpp(tmp_path / "a.gguf") as server:
        different = sum(server.encode(text) != ours.encode(text) for text in texts)
    assert len(texts) > 10_000 and different <= len(texts) / 100


@pytest.mark.parametrize("recipe", ["general", "default"])
def test_javascript_gives_our_ids_and_text(recipe, trained_on_the_mix, shared_data, tmp_path):
    ours, folder = trained_on_the_mix(recipe)
    files = [*(shared_data / part / "valid.parquet" for part in PARTS), shared_data / "multi/sample.parquet"]
    texts = [text for file in files for text in passages(file)][::12]  # It encodes under 0.5 MB a second.
    export(folder, "byte-level", tmp_path)
    ids, decoded = in_javascript(tmp_path, texts)
    assert [
        text for text, row in zip(texts, ids, strict=True) if row != ours.encode(text, allowed_special="all")
    ] == []
    assert decoded == texts
