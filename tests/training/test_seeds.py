from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import twins
from tests.tools import KOREAN, as_pairs, shards_of, tricky_texts
from thundertok import ThunderTokError, TrainConfig, demo
from thundertok.tokenizer.pretokenizer import Pretokenizer
from thundertok.training import seeds as seeding
from thundertok.training.seeds import seed_vocabulary
from thundertok.training.sieve import Sieves

TEXTS = [*list(demo.paragraphs())[:150], *KOREAN * 3]
PHRASES = ["none", "words", "punctuation", "boundaries", "inside-words", "any"]


def settings_of(**changes):
    return TrainConfig(**{"vocab_size": 257, "eos_token": None, "min_count": 1} | changes)


def seeds_of(corpus, config, workers=1, shards=None):
    with shards_of(corpus, config, workers, shards) as opened:
        return as_pairs(seed_vocabulary(opened, config))


@settings(max_examples=300)
@given(
    texts=st.lists((tricky_texts | st.text("aB .é")).filter(bool), min_size=1, max_size=6),
    partial=st.sampled_from(["none", "isolated", "any"]),
    phrases=st.sampled_from(PHRASES),
    characters=st.integers(1, 8),
    size=st.integers(4, 12),
    least=st.integers(1, 3),
    shards=st.integers(1, 4),
    cuts=st.sampled_from(["paper", "lines"]),
)
def test_seeds_equal_a_brute_force_count(texts, partial, phrases, characters, size, least, shards, cuts):
    config = settings_of(
        partial_characters=partial,
        phrases=phrases,
        max_token_characters=characters,
        max_token_bytes=size,
        min_count=least,
        cuts=cuts,
    )
    texts = [*texts, texts[0]]
    chunks = twins.count_chunks(texts, Pretokenizer(cuts))
    assert seeds_of(texts, config, shards=shards) == twins.seeds(chunks, config)


@pytest.mark.parametrize(("workers", "shards"), [(1, 1), (2, 3), (3, 40)])
@pytest.mark.parametrize("wanted", [50, 400, 3000])
def test_the_most_frequent_seeds_do_not_depend_on_shard_count(wanted, workers, shards):
    config = settings_of(seeds=wanted, min_count=2)
    assert seeds_of(TEXTS, config, workers, shards) == twins.seeds(twins.count_chunks(TEXTS), config)


@pytest.mark.parametrize("first_ceiling", [30, 100_000])
def test_a_threshold_that_was_guessed_too_high_is_lowered(monkeypatch, first_ceiling):
    make_sieves, thresholds = seeding._make_sieves, []

    def too_strict_at_first(shards, sieves, wanted, least, ceiling):
        result = make_sieves(shards, sieves, wanted, least if thresholds else first_ceiling, ceiling)
        thresholds.append(result[1])
        return result

    monkeypatch.setattr(seeding, "_make_sieves", too_strict_at_first)
    config = settings_of(seeds=2000, min_count=2)
    assert seeds_of(TEXTS, config, shards=3) == twins.seeds(twins.count_chunks(TEXTS), config)
    assert len(thresholds) > 1


def test_sieves_that_hold_nothing_back_end_in_an_error_and_not_in_a_huge_merge():
    saturated = SimpleNamespace(sketch=lambda sieves: np.full(1 << sieves.bits, 1000, np.uint32))
    with pytest.raises(ThunderTokError, match="too many distinct candidates"):
        seeding._make_sieves(saturated, Sieves.none(20), 50_000, 2, 2**32)


def test_a_phrase_is_whole_words():
    seeds = dict(seeds_of(["in New York", "to New York now", "a New Yolk"], settings_of()))
    assert (seeds[b" New York"], seeds[b" New"], seeds[b" Yo"]) == (2, 3, 3)
    assert not {b" New Yo", b"New Yo", b"ew York"} & seeds.keys()
    assert b"New Yo" in dict(seeds_of(["in New York"], settings_of(phrases="any")))


@pytest.mark.parametrize(("partial", "kept"), [("none", 0), ("isolated", 1), ("any", 2)])
def test_the_fragments_of_seoul(partial, kept):
    seeds = dict(seeds_of(["서울"], settings_of(partial_characters=partial)))
    isolated, mixed = b"\x84\x9c", b"\x84\x9c" + "울".encode()
    assert "서울".encode() in seeds
    assert [fragment for fragment in (isolated, mixed) if fragment in seeds] == [isolated, mixed][:kept]


def test_nul_is_text_like_any_other():
    assert dict(seeds_of(["a\0b", "xa\0b"], settings_of()))[b"a\0b"] == 2


@pytest.mark.parametrize("weight", [254, 255, 2**16, 2**33])
def test_a_chunk_seen_very_often_is_counted_right(tmp_path, weight):
    (tmp_path / "often.txt").write_text("it is so")
    (tmp_path / "once.txt").write_text("so it is\nit was")
    corpus = {tmp_path / "often.txt": weight, tmp_path / "once.txt": 1}
    chunks = {b"it is so\n": weight, b"so it is\n": 1, b"it was\n": 1}
    config = settings_of(seeds=14)
    assert seeds_of(corpus, config, workers=2) == twins.seeds(chunks, config)
