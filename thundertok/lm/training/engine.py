"""One worker's share of a model under DeepSpeed ZeRO. Every method is called by all workers together."""

import logging
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from itertools import compress
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from thundertok.lm.config import LoopConfig
from thundertok.lm.data.batches import Batch, pad
from thundertok.lm.models import with_quick_attention
from thundertok.lm.training.loss import Loss
from thundertok.lm.training.optimizer import Role, Slice, SlicedOptimizer, roles_of
from thundertok.lm.training.sizing import Sizes, device_bytes, measure, uses_bf16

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
    # It would clone the world's group, and the clone would time out after ten minutes, whatever Ray has set.
    deepspeed.utils.groups._WORLD_GROUP = dist.group.WORLD
    return deepspeed


def deepspeed_config(config: LoopConfig, cost: Sizes, on_gpu: bool) -> dict[str, Any]:
    bucket, bf16 = min(_BUCKET, 2 * cost.trained), uses_bf16(config, on_gpu)
    zero: dict[str, Any] = {"stage": config.zero_stage, "reduce_bucket_size": bucket}
    if config.zero_stage > 1:  # These reduce after every micro-batch, so that should not hold the GPU up.
        zero["overlap_comm"] = on_gpu
    if config.zero_stage == 3:  # The optimizer takes a worker's weights as one flat stretch.
        zero |= {"stage3_prefetch_bucket_size": bucket, "sub_group_size": 2 * cost.trained + _BUCKET}
    settings = {
        "train_batch_size": config.batch_size,
        "train_micro_batch_size_per_gpu": cost.micro_batch_size,
        "gradient_clipping": config.gradient_clip,
        "bf16": {"enabled": bf16, "check_grad_overflow": bf16},
        "zero_optimization": zero,
        "zero_allow_untested_optimizer": True,
    }
    if bf16:  # Dozens of micro-batches added up in bf16 would lose the small gradients.
        settings |= {"data_types": {"grad_accum_dtype": "fp32"}, "communication_data_type": "fp32"}
    return settings


class Engine:
    def __init__(
        self, model: Any, loss: Loss, config: LoopConfig, device: torch.device, tokens_a_row: float | None
    ) -> None:
        self._deepspeed, self.device = _import_deepspeed(device), device
        self.rank, self.workers = dist.get_rank(), dist.get_world_size()
        bf16 = uses_bf16(config, device.type == "cuda")
        self.dtype = torch.bfloat16 if bf16 else torch.float32
        self.cost = measure(model, config, self.workers, bf16, device_bytes(device), tokens_a_row)
        roles = roles_of(model)
        weights = {name: model.get_parameter(name) for name in roles}
        shapes = {name: weight.shape for name, weight in weights.items()}

        # Dropout would make the losses depend on the number of workers and on where a run resumed.
        for module in model.modules():
            if isinstance(module, torch.nn.Dropout):
                module.p = 0.0
            elif isinstance(getattr(module, "attention_dropout", None), float):
                module.attention_dropout = 0.0
        if config.activation_checkpointing:
            # ZeRO 3 frees weights between the passes, which the check in the other variant takes for a fault.
            model.gradient_checkpointing_enable({"use_reentrant": config.zero_stage == 3})

        if config.compile:  # Layer by layer, so that all share one graph and ZeRO's hooks stay outside it.
            for layers in filter(lambda module: isinstance(module, torch.nn.ModuleList), model.modules()):
                for layer in layers.children():
                    layer.forward = torch.compile(layer.forward)

        self._optimizer = SlicedOptimizer(list(weights.values()), config)
        buffers = [
            (module, *named) for module in model.modules() for named in module.named_buffers("", False)
        ]
        exact = [(module, name, buffer.clone()) for module, name, buffer in buffers]
        self._linear = torch.nn.functional.linear  # ZeRO 3 replaces it for the whole process.
        with redirect_stdout(None):  # With bf16 it prints its use of memory.
            self._engine, *_ = self._deepspeed.initialize(
                model=loss(with_quick_attention(model, device, self.dtype), config).train(),
                optimizer=self._optimizer,
                config=deepspeed_config(config, self.cost, device.type == "cuda"),
            )
        for module, name, buffer in exact:  # Rotary frequencies must not be rounded to bf16.
            setattr(module, name, buffer.to(device))
        self._slices = {name: self._slice(weights[name], shapes[name], roles[name]) for name in roles}
        self._optimizer.attach(list(self._slices.values()))

    def _slice(self, weight: Any, shape: torch.Size, role: Role) -> Slice:
        if hasattr(weight, "ds_tensor"):  # ZeRO 3 gives each worker as much of it, and pads the last ones.
            values = self._deepspeed.utils.safe_get_local_fp32_param(weight).detach()
            start = self.rank * len(values)
            return Slice(shape, role, start, values[: max(0, shape.numel() - start)])
        if (held := weight._hp_mapping) is None:
            return Slice(shape, role, 0, torch.empty(0, device=self.device))
        return Slice(shape, role, held.lp_fragment_address.start, held.hp_fragment.detach())

    def sizes(self, moment: str | None) -> dict[str, int]:
        """Of the trained weights, or of those that have this moment."""
        slices = self._slices.items()
        return {name: each.shape.numel() for name, each in slices if not moment or moment in each.moments}

    def total(self, *values: float) -> list[float]:
        """Each value, summed over the workers."""
        sums = torch.tensor(values, dtype=torch.float64, device=self.device)
        dist.all_reduce(sums)
        return sums.tolist()

    def step(self, batches: Sequence[Batch], targets: float, learning_rate: float) -> tuple[float, float]:
        """Descend on the mean loss of all workers' `targets`. Gives our own nats and the gradient norm.

        Where the norm is not finite, neither a weight nor a moment has changed.
        """
        for group in (*self._optimizer.param_groups, *self._engine.optimizer.param_groups):
            group["lr"] = learning_rate
        nats = torch.zeros((), dtype=torch.float64, device=self.device)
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
        each = self._slices[name]
        whole = each.padded(each.moments[moment] if moment else each.values)
        dist.all_reduce(whole)
        return whole

    def broadcast(self, tensors: dict[str, Tensor], owner: int) -> Iterator[tuple[str, Tensor]]:
        """The `tensors` of the worker `owner`, which are named and shaped like the trained weights."""
        held = self.total(*(self.rank == owner and name in tensors for name in self._slices))
        for name in compress(self._slices, held):
            whole = torch.empty(self._slices[name].shape, device=self.device)
            if self.rank == owner:
                whole.copy_(tensors[name])
            dist.broadcast(whole, owner)
            yield name, whole

    def restore(
        self,
        updates: int,
        weights: Iterator[tuple[str, Tensor]],
        moments: dict[str, Iterator[tuple[str, Tensor]]],
    ) -> None:
        for name, value in weights:
            self._slices[name].values.copy_(self._slices[name].of(value))
        # A step at rate 0 changes no weight, and copies them to the model.
        self.step([pad([])] * self._engine.gradient_accumulation_steps(), 1, 0.0)
        for moment, values in moments.items():
            for name, value in values:
                self._slices[name].moments[moment].copy_(self._slices[name].of(value))
        self._optimizer.steps = updates

    def _loss(self, batch: Batch) -> Tensor:
        inputs, targets = (torch.from_numpy(array).to(self.device) for array in (batch.inputs, batch.targets))
        return self._engine(inputs, targets)

    def close(self) -> None:
        self._engine.destroy()
        torch.nn.functional.linear = self._linear
