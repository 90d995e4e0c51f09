"""What the runs measured, by tokenizer: the mean, the deviation, and whether a difference is noise."""

import json
import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from scipy.stats import t as student

from thundertok.evaluation.suites import BENCHMARKS, INFERENCE_TIME
from thundertok.experiment.plan import ModelRun, Plan
from thundertok.lm.journal import read_metrics
from thundertok.storage import Folder
from thundertok.storage.records import FORMAT, read_record

BITS, AVERAGE = "bits_per_byte/bits_per_byte,none", "average"
SECONDS, TOKENS, PACE = (f"inference_time/{name},none" for name in ("seconds", "tokens", "ms_per_token"))
_PAIRED = (SECONDS, PACE)  # The models of one seed are timed together.


@dataclass(frozen=True)
class Figure:
    """One measure of one tokenizer. `margin` is half the 95% interval of `difference`, where there is one."""

    by_seed: dict[int, float]
    mean: float
    deviation: float | None
    difference: float | None  # From the reference's mean.
    margin: float | None
    exceeds_noise: bool | None


@dataclass(frozen=True)
class Summary:
    reference: str
    seeds: dict[str, int]  # How many each tokenizer should have.
    benchmarks: list[str]
    figures: dict[str, dict[str, Figure]]  # By tokenizer, then by "TASK/METRIC" or "average".
    curves: dict[str, dict[int, list[dict[str, Any]]]]  # By tokenizer and seed, the lines of metrics.jsonl.
    failures: dict[str, str]

    def to_json(self) -> str:
        record = {key: value for key, value in asdict(self).items() if key != "curves"}
        return json.dumps({"format": FORMAT, **record}, indent=2) + "\n"


def summarise(plan: Plan, failures: Mapping[str, str]) -> Summary:
    values: dict[str, dict[str, dict[int, float]]] = {run.tokenizer: defaultdict(dict) for run in plan.runs}
    curves: dict[str, dict[int, list[dict[str, Any]]]] = defaultdict(dict)
    for run in plan.runs:
        for key, value in _measured(plan, run).items():
            values[run.tokenizer][key][run.seed] = value
        if run.training and plan.folder.exists(run.training.product):
            curves[run.tokenizer][run.seed] = read_metrics(Folder(plan.location(run.training)))
    reference = next(iter(values))
    figures = {
        name: {
            key: figure_of(
                by_seed, {} if name == reference else values[reference].get(key, {}), key in _PAIRED
            )
            for key, by_seed in measures.items()
        }
        for name, measures in values.items()
    }
    seeds = {name: sum(run.tokenizer == name for run in plan.runs) for name in values}
    return Summary(reference, seeds, plan.config.benchmarks(), figures, dict(curves), dict(failures))


def _measured(plan: Plan, run: ModelRun) -> dict[str, float]:
    """The average is of the multiple-choice benchmarks, and exists only if all of them do."""
    results: dict[str, dict[str, Any]] = {}
    for step in run.measurements:
        if plan.folder.exists(step.product):
            results |= read_record(plan.folder, step.product)["results"]
    if (timing := plan.timings.get(run.seed)) and plan.folder.exists(timing.product):
        results[INFERENCE_TIME] = read_record(plan.folder, timing.product)[INFERENCE_TIME].get(
            run.tokenizer, {}
        )
    found = {
        f"{task}/{metric}": value
        for task, metrics in results.items()
        for metric, value in metrics.items()
        if isinstance(value, int | float) and math.isfinite(value)
    }
    benchmarks = {task: BENCHMARKS[task] for task in plan.config.benchmarks()}
    keys = [f"{task}/{metric}" for task, benchmark in benchmarks.items() for metric in benchmark.metrics]
    measured = {key: found[key] for key in (BITS, *keys, SECONDS, TOKENS, PACE) if key in found}
    choice = [f"{task}/{each.metrics[0]}" for task, each in benchmarks.items() if not each.generates]
    if choice and all(key in found for key in choice):
        measured[AVERAGE] = statistics.fmean(found[key] for key in choice)
    return measured


def figure_of(by_seed: dict[int, float], reference: Mapping[int, float], is_paired: bool = False) -> Figure:
    ours, theirs = list(by_seed.values()), list(reference.values())
    mean = statistics.fmean(ours)
    deviation = statistics.stdev(ours) if len(ours) > 1 else None
    if not theirs:
        return Figure(by_seed, mean, deviation, None, None, None)
    difference, margin = mean - statistics.fmean(theirs), _welch_margin(ours, theirs)
    if is_paired:
        shared = sorted(by_seed.keys() & reference.keys())
        changes = [by_seed[seed] / reference[seed] - 1 for seed in shared]
        if not changes:
            return Figure(by_seed, mean, deviation, None, None, None)
        base = statistics.fmean(theirs)
        difference, margin = base * statistics.fmean(changes), _margin_of_mean([base * c for c in changes])
    exceeds_noise = None if margin is None else abs(difference) > margin
    return Figure(by_seed, mean, deviation, difference, margin, exceeds_noise)


def _margin_of_mean(values: Sequence[float]) -> float | None:
    if len(values) < 2 or not (deviation := statistics.stdev(values)):
        return None
    return float(student.ppf(0.975, len(values) - 1)) * deviation / math.sqrt(len(values))


def _welch_margin(ours: Sequence[float], theirs: Sequence[float]) -> float | None:
    """None with one seed, and where the seeds agree exactly: neither says how large the noise is."""
    if min(len(ours), len(theirs)) < 2:
        return None
    parts = [(statistics.variance(values) / len(values), len(values) - 1) for values in (ours, theirs)]
    if not (variance := sum(part for part, _ in parts)):
        return None
    freedom = 1 / sum((part / variance) ** 2 / degrees for part, degrees in parts)
    return float(student.ppf(0.975, freedom)) * math.sqrt(variance)
