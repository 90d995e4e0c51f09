"""The one training loop. Every worker runs it, within a process group that its caller has set up."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from thundertok.distributed.process_group import Saved, Tell
from thundertok.errors import ThunderTokError
from thundertok.lm.config import LoopConfig
from thundertok.lm.data.batches import IGNORED, Batch, Rows, load, pad, rows_of_step, shuffled
from thundertok.lm.data.streams import Windows
from thundertok.lm.models import MODEL_CONFIG, Start, check_plain_head, export, without_cudnn_attention
from thundertok.lm.training.card import model_card
from thundertok.lm.training.checkpoints import (
    SKIPPED,
    WEIGHTS,
    Checkpoint,
    CheckpointFolder,
    NotFinite,
    step_name,
)
from thundertok.lm.training.composed import fold
from thundertok.lm.training.engine import Engine
from thundertok.lm.training.journal import Journal, read_metrics
from thundertok.lm.training.loss import Loss
from thundertok.lm.training.original import Original
from thundertok.lm.training.sizing import OUT_OF_MEMORY, peak_flops
from thundertok.storage import Folder
from thundertok.storage.records import RUN, check_shared, read_record, write_record
from thundertok.storage.retrying import waiting_out_outages
from thundertok.utils.allocator import keep_large_blocks

SNAPSHOTS = "snapshots"


@dataclass(frozen=True)
class Job:
    """All that a worker needs. Trainings differ in `start`, in `loss` and in their rows."""

    config: LoopConfig
    start: Start
    loss: Loss
    train: Rows
    valid: Rows
    byte_lengths: np.ndarray
    tokenizer_files: dict[str, bytes]
    stop_ids: list[int]
    output: Folder
    bos_id: int | None = None
    original: Original | None = None
    untrained_ids: Sequence[int] = ()  # No row has them, so their vectors are saved as they were.
    plain: Callable[[Any], Any] = fold  # From the model in training to the one that is saved.

    @property
    def tokens_a_row(self) -> float | None:
        """Where that is not `sequence_length`."""
        return getattr(self.train, "mean_tokens", None)

    @property
    def steps(self) -> int:
        return self.config.total_steps(len(self.train), self.tokens_a_row)


def run(job: Job, device: torch.device, tell: Tell) -> None:
    """Train from the latest checkpoint to the last step, and export the model.

    The first worker tells its notes and its records of metrics.
    """
    checkpoints = CheckpointFolder(job.output)
    with waiting_out_outages(60 * job.config.outage_minutes):
        check_shared(job.output)
        try:
            before = {}
            if job.original and not checkpoints.latest():
                before = job.original.measure(job.config, device)
            with _tuned_for(job, device), closing(_start_engine(job, device)) as engine:
                _train(job, engine, checkpoints, tell, before)
        except NotFinite as error:
            latest = checkpoints.latest()
            kept = f"The last good checkpoint is {latest.folder}" if latest else "No checkpoint was reached"
            raise ThunderTokError(
                f"{error}. {kept}. Lower learning_rate and pass another --output, or raise "
                "max_skipped_steps to go on from there."
            ) from None
        except torch.OutOfMemoryError:
            raise ThunderTokError(f"{OUT_OF_MEMORY}; the same --output then resumes.") from None
        if engine.rank == 0:
            latest = checkpoints.latest()
            assert latest is not None
            _export(job, latest, job.output)


@contextmanager
def _tuned_for(job: Job, device: torch.device) -> Iterator[None]:
    if device.type == "cpu":
        keep_large_blocks()
    # The gradients of unlikely tokens are often denormal numbers, on which a CPU is very slow.
    torch.set_flush_denormal(device.type == "cpu")
    try:
        with nullcontext() if isinstance(job.train, Windows) else without_cudnn_attention():
            yield
    finally:
        torch.set_flush_denormal(False)


def _start_engine(job: Job, device: torch.device) -> Engine:
    check_plain_head(model := job.start.build())
    return Engine(model, job.loss, job.config, device, job.tokens_a_row)


def _train(
    job: Job, engine: Engine, checkpoints: CheckpointFolder, tell: Tell, before: dict[str, float]
) -> None:
    config, flops = job.config, engine.cost.flops_a_token
    position = {"step": 0, "tokens": 0, "bytes": 0}
    if latest := checkpoints.latest():
        latest.restore(engine)
        position = dict(latest.position)
    with ExitStack() as stack:
        journal = None
        if engine.rank == 0:
            journal = stack.enter_context(closing(Journal(job.output, position["step"])))
            if latest:
                tell(f"resuming after step {position['step']:,}")
                export_snapshots(job, tell)

        def log(figures: dict[str, float]) -> None:
            if journal:
                passes = position["step"] * config.batch_size / len(job.train)
                record = position | {"passes": passes, "flops": float(position["tokens"] * flops)} | figures
                journal.add(record)
                tell(record)

        def is_due(every: int) -> bool:
            return position["step"] % every == 0 or position["step"] == job.steps

        if not latest:
            log(_validate(job, engine, 0) | before)
        order = (
            rows_of_step(step, len(job.train), config.batch_size, config.seed, engine.rank, engine.workers)
            for step in range(position["step"], job.steps)
        )
        speed, bad_steps = _Speed(flops / engine.total(peak_flops(engine.device, engine.dtype))[0]), 0
        for batches in load(job.train, order, engine.cost.micro_batch_size):
            step = position["step"] + 1
            rate = config.learning_rate_at(step, job.steps)
            tokens, targets, size = engine.total(*_count(job, batches))
            nats, norm = engine.step(batches, max(targets, 1), rate)
            loss = engine.total(nats)[0] / max(targets, 1)
            is_applied = 0 <= norm < math.inf  # DeepSpeed may give -1 for an overflow.
            bad_steps = 0 if is_applied else bad_steps + 1
            if bad_steps > config.max_skipped_steps or (is_applied and not math.isfinite(loss)):
                raise NotFinite(f"the loss or its gradient is not finite at step {step:,}")
            position["step"] = step
            position["tokens"] += int(tokens)
            position["bytes"] += int(size)
            speed.add(tokens)

            figures = {}
            if not is_applied:
                position[SKIPPED] = position.get(SKIPPED, 0) + 1
            elif is_due(config.log_every) or is_due(config.validate_every):
                figures = {"loss": loss, "learning_rate": rate, "gradient_norm": norm} | speed.take()
            if is_due(config.validate_every):
                figures |= _validate(job, engine, step)
            if figures or not is_applied:
                log(figures)
            if is_due(config.checkpoint_every) or step in config.snapshots:
                if journal:
                    journal.flush()
                checkpoints.save(engine, position, config.keep_checkpoints)
                if journal:
                    tell(Saved())
                    export_snapshots(job, tell)
            speed.restart()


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
    size = engine.cost.micro_batch_size
    chosen = [shuffled(position, len(job.valid), 0) for position in range(engine.rank, count, engine.workers)]
    [batches] = load(job.valid, [chosen], size)
    batches += [pad([])] * (math.ceil(count / (size * engine.workers)) - len(batches))
    nats, _, targets, text = engine.total(engine.evaluate(batches), *_count(job, batches))
    if not math.isfinite(nats):
        raise NotFinite(f"the validation loss is not finite at step {step:,}")
    return {"valid_loss": nats / targets, "valid_bits_per_byte": nats / math.log(2) / max(text, 1)}


def export_snapshots(job: Job, tell: Tell) -> None:
    """A model for each step that `snapshots` lists, if it has none yet and its checkpoint is there."""
    for step in job.config.snapshots:
        folder = job.output / SNAPSHOTS / step_name(step)
        if not folder.exists(MODEL_CONFIG) and (checkpoint := CheckpointFolder(job.output).at(step)):
            write_record(folder, RUN, read_record(job.output, RUN))
            _export(job, checkpoint, folder)
            tell(f"wrote {folder}")


def _export(job: Job, checkpoint: Checkpoint, folder: Folder) -> None:
    """From a checkpoint, so that trained weights have full precision and frozen ones are untouched."""
    model = job.start.build()
    with torch.no_grad():
        for name, value in checkpoint.tensors(WEIGHTS):
            model.get_parameter(name).copy_(value)
        model = job.plain(model)
        if rows := list(job.untrained_ids):
            start = job.plain(job.start.build())
            model.get_input_embeddings().weight[rows] = start.get_input_embeddings().weight[rows]
            model.get_output_embeddings().weight[rows] = start.get_output_embeddings().weight[rows]
    settings = model.generation_config
    stops = list(dict.fromkeys([*job.stop_ids, *np.ravel(settings.eos_token_id or job.stop_ids).tolist()]))
    settings.eos_token_id = stops if len(stops) > 1 else stops[0]
    if job.bos_id is not None:
        model.config.bos_token_id = settings.bos_token_id = job.bos_id
    metrics = [record for record in read_metrics(job.output) if record["step"] <= checkpoint.position["step"]]
    card = model_card(folder, model, read_record(job.output, RUN), metrics, job.tokenizer_files)
    export(model, job.tokenizer_files | card, folder)
