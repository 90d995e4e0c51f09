"""One worker's share of a model under DeepSpeed ZeRO. Every method is called by all workers together."""

import logging
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from thundertok.lm.batches import Batch, pad
from thundertok.lm.config import LoopConfig
from thundertok.lm.loss import SummedLoss
from thundertok.lm.sizing import micro_batch_size

MOMENTS = ("exp_avg", "exp_avg_sq")
_BUCKET = 50_000_000  # Elements. DeepSpeed's default takes gigabytes whatever the model.


@contextmanager
def _quietly() -> Iterator[None]:
    stderr, nowhere = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    logging.disable(logging.WARNING)
    os.dup2(nowhere, 2)
    try:
        yield
    finally:
        os.dup2(stderr, 2)
        logging.disable(logging.NOTSET)
        os.close(stderr)
        os.close(nowhere)


def _import_deepspeed(device: torch.device) -> Any:
    os.environ["DS_ACCELERATOR"] = device.type
    with _quietly():  # It tries the compiler on optional kernels, and reports each that would not build.
        import deepspeed
    deepspeed.utils.logger.setLevel(logging.ERROR)
    # At ZeRO 3 it calls these at every layer.
    warnings.filterwarnings("ignore", r"`torch\.distributed\.\w+` is deprecated", FutureWarning)
    # On a CPU it would spend minutes compiling a shared-memory all-reduce. Gloo serves.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    return deepspeed


def deepspeed_config(config: LoopConfig, workers: int, bf16: bool, parameters: int) -> dict[str, Any]:
    bucket = min(_BUCKET, 2 * parameters)
    zero: dict[str, Any] = {"stage": config.zero_stage, "reduce_bucket_size": bucket}
    if config.zero_stage == 3:
        zero["stage3_prefetch_bucket_size"] = bucket
    settings = {
        "train_batch_size": config.batch_size,
        "train_micro_batch_size_per_gpu": micro_batch_size(config, workers),
        "gradient_clipping": config.gradient_clip,
        "bf16": {"enabled": bf16},
        "zero_optimization": zero,
    }
    if bf16:  # Dozens of micro-batches added up in bf16 would lose the small gradients.
        settings |= {"data_types": {"grad_accum_dtype": "fp32"}, "communication_data_type": "fp32"}
    return settings


class Engine:
    def __init__(self, model: Any, config: LoopConfig, device: torch.device, bf16: bool) -> None:
        self._deepspeed, self._device = _import_deepspeed(device), device
        self.rank, self.workers = dist.get_rank(), dist.get_world_size()
        self.weights = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
        self.sizes = {name: weight.numel() for name, weight in self.weights.items()}

        # Dropout would make the losses depend on the number of workers and on where a run resumed.
        for module in model.modules():
            if isinstance(module, torch.nn.Dropout):
                module.p = 0.0
            elif isinstance(getattr(module, "attention_dropout", None), float):
                module.attention_dropout = 0.0
        if config.activation_checkpointing:
            # ZeRO 3 frees weights between the passes, which the check in the other variant takes for a fault.
            model.gradient_checkpointing_enable({"use_reentrant": config.zero_stage == 3})

        # One group: at ZeRO 1 and 2, DeepSpeed can gather the moments of the first group alone.
        self._adam = torch.optim.AdamW(
            self.weights.values(),
            betas=(config.beta1, config.beta2),
            weight_decay=config.weight_decay,
            fused=True,
        )
        buffers = [
            (module, *named) for module in model.modules() for named in module.named_buffers("", False)
        ]
        exact = [(module, name, buffer.clone()) for module, name, buffer in buffers]
        self._engine, *_ = self._deepspeed.initialize(
            model=SummedLoss(model, config.loss_chunk).train(),
            optimizer=self._adam,
            config=deepspeed_config(config, self.workers, bf16, sum(self.sizes.values())),
        )
        for module, name, buffer in exact:  # Rotary frequencies must not be rounded to bf16.
            setattr(module, name, buffer.to(device))

    def total(self, *values: float) -> list[float]:
        """Each value, summed over the workers."""
        sums = torch.tensor(values, dtype=torch.float64, device=self._device)
        dist.all_reduce(sums)
        return sums.tolist()

    def step(self, batches: Sequence[Batch], targets: float, learning_rate: float) -> tuple[float, float]:
        """Descend on the mean loss of all workers' `targets`. Gives our own nats and the gradient norm."""
        for group in (*self._adam.param_groups, *self._engine.optimizer.param_groups):
            group["lr"] = learning_rate
        nats = torch.zeros((), dtype=torch.float64, device=self._device)
        for batch in batches:
            loss = self._loss(batch)
            nats += loss.detach()
            # DeepSpeed averages over micro-batches and workers, which hold unequal numbers of targets.
            self._engine.backward(loss * (len(batches) * self.workers / targets))
            self._engine.step()
        norm = (
            float(self._engine.get_global_grad_norm() or 0) if self._engine.was_step_applied() else math.nan
        )
        return nats.item(), norm

    def evaluate(self, batches: Iterable[Batch]) -> float:
        self._engine.eval()
        with torch.no_grad():
            nats = sum(self._loss(batch).item() for batch in batches)
        self._engine.train()
        return nats

    def gather(self, name: str, moment: str | None) -> Tensor:
        """A whole float32 weight, or one of its moments."""
        utils, weight = self._deepspeed.utils, self.weights[name]
        if moment is None:
            return utils.safe_get_full_fp32_param(weight).detach()
        return utils.safe_get_full_optimizer_state(weight, moment).detach()

    def restore(
        self,
        step: int,
        weights: Iterator[tuple[str, Tensor]],
        moments: dict[str, Iterator[tuple[str, Tensor]]],
    ) -> None:
        for name, value in weights:
            self._scatter(name, None, value)
        # A step at rate 0 changes no weight. It copies them to the model, and has AdamW make its state.
        self.step([pad([])] * self._engine.gradient_accumulation_steps(), 1, 0.0)
        for moment, values in moments.items():
            for name, value in values:
                self._scatter(name, moment, value)
        for state in self._adam.state.values():
            if "step" in state:
                state["step"].fill_(step)

    def _scatter(self, name: str, moment: str | None, value: Tensor) -> None:
        utils, weight = self._deepspeed.utils, self.weights[name]
        set_weight, set_moment = utils.safe_set_full_fp32_param, utils.safe_set_full_optimizer_state
        if hasattr(weight, "ds_tensor"):  # ZeRO 3's own setters fail on sizes that the workers do not divide.
            set_weight, set_moment = utils.safe_set_local_fp32_param, utils.safe_set_local_optimizer_state
            size = weight.ds_tensor.numel()
            value = value.flatten()[self.rank * size : (self.rank + 1) * size]
            value = torch.nn.functional.pad(value, (0, size - len(value)))
        if moment is None:
            set_weight(weight, value)
        else:
            set_moment(weight, value, moment)

    def _loss(self, batch: Batch) -> Tensor:
        inputs, targets = (
            torch.from_numpy(array).to(self._device) for array in (batch.inputs, batch.targets)
        )
        return self._engine(inputs, targets)

    def close(self) -> None:
        self._engine.destroy()
