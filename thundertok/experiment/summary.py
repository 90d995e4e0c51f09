"""What the runs measured, by row: the mean, the deviation, and whether a difference is noise."""

import json
import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

from scipy.stats import t as student

from thundertok.evaluation.suites import BENCHMARKS, BITS_PER_BYTE, INFERENCE_TIME
from thundertok.experiment.plan import ModelRun, Plan
from thundertok.lm.training.journal import read_metrics
from thundertok.storage import Folder
from thundertok.storage.records import FORMAT, read_record

BITS, AVERAGE = "bits_per_byte/bits_per_byte,none", "average"
SECONDS, TOKENS, PACE = (f"inference_time/{name},none" for name in ("seconds", "tokens", "ms_per_token"))
_TIMED = (SECONDS, PACE)  # The models of one seed are timed together.
GROUP, PROMPTS_CUT = "bits_per_byte/groups/", "/prompt_cut"  # How the keys of these start and end.
WORK = ("step", "tokens", "bytes", "flops")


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
    tokenizers: dict[str, str]  # Of each row.
    equal: Literal["bytes", "tokens"]  # What every tokenizer's model gets as much of.
    window_bytes: int | None  # Of the rows of training, unless they are cut by tokens.
    work: dict[str, dict[int, dict[str, float]]]  # By row and seed, those of `WORK` that were logged.

    def to_json(self) -> str:
        record = {key: value for key, value in asdict(self).items() if key != "curves"}
        return json.dumps({"format": FORMAT, **record}, indent=2) + "\n"


def summarise(plan: Plan, failures: Mapping[str, str]) -> Summary:
    values: dict[str, dict[str, dict[int, float]]] = {run.name: defaultdict(dict) for run in plan.runs}
    curves: dict[str, dict[int, list[dict[str, Any]]]] = defaultdict(dict)
    for run in plan.runs:
        for key, value in _measured(plan, run).items():
            values[run.name][key][run.seed] = value
        if run.training and plan.folder.exists(run.training.product):
            curves[run.name][run.seed] = read_metrics(Folder(plan.location(run.training)))
    reference = next(iter(values))
    figures = {
        name: {
            key: figure_of(
                by_seed, {} if name == reference else values[reference].get(key, {}), key in _TIMED
            )
            for key, by_seed in measures.items()
        }
        for name, measures in values.items()
    }
    seeds = {name: sum(run.name == name for run in plan.runs) for name in values}
    loop = plan.config.training(0)
    return Summary(
        reference,
        seeds,
        plan.config.benchmarks(),
        figures,
        dict(curves),
        dict(failures),
        tokenizers={run.name: run.tokenizer for run in plan.runs},
        equal="bytes" if loop.window_bytes and loop.steps else "tokens",
        window_bytes=loop.window_bytes,
        work={name: {seed: _work(lines) for seed, lines in runs.items()} for name, runs in curves.items()},
    )


def _work(metrics: list[dict[str, Any]]) -> dict[str, float]:
    return {key: last[key] for last in metrics[-1:] for key in WORK if key in last}


def _measured(plan: Plan, run: ModelRun) -> dict[str, float]:
    """The average is of the multiple-choice benchmarks, and exists only if all of them do."""
    results: dict[str, dict[str, Any]] = {}
    changes: dict[str, dict[str, int]] = {}
    for step in run.measurements:
        if plan.folder.exists(step.product):
            record = read_record(plan.folder, step.product)
            results |= record["results"]
            changes |= record["changes"]
    if (timing := plan.timings.get(run.seed)) and plan.folder.exists(timing.product):
        results[INFERENCE_TIME] = read_record(plan.folder, timing.product)[INFERENCE_TIME].get(run.name, {})
    found = {
        f"{task}/{metric}": value
        for task, metrics in results.items()
        for metric, value in metrics.items()
        if isinstance(value, int | float) and math.isfinite(value)
    }
    benchmarks = {task: BENCHMARKS[task] for task in plan.config.benchmarks()}
    keys = [f"{task}/{metric}" for task, benchmark in benchmarks.items() for metric in benchmark.metrics]
    measured = {key: found[key] for key in (BITS, *keys, SECONDS, TOKENS, PACE) if key in found}
    measured |= {
        GROUP + name: bits for name, bits in results.get(BITS_PER_BYTE, {}).get("groups", {}).items()
    }
    measured |= {task + PROMPTS_CUT: each["prompt_cut"] / each["requests"] for task, each in changes.items()}
    choice = [f"{task}/{each.metrics[0]}" for task, each in benchmarks.items() if not each.generates]
    if choice and all(key in found for key in choice):
        measured[AVERAGE] = statistics.fmean(found[key] for key in choice)
    return measured


def figure_of(by_seed: dict[int, float], reference: Mapping[int, float], is_timed: bool = False) -> Figure:
    """Two runs of one seed start from the same weights and draw their rows alike, so they are a pair.

    That needs the same seeds on both sides. Times, which drift, are paired as ratios on the seeds there are.
    """
    ours, theirs = list(by_seed.values()), list(reference.values())
    mean = statistics.fmean(ours)
    deviation = statistics.stdev(ours) if len(ours) > 1 else None
    if not theirs:
        return Figure(by_seed, mean, deviation, None, None, None)
    difference, margin = mean - statistics.fmean(theirs), _welch_margin(ours, theirs)
    if by_seed.keys() == reference.keys():
        margin = _margin_of_mean([by_seed[seed] - reference[seed] for seed in by_seed])
    if is_timed:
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
