"""What the three trainings do around the loop: check, claim the folder, place the workers, and watch."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

from thundertok.distributed.cluster import Cluster, Placement, check_count
from thundertok.distributed.connection import open_cluster
from thundertok.distributed.process_group import run_process_group
from thundertok.distributed.threads import ThreadCluster
from thundertok.errors import ThunderTokError
from thundertok.lm.config import LoopConfig, check_batch
from thundertok.lm.models import MODEL_CONFIG
from thundertok.lm.training import loop
from thundertok.lm.training.checkpoints import CheckpointFolder, step_name
from thundertok.lm.training.journal import read_metrics
from thundertok.lm.training.loop import Job
from thundertok.lm.training.original import FIGURE
from thundertok.lm.training.sizing import Sizes, measure, uses_bf16
from thundertok.storage import Folder
from thundertok.storage.records import RUN, check_resumable, write_record
from thundertok.utils.progress import Progress
from thundertok.utils.resources import usable_cores


@dataclass(frozen=True)
class Outcome:
    folder: Folder
    sizes: Sizes
    metrics: list[dict[str, Any]]


def check_settings(config: LoopConfig, architecture: Any, workers: int | None) -> None:
    check_count("--workers", workers)
    check_batch(config, workers or 1)
    longest = getattr(architecture, "max_position_embeddings", config.sequence_length)
    if config.sequence_length > longest:
        raise ThunderTokError(
            f"sequence_length {config.sequence_length} is more than the model's {longest} positions. "
            f"Pass --set sequence_length={longest}."
        )


@contextmanager
def open_workers(
    config: LoopConfig, workers: int | None, ray: str | None, progress: Progress
) -> Iterator[tuple[Cluster, Placement]]:
    def place(cluster: Cluster) -> Placement:
        return cluster.place(config.device, workers, "--set device=cpu", config.batch_size)

    # Without GPUs, one worker uses all the cores, and several share them.
    if ray is None and place(ThreadCluster(workers or 1)).workers > 1:
        ray = "local"
    cpus = max(workers or 1, usable_cores()) if ray else 1
    with open_cluster(ray, cpus, progress, config.device) as cluster:
        yield cluster, place(cluster)


def drive(
    job: Job,
    run: dict[str, Any],
    workers: int | None,
    ray: str | None,
    progress: Progress,
    opened: tuple[Cluster, Placement] | None = None,
) -> Outcome:
    """`run` names the job's inputs. The output folder resumes only a job with the same ones.

    A caller that has more for the workers to do has `opened` them itself.
    """
    config, outline = job.config, job.start.outline()
    check_settings(config, outline.config, workers)
    run = run | {"config": config.recipe()}
    check_resumable(job.output, run)
    _check_snapshots(job)
    if job.output.exists(MODEL_CONFIG):
        progress.note(f"{job.output} is complete already")
        loop.export_snapshots(job, progress.note)
        return Outcome(job.output, measure(outline, config, 1, False), read_metrics(job.output))

    paces = 0

    def tell(event: str | dict[str, Any]) -> None:
        nonlocal paces
        progress.note(event if isinstance(event, str) else _line(event, job.steps))
        if isinstance(event, dict):
            progress.advance(event["step"] / job.steps)
            paces += "tokens_per_second" in event
            if paces == 1 and "tokens_per_second" in event and event["step"] < job.steps:
                progress.note(f"at this pace the other steps take about {_time_left(event, job.steps)}")

    with (
        nullcontext(opened) if opened else open_workers(config, workers, ray, progress) as (
            cluster,
            placement,
        )
    ):
        sizes = measure(outline, config, placement.workers, uses_bf16(config, placement.on_gpu))
        progress.note(
            f"{sizes.parameters:,} parameters, {sizes.trained:,} trained; {job.steps:,} steps on "
            f"{placement.workers} {'GPU' if placement.on_gpu else 'CPU'} worker(s), ZeRO {config.zero_stage}"
        )
        if placement.on_gpu:
            progress.note(f"GPU memory: {sizes.describe(placement.workers)}")
        if not len(job.valid):
            progress.note("too little is held out to validate on, so there will be no bits per byte")
        write_record(job.output, RUN, run)
        with progress.stage("training"):
            run_process_group(
                cluster, partial(loop.run, job), placement, config.max_restarts, tell, config.worker_logs
            )
    return Outcome(job.output, sizes, read_metrics(job.output))


def _check_snapshots(job: Job) -> None:
    checkpoints = CheckpointFolder(job.output)
    latest = checkpoints.latest() if job.config.snapshots else None
    reached = job.steps if job.output.exists(MODEL_CONFIG) else latest.position["step"] if latest else 0
    for step in job.config.snapshots:
        if step > job.steps:
            raise ThunderTokError(
                f"snapshots lists step {step:,}, and the run has {job.steps:,}. Take it off."
            )
        is_made = (job.output / loop.SNAPSHOTS / step_name(step)).exists(MODEL_CONFIG)
        if step <= reached and not (is_made or checkpoints.at(step)):
            raise ThunderTokError(
                f"snapshots lists step {step:,}, which is past and has no checkpoint. "
                f"List a step in {job.output / 'checkpoints'}, or a later one."
            )


def _time_left(record: dict[str, Any], steps: int) -> str:
    minutes = record["tokens"] * (steps / record["step"] - 1) / record["tokens_per_second"] / 60
    return f"{minutes / 60:,.1f} hours" if minutes > 90 else f"{max(minutes, 1):.0f} minute(s)"


def _line(record: dict[str, Any], steps: int) -> str:
    parts = [f"step {record['step']:,}/{steps:,}"]
    if "loss" in record:
        parts += [
            f"loss {record['loss']:.4f}",
            f"{record['tokens_per_second']:,.0f} tokens/s",
            f"utilisation {record['utilisation']:.0%}",
        ]
    elif record["step"]:
        parts.append("skipped, as its gradient is not finite")
    if "valid_loss" in record:
        parts.append(
            f"validation loss {record['valid_loss']:.4f}, {record['valid_bits_per_byte']:.4f} bits/byte"
        )
    if FIGURE in record:
        parts.append(f"against the original model's {record[FIGURE]:.4f}")
    return ", ".join(parts)
