"""No token of the default crosses a place where prompts usually end."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import twins
from tests.prose import LATIN, prose
from thundertok import TrainConfig, train
from thundertok.kernel.strings import Strings
from thundertok.training.sentences import sentence_ends

SEAMS = [
    ("Answer:", " A"),
    ("It is so.", " The"),
    ("Why?", " The"),
    ("Go!", " The"),
    ("the end\n", "The"),
    ("the end\n", "\nThe"),
    ("答案\uff1a", "A"),
    ("他来了。", "我们"),
    ("ですか\uff1f", "はい"),
    ("来了\uff01", "“好"),
    ("问题:", "我们"),
    ("वह है।", " यह"),
]


@given(st.text(".:?!。\uff1a\uff1f\uff01। a\n\r丁あ서"))
def test_the_ends_are_those_of_their_twin(text):
    expected = [len(text[:end].encode()) for end in twins.sentence_ends(text)]
    assert sentence_ends(Strings.from_list([text.encode()])).tolist() == expected


@pytest.fixture(scope="module")
def tokenizers():
    rng = random.Random(0)
    lines = "".join(prose(LATIN, 60)).splitlines()
    texts = [line[:40] + "".join(rng.choice(SEAMS)) + line[40:] for line in lines]
    return [
        train(iter(texts), TrainConfig(vocab_size=1000, split_sentences=splits)) for splits in (True, False)
    ]


@pytest.mark.parametrize(("context", "answer"), SEAMS)
def test_the_split_of_lm_eval_keeps_the_text(tokenizers, context, answer):
    def scored(tokenizer):
        ids = tokenizer.encode(context)
        return tokenizer.decode(ids + tokenizer.encode(context + answer)[len(ids) :])

    assert scored(tokenizers[0]) == context + answer
    assert scored(tokenizers[1]) != context + answer or context.endswith("\n")
