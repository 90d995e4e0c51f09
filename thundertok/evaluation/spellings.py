"""The probability that a model spends on spellings that its tokenizer never writes."""

from collections.abc import Sequence

import numpy as np

from thundertok.baselines.loader import AnyTokenizer
from thundertok.evaluation.model import EvaluatedModel
from thundertok.evaluation.scoring import Span

LIKELIEST, BEFORE = 32, 2  # The next tokens that are tried, and the tokens that they are encoded after.
_POSITIONS = 4096  # At once, which bounds the memory for a long document.


def wasted_bits(evaluated: EvaluatedModel, ids: Sequence[int], spans: Sequence[Span]) -> np.ndarray:
    """What each of a document's `ids`, which `spans` predict, would save if such spellings were ruled out.

    Where the rule would forbid the true token, it does not hold, and nothing counts as wasted.
    """
    probabilities, likeliest = evaluated.scorer.likeliest(spans, LIKELIEST)
    before = np.lib.stride_tricks.sliding_window_view([evaluated.start_id] * BEFORE + list(ids), BEFORE)
    tried, lost = np.column_stack([ids, likeliest]), np.zeros(len(ids))
    for start in range(0, len(ids), _POSITIONS):
        part = slice(start, min(start + _POSITIONS, len(ids)))
        runs = np.column_stack([before[part].repeat(tried.shape[1], 0), tried[part].ravel()])
        is_barred = never_written(evaluated.tokenizer, runs).reshape(-1, tried.shape[1])
        lost[part] = (probabilities[part] * is_barred[:, 1:]).sum(1) * ~is_barred[:, 0]
    return -np.log2(np.maximum(1 - lost, np.finfo(np.float32).resolution))  # Rounding may leave nothing.


def never_written(tokenizer: AnyTokenizer, runs: np.ndarray) -> np.ndarray:
    """Whether the encoder spells each row's text otherwise. A row that is no whole text gets the doubt."""
    spellings, specials = tokenizer.spellings, list(tokenizer.special_tokens.values())
    known = np.minimum(runs, len(spellings) - 1)  # A model may have more rows than its tokenizer has ids.
    texts = [b"".join(map(spellings.__getitem__, run)).decode(errors="replace") for run in known.tolist()]
    ids, bounds = tokenizer.encode_flat(texts)
    again = np.append(ids, 0).take(bounds[:-1, None] + np.arange(runs.shape[1]), mode="clip")
    is_whole = np.array(["\ufffd" not in text for text in texts]) & ~np.isin(runs, specials).any(1)
    return is_whole & ((again != runs).any(1) | (np.diff(bounds) != runs.shape[1]))
