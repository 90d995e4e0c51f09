"""Words and phrases across the seams of the blocks that kernels work in. `test_seeds.py` has the filters."""

import random
from itertools import pairwise

import numpy as np
import pytest

from tests import twins
from tests.tools import as_pairs, paper
from thundertok.kernel.strings import Strings, frozen
from thundertok.training.chunks import Counted
from thundertok.training.counter import StringCounter
from thundertok.training.seeds import suffixes
from thundertok.training.seeds.filters import Rules
from thundertok.training.seeds.runs import Runs
from thundertok.training.seeds.sieve import Sieves
from thundertok.training.seeds.survivors import Survivors
from thundertok.training.seeds.texts import END, join_chunks
from thundertok.training.seeds.words import sort_roughly, words_of
from thundertok.training.spill import MemoryBudget


def counted(chunks):
    return Counted(Strings.from_list(list(chunks)), frozen(np.array(list(chunks.values()))))


def candidates_of(shards, config, shard_bytes):
    runs = Runs(Rules.of(config), MemoryBudget(1 << 30), shard_bytes)
    counter = Survivors(Sieves.none(10), config.seeds)
    for number, shard in enumerate(shards, 1):
        runs.add(shard, is_last=number == len(shards))
    for number, shard in enumerate(shards):
        for text, some in runs.of_shard(number, shard):
            counter.add(text, some)
    return dict(as_pairs(counter.totals()))


def test_words_equal_a_plain_split_in_a_shard_of_several_lots():
    chunks = {b"ab  c " * 200_000: 3, b"x" * 1_500_000 + b" y": 2**33, b" ": 1, b"ab": 5}
    counter = StringCounter()
    for spans, counts in words_of(counted(chunks)):
        counter.add_spans(spans, counts)
    assert dict(as_pairs(Counted(*counter.totals()))) == twins.count_words(chunks)


@pytest.mark.parametrize("by_bytes", [False, True])
def test_the_rough_sort_has_every_suffix_and_orders_their_first_bytes(by_bytes):
    rng = random.Random(0)
    words = {"".join(rng.choices("abcé서", k=rng.randint(1, 12))).encode(): 1 for _ in range(500)}
    text = join_chunks(counted(words))
    *suffixes, last = sort_roughly(text, by_bytes).tolist()
    assert text[last] == END
    assert sorted(suffixes) == np.flatnonzero((text != END) & (by_bytes | (text & 0xC0 != 0x80))).tolist()
    openings = [text[start : start + 4].tobytes().partition(b"\xff")[0] for start in suffixes]
    changes = sum(before != after for before, after in pairwise(openings))
    assert changes < 1.1 * len(set(openings))


@pytest.mark.slow
@pytest.mark.parametrize("phrases", ["words", "punctuation", "boundaries", "inside-words"])
@pytest.mark.parametrize("shard_bytes", [1, 1 << 20], ids=["words of each shard", "words of all shards"])
def test_candidates_equal_a_brute_force_count_on_long_chunks(monkeypatch, phrases, shard_bytes):
    monkeypatch.setattr(suffixes, "_LOT", 7)  # The walk of a suffix array stops and goes on many times.
    rng, config = random.Random(0), paper(phrases=phrases, max_token_characters=9, max_token_bytes=12)
    chunks = {
        "".join(rng.choices(["a", "B", "서", " ", " ", ",", "…"], k=size)).encode(): count
        for size, count in ((3500, 1), (7, 70_000), (1500, 2), (3000, 300))
    }
    items = list(chunks.items())
    shards = [counted(dict(items[:3])), counted(dict(items[3:]))]
    assert candidates_of(shards, config, shard_bytes) == twins.candidates(chunks, config)


@pytest.mark.parametrize("partial", ["none", "isolated", "any"])
@pytest.mark.parametrize("phrases", ["boundaries", "inside-words", "any"])
@pytest.mark.parametrize(("characters", "size"), [(127, 127), (127, 112), (56, 57), (30, 127)])
def test_candidates_equal_a_brute_force_count_where_their_lengths_take_several_windows(
    partial, phrases, characters, size
):
    rng = random.Random(characters + size)
    config = paper(
        phrases=phrases, partial_characters=partial, max_token_characters=characters, max_token_bytes=size
    )
    chunks = {
        "".join([*rng.choices(letters, k=9), " ", *rng.choices(letters, k=length)]).encode() + b" a b": 2
        for letters, length in (("ab", 130), ("a서😀", 50), ("ab ", 60))
    }
    chunks |= {b" " + b"a" * length + b" b": 1 for length in (54, 55, 56, 111, 112)}
    assert candidates_of([counted(chunks)], config, 1 << 20) == twins.candidates(chunks, config)


def test_no_phrase_is_lost_when_they_fill_the_buffer_many_times():
    words, weight = 300_000, 2**20
    found = candidates_of([counted({b" a" * words: weight})], paper(max_token_characters=127), 1 << 20)
    assert found == {b" a" * size: (words - size + 1) * weight for size in range(1, 64)}
