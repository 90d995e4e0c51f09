"""The probability of a context as text, against every sequence of tokens of a tiny vocabulary."""

import math
from itertools import product

import pytest
import torch

from tests.evaluation.helpers import log_p
from tests.lm.helpers import tiny
from tests.tools import paper
from thundertok import train
from thundertok.evaluation.model import EvaluatedModel
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.models import NewLlama, export
from thundertok.storage import Folder

TOKENS = ("a", "b", " ", "ab", " a", " b", " a b", " b ab", "ba")


@pytest.fixture(scope="module")
def evaluated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiny")
    config = paper(vocab_size=258 + len(TOKENS), required_tokens=TOKENS)
    tokenizer = train(iter(["ab a b ab ba"] * 3), config, output=folder / "tokenizer", workers=1)
    model = NewLlama(tiny(), tokenizer.vocab_size, tokenizer.eos_id).build()
    with torch.no_grad():
        model.lm_head.weight.normal_(std=0.5)
    export(model, TokenizerCopy.load(str(folder / "tokenizer")).files, Folder(folder / "model"))
    return EvaluatedModel(str(folder / "model"), on_gpu=False)


@pytest.mark.parametrize(
    ("context", "answer"), [("a b", " ab"), ("a a", " b"), ("ab b a", "b"), ("b ab", "a")]
)
def test_the_sum_over_covering_tokens_equals_brute_force(evaluated, context, answer):
    tokenizer, start = evaluated.tokenizer, [evaluated.start_id]
    spellings = {id_: tokenizer.id_to_bytes(id_) for id_ in range(tokenizer.vocab_size)}
    spellings = {id_: data.decode() for id_, data in spellings.items() if data.decode("latin-1") in TOKENS}
    chance, ways = 0.0, 0
    for length in range(len(context)):
        for before in product(spellings, repeat=length):
            text = "".join(map(spellings.get, before))
            if len(text) < len(context) and context.startswith(text) and tokenizer.encode(text) == [*before]:
                for last in (id_ for id_ in spellings if (text + spellings[id_]).startswith(context)):
                    chance += math.exp(log_p(evaluated.model, [*start, *before, last]))
                    ways += 1
    assert ways > 3
    evaluated._opening = start  # So that the first token is scored in every way.
    [reply] = evaluated.likelihoods([(context, answer)])
    joint = log_p(evaluated.model, start + tokenizer.encode(context + answer))
    assert reply.value[0] == pytest.approx(joint - math.log(chance), abs=1e-4)
