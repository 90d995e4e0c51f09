"""Checks of training itself, on made-up tokens. All workers run each together, as in `machines`."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import torch

from thundertok.doctor.machines import Failed, on_each
from thundertok.errors import ThunderTokError
from thundertok.lm.config import PretrainConfig
from thundertok.lm.data.batches import Batch, pad
from thundertok.lm.models import NewLlama
from thundertok.lm.training.checkpoints import CheckpointFolder
from thundertok.lm.training.engine import Engine
from thundertok.lm.training.loss import CrossEntropy
from thundertok.lm.training.sizing import peak_flops
from thundertok.storage import Folder
from thundertok.utils.sizes import format_size

_SMALL_IDS = 512
_TOLERANCES = {torch.float32: 1e-3, torch.bfloat16: 3e-2}
_MOST_STEPS, _ENOUGH_SECONDS = 5, 30


def small(config: PretrainConfig, workers: int) -> PretrainConfig:
    """A model that any device trains in moments, with the ZeRO stage and the precision of `config`."""
    means = config.model_dump(include={"zero_stage", "precision", "activation_checkpointing"})
    shape = {"hidden_size": 128, "intermediate_size": 128, "layers": 2, "heads": 2, "key_value_heads": 1}
    rows = {"sequence_length": 32, "batch_size": 2 * workers, "micro_batch_size": 1}
    settings: dict[str, Any] = means | shape | rows
    return PretrainConfig(**settings, learning_rate=1e-3)


def _rows(config: PretrainConfig, vocab_size: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """A whole batch. It is the same at every step, so the loss falls."""
    ids = np.random.default_rng(0).zipf(1.2, (config.batch_size, config.sequence_length + 1)) % vocab_size
    return [(row[:-1], row[1:]) for row in ids]


class _Trial:
    def __init__(self, engine: Engine, config: PretrainConfig, vocab_size: int) -> None:
        self.engine, self._rate = engine, config.learning_rate
        self.tokens = config.batch_size * config.sequence_length
        rows, size = _rows(config, vocab_size)[engine.rank :: engine.workers], engine.cost.micro_batch_size
        self._batches: list[Batch] = [pad(rows[at : at + size]) for at in range(0, len(rows), size)]

    def step(self) -> tuple[float, float]:
        """The loss and the gradient's norm."""
        nats, norm = self.engine.step(self._batches, self.tokens, self._rate)
        return self.engine.total(nats)[0] / self.tokens, norm


@contextmanager
def _trial(config: PretrainConfig, vocab_size: int, device: torch.device) -> Iterator[_Trial]:
    model = NewLlama(config, vocab_size, 0).build()
    with closing(Engine(model, CrossEntropy, config, device, None)) as engine:
        yield _Trial(engine, config, vocab_size)


def _plain_steps(config: PretrainConfig, count: int) -> list[tuple[float, float]]:
    """On one CPU in float32, with nothing of ours or DeepSpeed's."""
    model, batch = NewLlama(config, _SMALL_IDS, 0).build(), pad(_rows(config, _SMALL_IDS))
    optimizer, figures = torch.optim.AdamW(model.parameters(), config.learning_rate), []
    for _ in range(count):
        logits = model(torch.from_numpy(batch.inputs)).logits
        loss = torch.nn.functional.cross_entropy(
            logits.flatten(0, 1), torch.from_numpy(batch.targets).flatten()
        )
        loss.backward()
        figures.append((loss.item(), torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0).item()))
        optimizer.step()
        optimizer.zero_grad()
    return figures


def _gap(found: list[tuple[float, float]], expected: list[tuple[float, float]]) -> float:
    """The largest relative one, on any worker."""
    gaps = np.nan_to_num(np.abs(np.divide(found, expected) - 1), nan=np.inf)
    return max(on_each(lambda: float(gaps.max())))


def check_step(config: PretrainConfig, device: torch.device) -> str:
    with _trial(config, _SMALL_IDS, device) as trial:
        found = [trial.step() for _ in range(3)]
    gap, tolerance = _gap(found, _plain_steps(config, len(found))), _TOLERANCES[trial.engine.dtype]
    if gap > tolerance:
        raise Failed(
            f"losses or gradients are {gap:.1%} from plain PyTorch's, where {tolerance:.1%} is rounding. "
            "Try another zero_stage or precision to narrow it down, and check the drivers."
        )
    return f"losses and gradients at ZeRO {config.zero_stage} are within {gap:.1e} of plain PyTorch"


def check_resume(config: PretrainConfig, device: torch.device, folder: Folder) -> str:
    checkpoints = CheckpointFolder(folder)
    with _trial(config, _SMALL_IDS, device) as trial:
        trial.step()
        checkpoints.save(trial.engine, {"step": 1}, keep=1)
        unbroken = [trial.step() for _ in range(2)]

    def find() -> None:
        if checkpoints.at(1) is None:
            raise ThunderTokError(f"it does not see the checkpoint in {folder}. Use storage that all share.")

    on_each(find)
    with _trial(config, _SMALL_IDS, device) as trial:
        checkpoint = checkpoints.at(1)
        assert checkpoint is not None
        checkpoint.restore(trial.engine)
        resumed = [trial.step() for _ in range(2)]
    # On a GPU, the gradients of attention are summed in no fixed order.
    if (gap := _gap(resumed, unbroken)) > _TOLERANCES[trial.engine.dtype] / 10:
        raise Failed(f"after a resume, losses or gradients are {gap:.2%} off. Try another zero_stage.")
    return f"a resumed run is within {gap:.1e} of an unbroken one"


def check_speed(config: PretrainConfig, vocab_size: int, device: torch.device) -> str:
    with _trial(config, vocab_size, device) as trial:
        engine, steps, seconds = trial.engine, 0, 0.0
        [peak] = engine.total(peak_flops(device, engine.dtype))
        trial.step()  # The first step allocates and compiles.
        while steps < _MOST_STEPS and seconds < _ENOUGH_SECONDS:
            started = time.perf_counter()
            trial.step()
            steps, seconds = (
                steps + 1,
                seconds + engine.total(time.perf_counter() - started)[0] / engine.workers,
            )
    pace, cost = steps * trial.tokens / seconds, engine.cost
    text = (
        f"{pace:,.0f} tokens/s with {cost.parameters:,} parameters, "
        f"micro-batches of {cost.micro_batch_size}, utilisation {pace * cost.flops_a_token / peak:.0%}"
    )
    if device.type == "cuda":
        used = max(on_each(lambda: torch.cuda.max_memory_allocated(device)))
        text += f"; GPU memory {format_size(used)}, estimated at {format_size(sum(cost.memory.values()))}"
    return text
