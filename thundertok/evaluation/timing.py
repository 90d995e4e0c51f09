"""Inference time: producing the same sentences one token a step, as in the paper."""

import hashlib
import time
from typing import Any

import torch

from thundertok.analysis.examples import SENTENCE_END
from thundertok.corpus import Corpus
from thundertok.errors import ThunderTokError
from thundertok.evaluation.examinee import Examinee
from thundertok.evaluation.pool import Pool

_WARM_UP_SENTENCES = 5
_USUAL_LENGTHS = range(20, 401)  # In characters. Titles and tables come last.


def inference_time(pool: Pool, corpus: Corpus, count: int) -> tuple[dict[str, Any], int]:
    """The results, and the number of sentences. It is one call, so the other workers are idle."""
    sentences = pick_sentences(corpus, count)
    if not sentences:
        raise ThunderTokError("--text: there is no sentence to time. Pass a corpus that has some.")
    pool.settle()
    [(seconds, tokens)] = pool.map(_time, [sentences])
    return {
        "seconds,none": seconds,
        "tokens,none": tokens,
        "ms_per_token,none": 1000 * seconds / tokens,
        "sentences,none": len(sentences),
    }, len(sentences)


def pick_sentences(corpus: Corpus, count: int) -> list[str]:
    """Those with the lowest hash: a random choice that ignores the tokenizer and the documents' order."""
    best: list[str] = []
    for batch in corpus.documents():
        found = {part.strip() for text in batch["text"].to_pylist() for part in SENTENCE_END.split(text)}
        best = sorted(found.union(best) - {""}, key=_rank)[:count]
    return best


def _rank(sentence: str) -> tuple[bool, bytes]:
    return len(sentence) not in _USUAL_LENGTHS, hashlib.sha256(sentence.encode()).digest()


def _time(examinee: Examinee, sentences: list[str]) -> tuple[float, int]:
    encoded = [examinee.tokenizer.encode(sentence) for sentence in sentences]
    _produce(examinee, encoded[:_WARM_UP_SENTENCES])
    started = time.perf_counter()
    _produce(examinee, encoded)
    return time.perf_counter() - started, sum(map(len, encoded))


@torch.inference_mode()
def _produce(examinee: Examinee, sentences: list[list[int]]) -> None:
    """Each step picks a token as generation would, and is then given the sentence's own."""
    model = examinee.model
    for ids in sentences:
        cache = None
        for step, previous in enumerate([examinee.eos_id, *ids][:-1]):
            inputs = torch.tensor([[previous]], device=model.device)
            output = model(input_ids=inputs, cache=cache if step % examinee.window else None, use_cache=True)
            cache = output.cache
            output.logits[0, -1].argmax().item()  # Reading the choice waits for a GPU to finish the step.
