"""The search by words must give the ids of the search by characters, ties included."""

import random

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import twins
from tests.tools import KOREAN, tokenizer_of
from thundertok import Tokenizer, demo
from thundertok.kernel.strings import Strings
from thundertok.tokenizer import encoder
from thundertok.tokenizer.characters import encode_by_characters
from thundertok.tokenizer.viterbi import BLOCK_BYTES
from thundertok.tokenizer.words.encoder import suits

SCORES = {
    "many ties": (-1, -2, -3),
    "few ties": tuple(-step / 256 for step in range(200, 4000)),
    "extreme": (0, -1 / 256, -117),
}


def assert_same_ids(tokenizer, texts):
    """Each text is one chunk. The second time, its words come from the cache."""
    chunks = Strings.from_list([text.encode() for text in texts])
    wanted = encode_by_characters(chunks, tokenizer._encoder._tables)
    for _ in range(2):
        for found, expected in zip(tokenizer._encoder._words.encode(chunks), wanted, strict=True):
            assert found.tolist() == expected.tolist()


def can_be_token(text):
    return text[0] == " " or " " not in text


@settings(max_examples=150)
@given(
    st.dictionaries(
        st.text("ab", min_size=1, max_size=3) | st.text("ab é", max_size=9).map(" ".__add__),
        st.sampled_from(SCORES["many ties"]),
        min_size=8,
        max_size=40,
    ),
    st.data(),
)
def test_any_vocabulary_and_text(tokens, data):
    stretches = st.lists(st.sampled_from([*tokens, *"ab é\0"]), min_size=1, max_size=20).map("".join)
    assert_same_ids(tokenizer_of({" a b": -2} | tokens), data.draw(st.lists(stretches, min_size=1)))


@pytest.mark.parametrize("scores", SCORES)
@pytest.mark.parametrize("longest", [4, 9, 16, 40])
@pytest.mark.parametrize("spaces", [2, 15, 50])
def test_many_blocks_of_words_that_overlap_every_way(scores, longest, spaces):
    rng = random.Random(longest + spaces)
    text = "".join(rng.choices("ab 서é", [50, 20, spaces, 3, 1], k=60_000))
    cuts = sorted({0, *rng.sample(range(len(text)), 1500), len(text)})
    found = (text[start : start + rng.randint(1, longest)] for start in rng.sample(range(len(text)), 2000))
    tokens = {token: rng.choice(SCORES[scores]) for token in found if can_be_token(token) and token != "é"}
    assert_same_ids(tokenizer_of(tokens), list(map(text.__getitem__, map(slice, cuts, cuts[1:]))))


@pytest.mark.parametrize("unit", [" ", "a", " a", " aaaaaaaaaaaaaa", "\0"])
def test_blocks_filled_to_the_brim(unit):
    tokens = {" a" * count: -1 for count in range(1, 7)} | {" a " + "a" * count: -2 for count in range(9)}
    tokenizer, longest = tokenizer_of(tokens | {"a": -117, " ": -117, "  ": -117}), unit * BLOCK_BYTES
    assert_same_ids(tokenizer, [longest[:BLOCK_BYTES], *longest[:BLOCK_BYTES], longest[: BLOCK_BYTES - 1]])


def test_a_phrase_that_ends_inside_a_word_is_found():
    tokenizer = tokenizer_of({" of the": -1, "ory": -1, " of": -5, " theory": -5})
    ids = tokenizer._encoder._words.encode(Strings.from_list([b" of theory"]))[0].tolist()
    assert list(map(tokenizer.id_to_token, ids)) == [" of the", "ory"]


@pytest.mark.parametrize(
    ("tokens", "byte_level"), [({" a b": -1, ", b": -1}, False), ({b" a b": -1}, True), ({" a": -1}, False)]
)
def test_other_vocabularies_are_searched_by_characters(tokens, byte_level, monkeypatch):
    monkeypatch.setattr(encoder, "BYTES_BEFORE_WORDS", 0)
    tokenizer, text = tokenizer_of(tokens, byte_level), " a b, b a\n"
    assert (
        tokenizer.encode_batch([text] * 2000) == [twins.encode(text, tokenizer._contents.vocabulary)] * 2000
    )
    assert tokenizer._encoder._words is None


@pytest.mark.parametrize(
    ("texts", "is_suited"),
    [
        (["the value of it"] * 1000, True),
        (["the value of it"] * 10, False),
        (["the value of it"] * 1000 + [""], False),
        (["the value of it " * 3000], False),
        (["aGVsbG8gd29ybGQ="] * 1000, False),
        (KOREAN * 200, False),
    ],
)
def test_which_chunks_suit(texts, is_suited):
    assert suits(Strings.from_list([text.encode() for text in texts])) == is_suited


def test_batches_turn_to_words_after_enough_text_on_any_thread(trained_folder, monkeypatch):
    tokenizer, texts = Tokenizer.load(trained_folder), list(demo.paragraphs())
    wanted = list(map(tokenizer.encode, texts))
    assert tokenizer.encode_batch(texts) == wanted
    assert "_words" not in vars(tokenizer._encoder)
    monkeypatch.setattr(encoder, "BYTES_BEFORE_WORDS", 1000)
    assert tokenizer.encode_batch(texts * 8, threads=3) == wanted * 8
    assert 1 <= len(tokenizer._encoder._words._idle) <= 3


@pytest.mark.parametrize("part", ["en", "code", "world"])
def test_real_text(trained, shared_data, part):
    texts = pq.read_table(shared_data / part / "valid.parquet")["text"].combine_chunks()
    chunks = trained._pretokenizer.chunks_of(Strings.from_arrow(texts))[0]
    assert np.diff(chunks.offsets).max() <= BLOCK_BYTES
    wanted = encode_by_characters(chunks, trained._encoder._tables)
    assert all(map(np.array_equal, trained._encoder._words.encode(chunks), wanted))
