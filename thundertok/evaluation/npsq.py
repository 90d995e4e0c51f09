"""Normalized probability shift by the question (Cho et al., 2025), as an lm-eval metric."""

import math
from collections.abc import Sequence

from lm_eval.api.registry import register_metric

METRIC = "acc_npsq"


def npsq(asked: float, unasked: float) -> float:
    """The share of a choice's surprise that the question takes away. Both are log-likelihoods."""
    return (asked - unasked) / -unasked if unasked < 0 else -math.inf


@register_metric(metric=METRIC, higher_is_better=True, output_type="multiple_choice", aggregation="mean")
def acc_npsq(gold: int, asked: Sequence[float], unasked: Sequence[float]) -> float:
    """1 if the right choice has the largest shift. The first wins a tie, as in `acc`."""
    shifts = [npsq(*pair) for pair in zip(asked, unasked, strict=True)]
    return float(shifts.index(max(shifts)) == gold)
