import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import twins
from tests.prose import save_texts
from tests.tools import KOREAN, as_pairs, paper, shards_of, tricky_texts
from thundertok import demo
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.pretokenizer import Pretokenizer
from thundertok.training.chunks import Counted
from thundertok.training.seeds import survivors
from thundertok.training.seeds.sieve import NO_LIMIT
from thundertok.training.stages import seeding, thresholds
from thundertok.training.stages.seeding import seed_vocabulary
from thundertok.training.workers.shards import Shards

TEXTS = [*list(demo.paragraphs())[:150], *KOREAN * 3]
PHRASES = ["none", "words", "punctuation", "boundaries", "inside-words", "any"]


def settings_of(**changes):
    return paper(**{"vocab_size": 257, "eos_token": None, "min_count": 1} | changes)


def seeds_of(corpus, config, workers=1, shards=None):
    with shards_of(corpus, config, workers, shards) as opened:
        return as_pairs(seed_vocabulary(opened, config))


@pytest.mark.slow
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
    chunks = twins.chunks_as_seen(texts, Pretokenizer(cuts))
    assert seeds_of(texts, config, shards=shards) == twins.seeds(chunks, config)


@pytest.mark.parametrize(("workers", "shards"), [(1, 1), (2, 3), (3, 40)])
@pytest.mark.parametrize("wanted", [50, 400, 3000])
def test_the_most_frequent_seeds_do_not_depend_on_shard_count(wanted, workers, shards):
    config = settings_of(seeds=wanted, min_count=2)
    assert seeds_of(TEXTS, config, workers, shards) == twins.seeds(twins.chunks_as_seen(TEXTS), config)


@pytest.mark.parametrize("first_ceiling", [30, 100_000])
def test_a_threshold_that_was_guessed_too_high_is_lowered(monkeypatch, first_ceiling):
    make_sieves, used = seeding.make_sieves, []

    def too_strict_at_first(shards, after, wanted, least, ceiling):
        result = make_sieves(shards, after, wanted, least if used else first_ceiling, ceiling)
        used.append(result[1])
        return result

    monkeypatch.setattr(seeding, "make_sieves", too_strict_at_first)
    config = settings_of(seeds=2000, min_count=2)
    assert seeds_of(TEXTS, config, shards=3) == twins.seeds(twins.chunks_as_seen(TEXTS), config)
    assert len(used) > 1


def calls_of(monkeypatch, question):
    """The arguments of each later call to a method of `Shards`."""
    calls, ask = [], getattr(Shards, question)
    monkeypatch.setattr(Shards, question, lambda *arguments: calls.append(arguments[1:]) or ask(*arguments))
    return calls


def random_lines(letters, count, length):
    rng = random.Random(0)
    return ["".join(rng.choices(letters, k=length)) for _ in range(count)]


@pytest.mark.slow
@settings(max_examples=60)
@given(
    texts=st.lists(tricky_texts.filter(bool), min_size=1, max_size=6),
    partial=st.sampled_from(["none", "isolated", "any"]),
    phrases=st.sampled_from(PHRASES),
    wanted=st.integers(1, 300),
    least=st.integers(1, 3),
    workers=st.integers(1, 3),
)
def test_seeds_equal_a_brute_force_count_in_very_little_memory(
    texts, partial, phrases, wanted, least, workers
):
    config = settings_of(
        partial_characters=partial, phrases=phrases, seeds=wanted + 256 * (partial != "none"), min_count=least
    )
    texts = [*texts, "a" + texts[0], texts[-1]]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(survivors, "capacity", lambda seeds: 2000)
        patch.setattr(thresholds, "_LOAD", 0.001)
        assert seeds_of(texts, config, workers, 3) == twins.seeds(twins.chunks_as_seen(texts), config)


@pytest.mark.slow
@pytest.mark.parametrize("partial", ["none", "any"])
@pytest.mark.parametrize("phrases", PHRASES)
def test_sieves_of_stems_lose_no_seed(monkeypatch, phrases, partial):
    monkeypatch.setattr(thresholds, "_LOAD", 0.02)
    sketches = calls_of(monkeypatch, "sketch")
    words = random_lines("ab서울é", 12, 3)
    texts = random_lines([*words, " ", " ", " ", ", "], 150, 14)
    config = settings_of(seeds=1500, min_count=2, phrases=phrases, partial_characters=partial)
    assert seeds_of(texts, config, 2, 5) == twins.seeds(twins.chunks_as_seen(texts), config)
    assert len({limit for _, limit, _ in sketches} - {NO_LIMIT}) > 1


@pytest.mark.slow
@pytest.mark.parametrize(("copies", "workers"), [(1, 1), (2, 1), (5, 3)])
def test_ties_at_the_threshold_take_few_passes_however_many_there_are(monkeypatch, copies, workers):
    """Some 130,000 candidates tie, and a pass has room for 1,500."""
    monkeypatch.setattr(survivors, "capacity", lambda seeds: 100_000)
    passes = calls_of(monkeypatch, "survivors")
    texts = [*random_lines([chr(0x4E00 + code) for code in range(900)], 100, 100), *["龍龜" * 4] * 2]
    texts = [f"{text}\n" * copies for text in texts]
    config = settings_of(seeds=2000, min_count=min(copies, 2))
    assert seeds_of(texts, config, workers) == twins.seeds(twins.chunks_as_seen(texts), config)
    assert 1 < len(passes) <= 6


def test_a_partition_with_more_than_its_share_of_the_best_is_asked_again():
    def ranked(letter, count):
        return Counted(Strings.from_list([b"%b%03d" % (letter, n) for n in range(500)]), np.full(500, count))

    partitions = [ranked(b"a", 2), ranked(b"b", 3), ranked(b"c", 2), ranked(b"d", 2)]
    best = survivors.best_of_partitions(lambda n: [part.part(0, min(n, 500)) for part in partitions], 4, 700)
    assert as_pairs(best) == as_pairs(partitions[1]) + as_pairs(partitions[0])[:200]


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
    pages = [f"it is so\n{'so it was ' * n}" for n in range(1, 9)]  # On so many pages, a weight counts.
    corpus = {tmp_path / "often.txt": weight - len(pages), save_texts(tmp_path / "once.jsonl", pages): 1}
    chunks = dict(twins.count_chunks(pages)) | {b"it is so\n": weight}
    config = settings_of(seeds=14)
    assert seeds_of(corpus, config, workers=2) == twins.seeds(chunks, config)


def test_narrow_counters_that_fill_up_are_made_wide(monkeypatch):
    monkeypatch.setattr(thresholds, "_TEXT_A_COUNT", 10**6)  # So that the last seed is expected to be rare.
    sketches = calls_of(monkeypatch, "sketch")
    texts = [f"{line}\n" * 40 for line in random_lines("abc", 3000, 30)]
    config = settings_of(seeds=300, phrases="none", max_token_characters=8)
    assert seeds_of(texts, config, 2, 2) == twins.seeds(twins.chunks_as_seen(texts), config)
    assert [highest for _, _, highest in sketches][:2] == [255, 2**32 - 1]
