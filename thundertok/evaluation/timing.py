"""Inference time: producing the same sentences one token a step, as in the paper."""

import hashlib
import time
from collections.abc import Sequence
from typing import Any

import torch

from thundertok.analysis.examples import SENTENCE_END
from thundertok.corpus import Corpus
from thundertok.errors import ThunderTokError
from thundertok.evaluation.model import EvaluatedModel
from thundertok.evaluation.pool import Pool
from thundertok.lm.models import without_cudnn_attention

_TURN_SENTENCES = 5
_USUAL_LENGTHS = range(20, 401)  # In characters. Titles and tables come last.


def inference_time(pool: Pool, corpus: Corpus, count: int) -> tuple[dict[str, Any], int]:
    """The results, and the number of sentences. It is one call, so the other workers are idle."""
    sentences = pick_sentences(corpus, count)
    pool.settle()
    [figures] = pool.map(_time_alone, [sentences])
    return figures, len(sentences)


def pick_sentences(corpus: Corpus, count: int) -> list[str]:
    """Those with the lowest hash: a random choice that ignores the tokenizer and the documents' order."""
    best: list[str] = []
    for batch in corpus.documents():
        found = {part.strip() for text in batch["text"].to_pylist() for part in SENTENCE_END.split(text)}
        best = sorted(found.union(best) - {""}, key=_rank)[:count]
    if not best:
        raise ThunderTokError("the held-out text has no sentence to time. Pass a corpus that has some.")
    return best


def _rank(sentence: str) -> tuple[bool, bytes]:
    return len(sentence) not in _USUAL_LENGTHS, hashlib.sha256(sentence.encode()).digest()


def _time_alone(evaluated: EvaluatedModel, sentences: list[str]) -> dict[str, Any]:
    return time_in_turns([evaluated], sentences)[0]


def time_in_turns(evaluated_models: Sequence[EvaluatedModel], sentences: list[str]) -> list[dict[str, Any]]:
    """The results of each. They take a few sentences each in turn, so that all meet the same machine."""
    encoded = [list(map(evaluated.tokenizer.encode, sentences)) for evaluated in evaluated_models]
    seconds = [0.0] * len(evaluated_models)
    for evaluated, ids in zip(evaluated_models, encoded, strict=True):
        _produce(evaluated, ids[:_TURN_SENTENCES])  # To warm up.
    for start in range(0, len(sentences), _TURN_SENTENCES):
        for index, evaluated in enumerate(evaluated_models):
            started = time.perf_counter()
            _produce(evaluated, encoded[index][start : start + _TURN_SENTENCES])
            seconds[index] += time.perf_counter() - started
    return [
        {
            "seconds,none": spent,
            "tokens,none": tokens,
            "ms_per_token,none": 1000 * spent / tokens,
            "sentences,none": len(sentences),
        }
        for spent, tokens in zip(seconds, (sum(map(len, ids)) for ids in encoded), strict=True)
    ]


@torch.inference_mode()
@without_cudnn_attention()
def _produce(evaluated: EvaluatedModel, sentences: list[list[int]]) -> None:
    """Each step picks a token as generation would, and is then given the sentence's own."""
    model = evaluated.model
    for ids in sentences:
        cache = None
        for step, previous in enumerate([evaluated.start_id, *ids][:-1]):
            inputs = torch.tensor([[previous]], device=model.device)
            output = model(input_ids=inputs, cache=cache if step % evaluated.window else None, use_cache=True)
            cache = output.cache
            output.logits[0, -1].argmax().item()  # Reading the choice waits for a GPU to finish the step.
