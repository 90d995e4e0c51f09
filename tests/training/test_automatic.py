"""The default is sound at any size, and on any number of documents."""

import json
import re
from itertools import accumulate

import pytest

from tests.prose import LATIN, prose, tokens_of
from tests.tools import ROOT, output_of, paper
from thundertok import ThunderTokError, Tokenizer, TrainConfig, train
from thundertok.training.workers.memory import plan_memory

TEXTS = prose(LATIN, 240)
SEEN, HELD_OUT = TEXTS[:200], "".join(TEXTS[200:])
_OURS = [file.read_text("utf-8") for file in sorted((ROOT / "thundertok").rglob("*.py"))]
# What `auto` chooses follows the size of the corpus, which must not grow with the package.
SOURCES = [text for text, end in zip(_OURS, accumulate(map(len, _OURS)), strict=True) if end < 1_100_000]
CORPORA = {
    "pages": SEEN,
    "a book": ["".join(SEEN)],
    "a book and some notes": ["".join(SEEN), *(f"note {text[:50]}" for text in prose("xyzw", 100))],
    "lines": "".join(SEEN).splitlines(keepends=True),
    "7 kB": ["".join(SEEN)[:7000]],
}


@pytest.mark.parametrize(
    ("name", "size"), [*((name, 1000) for name in CORPORA), ("pages", 2000), ("a book", 4000)]
)
def test_it_needs_about_as_few_tokens_as_the_papers_recipe(name, size):
    ours, theirs = (train(iter(CORPORA[name]), config, vocab_size=size) for config in (None, paper()))
    assert ours.count(HELD_OUT) < 1.03 * theirs.count(HELD_OUT)


def test_the_size_that_an_error_advises_is_sound():
    with pytest.raises(ThunderTokError, match="Add text, or ask for") as error:
        train(iter(CORPORA["7 kB"]))
    size = int(re.search(r"ask for (\d+) or less", str(error.value))[1])
    assert len(HELD_OUT) / train(iter(CORPORA["7 kB"]), vocab_size=size).count(HELD_OUT) > 2.2


@pytest.mark.slow
def test_fixed_tokens_and_places_follow_each_size_as_in_a_run_for_it_alone(tmp_path):
    train(iter(SOURCES), vocab_size=[1000, 8000, 16_000], output=tmp_path / "all")
    found = {}
    for size in (1000, 8000, 16_000):
        train(iter(SOURCES), vocab_size=size, output=tmp_path / str(size))
        assert output_of(tmp_path / f"all/{size}") == output_of(tmp_path / str(size))
        tokens = tokens_of(Tokenizer.load(tmp_path / str(size)))
        places = json.loads((tmp_path / f"{size}/training.json").read_text())["places"]
        numbers = sum(token.isascii() and token.isdigit() for token in tokens)
        found[size] = numbers, " " * 13 in tokens, "/" * 9 in tokens, places == 8
    assert found == {
        1000: (10, False, False, True),
        8000: (10, True, False, True),
        16_000: (1110, True, False, False),
    }


@pytest.mark.slow
def test_numbers_of_one_length_are_cut_alike():
    tokenizer = train(iter(SOURCES), vocab_size=16_000)
    assert {len(tokenizer.encode(str(number))) for number in range(1000, 10_000, 7)} == {2}


@pytest.mark.parametrize(("workers", "on_ray"), [(2, False), (1, True)])
def test_it_fits_1500_mb(workers, on_ray):
    assert plan_memory(1500 * 10**6, workers, TrainConfig(), on_ray).shard_bytes >= 4_000_000
