import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import twins
from tests.tools import any_texts, tokenizer_of
from thundertok import ThunderTokError
from thundertok.kernel.strings import Strings
from thundertok.tokenizer import trie
from thundertok.tokenizer.automaton import FIRST_TOKEN
from thundertok.tokenizer.repeats import without_repeats
from thundertok.tokenizer.trie import build_automaton
from thundertok.training.chunks import Counted
from thundertok.training.rounds.lattice import build_lattice


@settings(max_examples=200)
@given(
    st.sets(st.text("ab서", min_size=1, max_size=6), max_size=30),
    st.text("abc서", min_size=1),
    st.integers(1, 40),
)
def test_matches_and_links_equal_a_plain_search(tokens, text, repeats):
    tokens, text = sorted(tokens), text * repeats  # Long texts are walked as several streams.
    automaton, links = build_automaton(
        Strings.from_list([token.encode() for token in tokens]), by_bytes=False
    )
    names = [None] * FIRST_TOKEN + tokens
    lattice = build_lattice(Counted(Strings.from_list([text.encode()]), np.ones(1, np.int64)), automaton)

    assert [names[match] for match in twins.unpack(lattice)[:-1]] == twins.longest_matches(text, tokens)
    assert [names[link] for link in links.prefix_link[FIRST_TOKEN:]] == [
        twins.longest_matches(token, set(tokens) - {token})[0] for token in tokens
    ]


def test_more_states_than_an_index_can_hold_are_refused(monkeypatch):
    monkeypatch.setattr(trie, "_MOST_STATES", 1000)
    with pytest.raises(ThunderTokError, match=r"2,000 tokens need .* Lower seeds"):
        build_automaton(Strings.from_list([b"%d" % number for number in range(2000)]), by_bytes=False)


@pytest.mark.parametrize("byte_level", [False, True])
@pytest.mark.parametrize("longest", [3, 16, 17, 42])
@pytest.mark.parametrize("scores", [(-1, -2, -3), (0, -1 / 256, -117)], ids=["many ties", "extreme"])
def test_ids_equal_plain_viterbi(byte_level, longest, scores):
    rng = random.Random(longest)
    for _ in range(8):
        text = "".join(rng.choices(["a", "b", " ", "서", "é", "1"], [60, 20, 5, 5, 2, 1], k=1200))
        units = text.encode() if byte_level else text
        starts = (rng.randrange(len(units)) for _ in range(300))
        tokens = {units[start : start + rng.randint(1, longest)]: rng.choice(scores) for start in starts}
        tokenizer = tokenizer_of(tokens, byte_level)
        assert tokenizer.encode(text) == twins.encode(text, tokenizer._contents.vocabulary)


@settings(max_examples=100, deadline=None)
@given(st.randoms(use_true_random=False))
def test_long_tokens_among_short_ones_equal_plain_viterbi(rng):
    """The search changes between two loops at each of them, and they may overlap or end the text."""
    long = ["".join(rng.choices("ab", k=rng.choice([16, 17, 18, 33, 127]))) for _ in range(3)]
    tokens = ["a", "b", "ab", *long, *(token[: rng.randint(2, 20)] for token in long), long[0][5:] + "c"]
    tokenizer = tokenizer_of({token: rng.choice([-1, -2, -16]) for token in tokens})
    text = "".join(rng.choices([*long, "a", "c" * 20, "\n"], k=8))
    assert tokenizer.encode(text) == twins.encode(text, tokenizer._contents.vocabulary)


def test_the_longest_allowed_token_with_extreme_scores_does_not_overflow():
    tokenizer = tokenizer_of({"a" * 127: 0, "a" * 100: -117, "a" * 17: -117, "b": -117})
    for text in ("a" * 1000, "b" + "a" * 380 + "c" * 200 + "a" * 126):
        assert tokenizer.encode(text) == twins.encode(text, tokenizer._contents.vocabulary)


def test_a_phrase_may_end_inside_a_longer_word():
    tokenizer = tokenizer_of({" of the": -1, "ory": -1, " of": -5, " theory": -5})
    assert list(map(tokenizer.id_to_token, tokenizer.encode(" of theory"))) == [" of the", "ory"]


@settings(max_examples=500)
@given(any_texts)
def test_any_text_round_trips(trained, text):
    assert trained.decode(trained.encode(text)) == text


@pytest.mark.parametrize("text", ["", " ", "  a  ", "\t\n\r\n", "▁a▁ ▁", "\0", "﻿a", "a b\x85"])
def test_whitespace_and_its_stand_ins_round_trip(trained, text):
    assert trained.decode(trained.encode(text)) == text


def test_unseen_scripts_become_bytes_and_never_the_unknown_token(trained):
    assert trained.encode("ᚠ😀") == list("ᚠ😀".encode())
    assert trained.token_to_id("<|unk|>") not in trained.encode("<|unk|> ᚠ")


@pytest.mark.slow
@pytest.mark.parametrize("unit", ["a", " ", "the value of "])
def test_a_chunk_of_many_megabytes_round_trips(trained, unit):
    text = unit * (20_000_000 // len(unit))
    ids, _ = trained.encode_flat([text])
    assert trained.decode(ids) == text


@settings(max_examples=100, deadline=None)
@given(st.randoms(use_true_random=False))
def test_lines_that_repeat_or_nearly_do_get_the_ids_that_each_has_alone(rng):
    tokens = {"".join(rng.choices("ab \0서", k=rng.randint(1, 5))): -rng.randint(1, 9) for _ in range(60)}
    tokenizer = tokenizer_of(tokens)
    lines = ["".join(rng.choices("ab\0서", k=rng.choice([0, 1, 6, 7, 8, 30, 63, 64, 90]))) for _ in range(6)]
    for line in lines[:]:  # The hash reads only some of a line's bytes.
        place = rng.randint(0, len(line))
        lines += [line[:place] + letter + line[place:] for letter in "ab"]
    chosen = [f"a{line}\n" for line in rng.choices([*lines, *[""] * 20], k=200)]
    assert tokenizer.encode("".join(chosen)) == [id_ for line in chosen for id_ in tokenizer.encode(line)]
    assert tokenizer.encode_batch(chosen) == list(map(tokenizer.encode, chosen))


def test_a_line_that_repeats_is_searched_once():
    lines = [b"}\n", b"    return None\n", b"#" * 70 + b"\n"] * 50
    data, offsets, numbers = without_repeats(Strings.from_list([*lines, b"-" * 64]))
    assert data[: offsets[3]].tobytes() == b"".join(lines[:3])
    assert numbers.tolist() == [0, 1, 2] * 50 + [3]
