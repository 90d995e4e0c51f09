"""Placing the workers as `pretrain` would, and running the checks on them in turn."""

import uuid
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
import torch.distributed as dist

from thundertok.distributed.cluster import check_count
from thundertok.distributed.process_group import Tell, run_process_group
from thundertok.doctor import machines, training
from thundertok.errors import ThunderTokError
from thundertok.lm.commands.pretraining import PAPER_VOCAB_SIZE
from thundertok.lm.config import PretrainConfig, check_batch
from thundertok.lm.training.driver import open_workers
from thundertok.lm.training.sizing import OUT_OF_MEMORY
from thundertok.storage import Folder
from thundertok.utils.progress import Progress

# By whether the workers have GPUs: the model that is timed unless another is named, and its ids.
_USUAL = {True: ("llama-560m", PAPER_VOCAB_SIZE), False: ("llama-tiny", 4000)}


class Finding(NamedTuple):
    check: str
    is_sound: bool
    text: str


def examine(
    output: str,
    load: Callable[[str], PretrainConfig],
    vocab_size: int | None = None,
    *,
    workers: int | None = None,
    ray: str | None = None,
    progress: Progress | None = None,
) -> list[Finding]:
    """`load` gives the config, from the name of the usual one. Nothing is left in `output`."""
    progress, config = progress or Progress(), load(_USUAL[True][0])
    check_count("--workers", workers)
    check_count("--vocab-size", vocab_size, 1 << 24)
    check_batch(config, workers or 1)
    home, name = Folder(output), f"doctor-{uuid.uuid4().hex[:8]}"
    home.check_writable()
    findings: list[Finding] = []

    def tell(event: Finding | str) -> None:
        if isinstance(event, Finding):
            findings.append(event)
            event = f"{event.check}: {'ok' if event.is_sound else 'FAILED'}"
        progress.note(event)

    with open_workers(config, workers, ray, progress) as (cluster, placement):
        usual, usual_size = _USUAL[placement.on_gpu]
        if (config := load(usual)).batch_size % placement.workers:  # Only the pace of a step is wanted of it.
            rows = -(-config.batch_size // placement.workers) * placement.workers
            config = config.model_copy(update={"batch_size": rows})
        progress.note(f"checking {placement.workers} {'GPU' if placement.on_gpu else 'CPU'} worker(s)")
        work = partial(_run_checks, config, vocab_size or usual_size, home / name, machines.software())
        try:
            run_process_group(cluster, work, placement, 0, tell, config.worker_logs)
        except ThunderTokError as error:
            findings.append(Finding("workers", False, str(error)))
        finally:
            home.remove(name)
    return findings


def _run_checks(
    config: PretrainConfig,
    vocab_size: int,
    folder: Folder,
    of_driver: dict[str, str],
    device: torch.device,
    tell: Tell,
) -> None:
    small = training.small(config, dist.get_world_size())
    checks: dict[str, Callable[[], str]] = {
        "versions": partial(machines.check_versions, device, of_driver),
        "storage": partial(machines.check_storage, folder),
        "collectives": partial(machines.check_collectives, device),
        "training": partial(training.check_step, small, device),
        "resume": partial(training.check_resume, small, device, folder),
        "speed": partial(training.check_speed, config, vocab_size, device),
    }
    failed: set[str] = set()
    for name, check in checks.items():
        try:
            if name == "resume" and "storage" in failed:
                raise machines.Failed("not tried, since it needs the storage.")
            finding = Finding(name, True, check())
        except machines.Failed as problem:
            finding = Finding(name, False, str(problem))
            failed.add(name)
        except torch.OutOfMemoryError:
            raise ThunderTokError(f"{name}: {OUT_OF_MEMORY}.") from None
        if dist.get_rank() == 0:
            tell(finding)
