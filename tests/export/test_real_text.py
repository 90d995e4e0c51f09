"""Other people's programs on the held-out text. benchmarks/exports.py does the same with all of the mix."""

from functools import cache

import pytest

from tests.export.helpers import passages, save_model
from tests.export.peers import in_javascript
from tests.export.servers import llama_cpp
from thundertok import TrainConfig, train
from thundertok.export import export

PARTS = ("en", "ko", "code", "world")
_RECIPES = {
    # Ties are more frequent in a small vocabulary, so this one has its full size.
    "general": TrainConfig.load("general", sample_bytes="50MB", seeds=800_000, prune_percent=40),
    "paper": TrainConfig.load("paper", vocab_size=16_000, sample_bytes="10MB", seeds=200_000),
}


@pytest.fixture(scope="module")
def trained_on_the_mix(shared_data, tmp_path_factory):
    """Gives a recipe's tokenizer and its folder, from a sample of the four corpora."""
    corpus = [
        shared_data / part / f"train-{'000' if part in ('en', 'ko') else '*'}.parquet" for part in PARTS
    ]

    @cache
    def tokenizer_of(recipe):
        folder = tmp_path_factory.mktemp(recipe)
        return train(corpus, _RECIPES[recipe], output=folder, workers=1), folder

    return tokenizer_of


def test_llama_cpp_cuts_99_percent_of_texts_as_general_does(trained_on_the_mix, shared_data, tmp_path):
    ours, folder = trained_on_the_mix("general")
    texts = [text for part in PARTS for text in passages(shared_data / part / "valid.parquet")]
    export(save_model(folder, tmp_path / "model"), "gguf", tmp_path / "a.gguf")
    with llama_cpp(tmp_path / "a.gguf") as server:
        different = sum(server.encode(text) != ours.encode(text) for text in texts)
    assert len(texts) > 10_000 and different <= len(texts) / 100


@pytest.mark.parametrize("recipe", ["general", "paper"])
def test_javascript_gives_our_ids_and_text(recipe, trained_on_the_mix, shared_data, tmp_path):
    ours, folder = trained_on_the_mix(recipe)
    files = [*(shared_data / part / "valid.parquet" for part in PARTS), shared_data / "multi/sample.parquet"]
    texts = [text for file in files for text in passages(file)[::4]]  # JavaScript is slow.
    export(folder, "byte-level", tmp_path)
    ids, decoded = in_javascript(tmp_path, texts)
    assert [
        text for text, row in zip(texts, ids, strict=True) if row != ours.encode(text, allowed_special="all")
    ] == []
    assert decoded == texts
