"""Normalized probability shift by the question (Cho et al., 2025), as an lm-eval metric."""

import math
from collections.abc import Sequence
from typing import Any

from lm_eval.api.instance import Instance
from lm_eval.api.registry import register_metric

from thundertok.evaluation.checked_task import CheckedTask
from thundertok.evaluation.rows import Row

METRIC = "acc_npsq"


def npsq(asked: float, unasked: float) -> float:
    """The share of a choice's surprise that the question takes away. Both are log-likelihoods."""
    return (asked - unasked) / -unasked if unasked < 0 else -math.inf


@register_metric(metric=METRIC, higher_is_better=True, output_type="multiple_choice", aggregation="mean")
def acc_npsq(gold: int, asked: Sequence[float], unasked: Sequence[float]) -> float:
    """1 if the right choice has the largest shift. The first wins a tie, as in `acc`."""
    shifts = [npsq(*pair) for pair in zip(asked, unasked, strict=True)]
    return float(shifts.index(max(shifts)) == gold)


class NpsqTask(CheckedTask):
    """Asks for each choice a second time, without the question, if the task file names the metric."""

    def construct_requests(self, doc: Row, ctx: Any, **options: Any) -> Any:
        requests = super().construct_requests(doc, ctx, **options)
        if METRIC not in self._metric_fn_list:
            return requests
        unasked = ctx.removesuffix(self.doc_to_text(doc)) + self.config.metadata["cue"]
        return requests + [
            Instance(
                "loglikelihood", doc, (unasked, asked.args[1]), len(requests) + asked.idx, asked.metadata
            )
            for asked in requests
        ]

    def process_results(self, doc: Row, results: list[Any]) -> dict[str, Any]:
        if METRIC not in self._metric_fn_list:
            return super().process_results(doc, results)
        count, log_p = len(results) // 2, [result[0] for result in results]
        shifted = acc_npsq(self._gold(doc), log_p[:count], log_p[count:])
        return super().process_results(doc, results[:count]) | {METRIC: shifted}
