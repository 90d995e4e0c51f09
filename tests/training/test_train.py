import json
import re

import numpy as np
import pytest

from tests.tools import KOREAN, output_of, paper
from thundertok import ThunderTokError, Tokenizer, TrainConfig, demo, train
from thundertok.api import RunOptions, run_training
from thundertok.corpus import ReadOptions
from thundertok.training.workers import team
from thundertok.training.workers.memory import MemoryPlan, plan_memory
from thundertok.utils.progress import Progress


@pytest.mark.parametrize(("workers", "shards"), [(1, 3), (2, 1), (2, 3), (2, 8), (3, None)])
def test_same_bytes_whatever_the_workers_shards_and_file_order(
    corpus_files, trained_folder, tmp_path, workers, shards
):
    train(corpus_files[::-1], vocab_size=2000, output=tmp_path, workers=workers, shards=shards)
    assert output_of(tmp_path) == output_of(trained_folder)


def test_same_bytes_when_every_shard_is_spilled(corpus_files, trained_folder, tmp_path, monkeypatch):
    monkeypatch.setattr(team, "plan_memory", lambda *_, **__: MemoryPlan(20_000, 20_000, 0))
    run_options = RunOptions(workers=2, shards=1)
    run = run_training(
        corpus_files, TrainConfig(vocab_size=2000), tmp_path, run_options, ReadOptions(), Progress()
    )
    assert run.shards > 10
    assert run.spilled > 4 * 300_000
    assert output_of(tmp_path) == output_of(trained_folder)


def test_the_budget_is_shared_out_and_one_too_small_names_the_least():
    config = TrainConfig()
    small, large = (plan_memory(memory, 2, config, process_each=False) for memory in (2 * 10**9, 4 * 10**9))
    assert large.resident_bytes + large.slack - small.resident_bytes - small.slack == 10**9
    with pytest.raises(ThunderTokError, match="too little for 2 worker") as error:
        plan_memory(10**8, 2, config, process_each=False)
    least = int(re.search(r"--memory (\d+)MB", str(error.value))[1]) * 10**6
    assert plan_memory(least, 2, config, process_each=False).shard_bytes < small.shard_bytes


def test_several_sizes_equal_separate_runs(corpus_files, trained_folder, tmp_path):
    largest = train(corpus_files, vocab_size=[1990, 3000, 2000], output=tmp_path / "all")
    train(corpus_files, vocab_size=1990, output=tmp_path / "alone")
    assert largest.vocab_size == 3000
    assert output_of(tmp_path / "all/2000") == output_of(trained_folder)
    assert output_of(tmp_path / "all/1990") == output_of(tmp_path / "alone")


def test_a_sample_does_not_depend_on_workers_and_is_recorded(corpus_files, tmp_path):
    config = TrainConfig(vocab_size=600, sample_bytes="50kB", seed=3)
    train(corpus_files, config, output=tmp_path / "one", workers=1)
    train(corpus_files[::-1], config, output=tmp_path / "three", workers=3)
    train(corpus_files, TrainConfig(vocab_size=600, sample_bytes="50kB"), output=tmp_path / "other")
    assert output_of(tmp_path / "one") == output_of(tmp_path / "three") != output_of(tmp_path / "other")

    record = json.loads((tmp_path / "one/training.json").read_text())
    assert TrainConfig(**record["config"]) == config
    assert 50_000 <= record["corpus"]["text_bytes"] < 55_000
    assert [file["name"] for file in record["corpus"]["files"]] == list(map(str, corpus_files))


def test_phrases_are_learned_and_save_tokens(corpus_files, trained):
    words_only = train(corpus_files, TrainConfig(vocab_size=2000, phrases="none"))
    text = "".join(demo.paragraphs())
    assert trained.token_to_id(" of the") is not None
    assert words_only.token_to_id(" of the") is None
    assert trained.count(text) < 0.97 * words_only.count(text)


@pytest.mark.parametrize("partial", ["none", "isolated"])
@pytest.mark.parametrize("size", [258, 259, 300, 900])
def test_the_size_is_exact_even_below_the_number_of_characters(tmp_path, size, partial):
    texts = [*KOREAN, "".join(map(chr, range(0x4E00, 0x4E00 + 2000))), demo.SENTENCE] * 2
    train(iter(texts), paper(vocab_size=size, partial_characters=partial), output=tmp_path)
    tokenizer = Tokenizer.load(tmp_path)
    assert tokenizer.vocab_size == size
    assert tokenizer.decode_batch(tokenizer.encode_batch(texts)) == texts


def test_a_size_the_corpus_cannot_fill_names_the_largest_that_works_before_any_round():
    progress = Progress()
    with pytest.raises(ThunderTokError, match="smaller than --vocab-size 5000") as error:
        run_training(
            iter(KOREAN * 2), TrainConfig(vocab_size=5000), None, RunOptions(), ReadOptions(), progress
        )
    assert "rounds" not in progress.seconds
    largest = int(re.search(r"ask for (\d+) or less", str(error.value))[1])
    assert train(iter(KOREAN * 2), vocab_size=largest).vocab_size == largest
    with pytest.raises(ThunderTokError):
        train(iter(KOREAN * 2), vocab_size=largest + 1)


@pytest.mark.slow
@pytest.mark.parametrize("unit", ["a", " ", "\0", "all work and no play "])
@pytest.mark.parametrize(("recipe", "length", "size"), [("paper", 3_000_000, 270), ("general", 300_000, 280)])
def test_one_long_line_of_repeats_trains_to_finite_scores(tmp_path, unit, recipe, length, size):
    """A walk that is quadratic on repeats would take hours here."""
    text = unit * (length // len(unit))
    tokenizer = train(iter([text]), TrainConfig.load(recipe), vocab_size=size, output=tmp_path)
    assert np.isfinite([score for _, score in json.loads(output_of(tmp_path))["model"]["vocab"]]).all()
    assert tokenizer.count(text) < len(text) / (8 if len(unit) == 1 else 1)


@pytest.mark.slow
def test_counts_beyond_32_bits_give_as_good_a_vocabulary(corpus_files):
    config = TrainConfig(vocab_size=600, min_count=1)
    weighted = (
        {file: weight << (file == corpus_files[0]) for file in corpus_files} for weight in (2**5, 2**25)
    )
    plain, heavy = (train(corpus, config) for corpus in weighted)
    text = "".join(demo.paragraphs())
    assert heavy.id_to_token(257) == " "
    assert heavy.count(text) == pytest.approx(plain.count(text), rel=0.02)
