"""`evaluate`: from a model to its scores."""

from collections.abc import Sequence
from contextlib import ExitStack
from importlib.metadata import version
from statistics import fmean
from typing import TYPE_CHECKING, Any

from thundertok.corpus import ReadOptions, open_corpus
from thundertok.distributed.cluster import check_count
from thundertok.errors import ThunderTokError
from thundertok.evaluation.bits import Window, bits_per_byte
from thundertok.evaluation.pool import open_pool
from thundertok.evaluation.suites import (
    BENCHMARKS,
    CANONICAL_BITS,
    INFERENCE_TIME,
    MEASURES,
    SUITES,
    expand,
    version_of,
)
from thundertok.evaluation.timing import inference_time
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.models import StoredModel
from thundertok.storage import redact
from thundertok.utils.progress import Progress
from thundertok.version import __version__

if TYPE_CHECKING:
    from thundertok.evaluation.task import Task

FORMAT = 1
_SECTIONS = ("results", "groups", "group_subtasks", "configs", "versions", "n-shot", "higher_is_better")


def evaluate(
    model: str,
    tasks: Sequence[str],
    *,
    data_dir: str | None = None,
    text: Any = None,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
    limit: int | None = None,
    by: str | None = None,
    window_bytes: int | None = None,
    sentences: int = 1000,
    prompt_bytes: int | None = None,
    max_tokens: int | None = None,
    chat: bool | None = None,
    samples: bool = False,
    device: str = "auto",
    workers: int | None = None,
    ray: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """The results in lm-eval's layout, ready for JSON. The arguments are the flags of `thundertok evaluate`.

    A benchmark without data is listed under "missing", and the others run. Without `ray`, all of it runs
    in this process.
    """
    progress, names = progress or Progress(), expand(tasks)
    measures = [name for name in MEASURES if name in names]
    counts = {"limit": limit, "sentences": sentences, "max-tokens": max_tokens, "prompt-bytes": prompt_bytes}
    _check(names, device, workers, ray, counts)
    if measures and text is None:
        raise ThunderTokError(f"{measures[0]} is measured on held-out text. Pass --text CORPUS.")
    source = StoredModel(model)
    location, window = source.location, Window.of(source, window_bytes)
    has_template = bool(TokenizerCopy.load(location).chat_template)
    if chat and not has_template:
        raise ThunderTokError(f"{redact(model)}: has no chat template. Fine-tune it, or leave --chat out.")

    report: dict[str, Any] = {"format": FORMAT}
    report |= {section: {} for section in (*_SECTIONS, "n-samples", "changes", *["samples"] * samples)}
    with ExitStack() as stack:
        # Bad input shows before a cluster starts or a weight is read.
        corpus = (
            stack.enter_context(open_corpus(text, options, columns=[by] if by else [])) if measures else None
        )
        loaded, report["missing"] = _load([name for name in names if name in BENCHMARKS], data_dir, progress)
        report["config"] = {
            "model": redact(location),
            "data_dir": data_dir and redact(data_dir),
            "text": corpus and corpus.describe(),
            "limit": limit,
            "prompt_bytes": prompt_bytes,
            "thundertok": __version__,
            **{
                package: version(package)
                for package in ("torch", "transformers", *["lm_eval"] * bool(loaded))
            },
        }
        if loaded or measures:
            pool = stack.enter_context(open_pool(location, device, workers, ray, progress))
            report["config"] |= {"device": "gpu" if pool.on_gpu else "cpu", "workers": pool.size}
            progress.note(f"evaluating on {pool.size} {'GPU' if pool.on_gpu else 'CPU'} worker(s)")
        for name, task in loaded.items():
            from thundertok.evaluation.harness import Prompting, run_task

            with progress.stage(name):
                prompting = Prompting(has_template and chat is not False, max_tokens, prompt_bytes)
                part = run_task(task, pool, limit, prompting, progress)
            _merge(report, part)
        for name in measures:
            assert corpus is not None
            with progress.stage(name):
                if name == INFERENCE_TIME:
                    figures, count = inference_time(pool, corpus, sentences)
                else:
                    figures, count = bits_per_byte(pool, corpus, window, by, name == CANONICAL_BITS, progress)
                _merge(report, _entries(name, figures, count))
    for suite in tasks:
        if suite in SUITES and report["missing"].keys().isdisjoint(SUITES[suite]):
            _merge(report, _average(suite, report["results"]))
    return report


def _check(
    names: list[str], device: str, workers: int | None, ray: str | None, counts: dict[str, int | None]
) -> None:
    check_count("--workers", workers)
    if not names:
        raise ThunderTokError("there is nothing to evaluate. Pass --tasks, such as english or piqa.")
    if device not in ("auto", "cpu", "gpu"):
        raise ThunderTokError(f"--device is {device!r}. Pass auto, cpu or gpu.")
    if ray is None and (workers or 1) > 1:
        raise ThunderTokError(f"{workers} workers need a cluster. Pass ray='local', or an address.")
    for flag, count in counts.items():
        if count is not None and count < 1:
            raise ThunderTokError(f"--{flag} is {count}. Pass 1 or more.")


def _load(
    names: list[str], data_dir: str | None, progress: Progress
) -> "tuple[dict[str, Task], dict[str, str]]":
    if not names:  # lm-eval takes seconds to import.
        return {}, {}
    from thundertok.evaluation.task import load_tasks

    with progress.stage("reading benchmarks"):
        tasks, missing = load_tasks(names, data_dir)
    for name, reason in missing.items():
        progress.note(f"{name} is missing: {reason}")
    for name, task in tasks.items():
        if (shots := task.config.num_fewshot) < BENCHMARKS[name].shots:
            progress.note(
                f"{name} has rows for {shots} shot(s), where the paper has {BENCHMARKS[name].shots}"
            )
    return tasks, missing


def _merge(report: dict[str, Any], part: dict[str, Any]) -> None:
    for section in report.keys() & part.keys():
        report[section] |= part[section]


def _entries(name: str, figures: dict[str, Any], count: int) -> dict[str, Any]:
    metrics = ["seconds", "ms_per_token"] if name == INFERENCE_TIME else ["bits_per_byte"]
    entries = {
        "results": {"alias": name, **figures},
        "configs": {"task": name},
        "versions": version_of(name),
        "n-shot": 0,
        "higher_is_better": dict.fromkeys(metrics, False),
        "n-samples": {"original": count, "effective": count},
    }
    return {section: {name: entry} for section, entry in entries.items()}


def _average(suite: str, results: dict[str, Any]) -> dict[str, Any]:
    """Each benchmark counts once, with the mean of the paper's metrics for it."""
    scores = [fmean(results[name][metric] for metric in BENCHMARKS[name].metrics) for name in SUITES[suite]]
    figures = {"alias": suite, "average,none": fmean(scores)}
    entries = {
        "results": figures,
        "groups": figures,
        "group_subtasks": list(SUITES[suite]),
        "higher_is_better": {"average": True},
    }
    return {section: {suite: entry} for section, entry in entries.items()}
