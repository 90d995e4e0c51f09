"""The one training loop. Every worker runs it, within a process group that its caller has set up."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from thundertok.errors import ThunderTokError
from thundertok.lm.batches import IGNORED, Batch, Rows, load, pad, rows_of_step, shuffled
from thundertok.lm.byte_windows import ByteWindows
from thundertok.lm.composed import fold
from thundertok.lm.checkpoints import WEIGHTS, CheckpointFolder, NotFinite
from thundertok.lm.config import LoopConfig
from thundertok.lm.engine import Engine
from thundertok.lm.journal import Journal
from thundertok.lm.models import Start, check_plain_head, export
from thundertok.lm.sizing import device_bytes, measure, peak_flops
from thundertok.storage import Folder
from thundertok.storage.records import check_shared
from thundertok.utils.allocator import keep_large_blocks

Tell = Callable[[str | dict[str, Any]], None]  # Takes a note or a record of metrics, from the first worker.


@dataclass(frozen=True)
class Job:
    """All that a worker needs. The three trainings differ in `start` and in their rows."""

    config: LoopConfig
    start: Start
    train: Rows
    valid: Rows
    byte_lengths: np.ndarray
    tokenizer_files: dict[str, bytes]
    stop_ids: list[int]
    output: Folder

    @property
    def tokens_a_row(self) -> float | None:
        """Where that is not `sequence_length`."""
        return self.train.mean_tokens if isinstance(self.train, ByteWindows) else None

    @property
    def steps(self) -> int:
        return self.config.total_steps(len(self.train), self.tokens_a_row)


def uses_bf16(config: LoopConfig, on_gpu: bool) -> bool:
    return config.precision == "bf16" or (config.precision == "auto" and on_gpu)


def run(job: Job, device: torch.device, tell: Tell) -> None:
    """Train from the latest checkpoint to the last step, and export the model."""
    check_shared(job.output)
    checkpoints = CheckpointFolder(job.output)
    try:
        with _tuned_for(device):
            rank = _train(job, device, checkpoints, tell)
    except NotFinite as error:
        latest = checkpoints.latest()
        kept = f"The last good checkpoint is {latest.folder}" if latest else "No checkpoint was reached"
        raise ThunderTokError(f"{error}. {kept}. Lower learning_rate, and pass another --output.") from None
    except torch.OutOfMemoryError:
        raise ThunderTokError(
            "a GPU ran out of memory. Lower micro_batch_size, raise zero_stage or set "
            "activation_checkpointing=true; the same --output then resumes."
        ) from None
    if rank == 0:
        _export(job, checkpoints)


@contextmanager
def _tuned_for(device: torch.device) -> Iterator[None]:
    """The gradients of unlikely tokens are often denormal numbers, on which a CPU is very slow."""
    if device.type == "cpu":
        keep_large_blocks()
    torch.set_flush_denormal(device.type == "cpu")
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def _train(job: Job, device: torch.device, checkpoints: CheckpointFolder, tell: Tell) -> int:
    config, bf16 = job.config, uses_bf16(job.config, device.type == "cuda")
    workers = torch.distributed.get_world_size()
    model = job.start.build()
    check_plain_head(model)
    sizes = measure(model, config, workers, bf16, device_bytes(device), job.tokens_a_row)
    flops = sizes.flops_a_token
    peak = peak_flops(device, torch.bfloat16 if bf16 else torch.float32)
    with ExitStack() as stack:
        engine = stack.enter_context(closing(Engine(model, config, device, bf16, sizes.micro_batch_size)))
        position = {"step": 0, "tokens": 0, "bytes": 0}
        if latest := checkpoints.latest():
            latest.restore(engine)
            position = dict(latest.position)
        journal = None
        if engine.rank == 0:
            journal = stack.enter_context(closing(Journal(job.output, position["step"])))
            if latest:
                tell(f"resuming after step {position['step']:,}")

        def log(figures: dict[str, float]) -> None:
            if journal:
                passes = position["step"] * config.batch_size / len(job.train)
                record = position | {"passes": passes, "flops": float(position["tokens"] * flops)} | figures
                journal.add(record)
                tell(record)

        def is_due(every: int) -> bool:
            return position["step"] % every == 0 or position["step"] == job.steps

        if not latest:
            log(_validate(job, engine, 0))
        order = (
            rows_of_step(step, len(job.train), config.batch_size, config.seed, engine.rank, workers)
            for step in range(position["step"], job.steps)
        )
        speed = _Speed(flops / engine.total(peak)[0])
        for batches in load(job.train, order, engine.micro_batch_size):
            step = position["step"] + 1
            rate = config.learning_rate_at(step, job.steps)
            tokens, targets, size = engine.total(*_count(job, batches))
            nats, norm = engine.step(batches, targets, rate)
            loss = engine.total(nats)[0] / targets
            if not (math.isfinite(loss) and 0 <= norm < math.inf):  # DeepSpeed may give -1 for an overflow.
                raise NotFinite(f"the loss or its gradient is not finite at step {step:,}")
            position["step"] = step
            position["tokens"] += int(tokens)
            position["bytes"] += int(size)
            speed.add(tokens)

            if is_due(config.log_every) or is_due(config.validate_every):
                figures = {"loss": loss, "learning_rate": rate, "gradient_norm": norm} | speed.take()
                log(figures | (_validate(job, engine, step) if is_due(config.validate_every) else {}))
            if is_due(config.checkpoint_every):
                if journal:
                    journal.flush()
                checkpoints.save(engine, position, config.keep_checkpoints)
            speed.restart()
        return engine.rank


class _Speed:
    """The pace of the steps alone, without validation and checkpoints."""

    def __init__(self, peak_seconds_a_token: float) -> None:
        self._peak_seconds_a_token = peak_seconds_a_token
        self._tokens = self._seconds = 0.0
        self.restart()

    def restart(self) -> None:
        self._since = time.perf_counter()

    def add(self, tokens: float) -> None:
        self._tokens += tokens
        self._seconds += time.perf_counter() - self._since

    def take(self) -> dict[str, float]:
        pace, self._tokens, self._seconds = self._tokens / self._seconds, 0.0, 0.0
        return {"tokens_per_second": pace, "utilisation": pace * self._peak_seconds_a_token}


def _count(job: Job, batches: list[Batch]) -> tuple[int, int, int]:
    """The tokens, those of them that are learned, and the bytes that the latter stand for."""
    learned = [batch.targets[batch.targets != IGNORED] for batch in batches]
    size = sum(int(job.byte_lengths[targets].sum()) for targets in learned)
    return sum(batch.tokens for batch in batches), sum(map(len, learned)), size


def _validate(job: Job, engine: Engine, step: int) -> dict[str, float]:
    count = min(len(job.valid), job.config.validation_sequences)
    if not count:
        return {}
    size = engine.micro_batch_size
    chosen = [shuffled(position, len(job.valid), 0) for position in range(engine.rank, count, engine.workers)]
    [batches] = load(job.valid, [chosen], size)
    batches += [pad([])] * (math.ceil(count / (size * engine.workers)) - len(batches))
    nats, _, targets, text = engine.total(engine.evaluate(batches), *_count(job, batches))
    if not math.isfinite(nats):
        raise NotFinite(f"the validation loss is not finite at step {step:,}")
    return {"valid_loss": nats / targets, "valid_bits_per_byte": nats / math.log(2) / max(text, 1)}


def _export(job: Job, checkpoints: CheckpointFolder) -> None:
    """From the last checkpoint, so that trained weights have full precision and frozen ones are untouched."""
    model, latest = job.start.build(), checkpoints.latest()
    assert latest is not None
    with torch.no_grad():
        for name, value in latest.tensors(WEIGHTS):
            model.get_parameter(name).copy_(value)
    stops = job.stop_ids
    model.generation_config.eos_token_id = stops if len(stops) > 1 else stops[0]
    export(fold(model), job.tokenizer_files, job.output)
