"""Bits per byte of a bigram model over the tokens: an instant proxy for those of a language model."""

import numpy as np

SAMPLE_BYTES = 16_000_000  # Of the start of a corpus.
FOLDS = 4
_DISCOUNT = 0.75


def held_out_bits(documents: list[np.ndarray], vocab_size: int) -> float | None:
    """Of all the documents, each under a model of those in the other folds. None for too few of them."""
    if len(documents) < FOLDS:
        return None
    size = vocab_size + 1  # One more id stands before each document.
    pairs = [np.append(vocab_size, ids.astype(np.int64))[:-1] * size + ids for ids in documents]
    folds = [np.concatenate(pairs[fold::FOLDS]) for fold in range(FOLDS)]
    return sum(
        float(-np.log2(kneser_ney(np.concatenate(folds[:fold] + folds[fold + 1 :]), folds[fold], size)).sum())
        for fold in range(FOLDS)
    )


def kneser_ney(seen: np.ndarray, asked: np.ndarray, size: int) -> np.ndarray:
    """The probability of the second id of each pair `asked`. A pair is `first * size + second`.

    The model is interpolated, and backs off to the number of distinct ids that an id follows, plus one.
    """
    pairs, counts = np.unique(seen, return_counts=True)
    firsts, seconds = np.divmod(pairs, size)
    uses, followers = np.bincount(firsts, counts, size), np.bincount(firsts, minlength=size)
    novelty = (np.bincount(seconds, minlength=size) + 1) / (len(pairs) + size - 1)

    first, second = np.divmod(asked, size)
    places = np.searchsorted(pairs, asked)
    count = np.append(counts, 0)[places] * (np.append(pairs, -1)[places] == asked)
    kept = np.maximum(count - _DISCOUNT, 0) + _DISCOUNT * followers[first] * novelty[second]
    return np.where(uses[first] > 0, kept / np.maximum(uses[first], 1), novelty[second])
