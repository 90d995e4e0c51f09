"""How an export checks itself: the target's ids against ours, on the caller's text or on a sample."""

from collections.abc import Callable, Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from thundertok.baselines.loader import AnyTokenizer
from thundertok.corpus import ReadOptions, open_corpus
from thundertok.errors import ThunderTokError
from thundertok.export.result import Agreement
from thundertok.tokenizer.tokenizer import Tokenizer

MOST_CHARACTERS = 5_000_000  # A million tokens settle the share, and `tokenizers` takes seconds for them.


def texts_to_check(corpus: Any, options: ReadOptions = ReadOptions()) -> list[str]:  # noqa: B008 (frozen)
    """The first documents of `corpus`, or without one the passages of sample.txt."""
    if corpus is None:
        return (files(__package__) / "sample.txt").read_text("utf-8").split("\n%\n")
    texts, room = [], MOST_CHARACTERS
    with open_corpus(corpus, options) as opened:
        for text in (text for batch in opened.texts() for text in batch.to_pylist() if text):
            texts.append(text[:room])
            room -= len(text)
            if room <= 0:
                break
    if not texts:
        raise ThunderTokError("--text holds no text. Pass a corpus that does, or leave it out.")
    return texts


def measure(
    tokenizer: Tokenizer | AnyTokenizer, target: Callable[[str], Sequence[int]], texts: list[str]
) -> Agreement:
    def placed(ids: Sequence[int]) -> set[tuple[int, int]]:
        # Counted from the end, as a target may drop a byte-order mark at the start.
        backward = ids[::-1]
        starts = np.cumsum([len(tokenizer.id_to_bytes(id_)) for id_ in backward])
        return set(zip(starts.tolist(), backward, strict=True))

    tokens = different_tokens = different_texts = 0
    for text in texts:
        ours, theirs = tokenizer.encode(text), list(target(text))
        tokens += len(ours)
        if ours != theirs:
            different_texts += 1
            different_tokens += len(placed(ours) - placed(theirs))
    return Agreement(len(texts), different_texts, tokens, different_tokens)
