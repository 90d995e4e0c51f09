"""What programs without a pre-tokenizer, such as llama.cpp, need of the default recipe."""

import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests import twins
from tests.tools import ROOT, TRICKIER
from thundertok import TrainConfig, train

SOURCES = [file.read_text("utf-8") for file in sorted((ROOT / "thundertok").rglob("*.py"))]
WORDS = ["    ", "def ", "self", "return ", "):", "\n\n", " = ", "1234567", "import "]


@pytest.fixture(scope="module")
def general():
    return train(iter(SOURCES), TrainConfig(vocab_size=3000, seeds=50_000, digits="left"))


@pytest.fixture(scope="module")
def scores(general):
    vocabulary = general._contents.vocabulary
    return {vocabulary.tokens[id_].decode(): int(vocabulary.scores[id_]) for id_ in vocabulary.matched_ids()}


def test_no_token_could_cross_a_cut(scores):
    assert not [token for token in scores if "\n" in token[:-1]]
    with_digits = {token for token in scores if re.search(r"\d", token)}
    assert with_digits == {f"{number:0{length}}" for length in (1, 2, 3) for number in range(10**length)}


def test_indentation_and_symbols_lead_words(scores):
    assert any(re.match(" {4,}return", token) for token in scores)
    assert any(re.fullmatch(r"[.(]\w{3,}", token) for token in scores)


@settings(max_examples=200)
@given(st.lists(st.sampled_from([*TRICKIER, *WORDS]), max_size=20).map("".join))
@example(SOURCES[3][:1500])
def test_a_search_with_no_pretokenizer_finds_a_path_that_ties_with_ours(general, scores, text):
    fallback = min(scores.values()) - 10 * 256
    plain = twins.viterbi(text, scores, fallback)
    ours = [text[start:end] for start, end in general.encode_with_offsets(text)[1] if end > start]
    assert sum(scores.get(piece, fallback) for piece in plain) == sum(scores.get(p, fallback) for p in ours)


def test_a_prompt_that_ends_a_line_ends_a_token(general):
    text = SOURCES[3]
    for end in (match.end() for match in re.finditer("\n", text[:2000])):
        assert general.encode(text[:end]) + general.encode(text[end:]) == general.encode(text)
