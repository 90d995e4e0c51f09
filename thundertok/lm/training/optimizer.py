"""AdamW and Muon on one worker's share of the weights.

ZeRO lays all weights end to end, and hands each worker's optimizer one flat stretch of them. Here that
stretch is seen as the *slices* of weights that it is made of, so that each can have its own rate and rule.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.adamw import adamw

from thundertok.lm.config import LoopConfig

Role = Literal["embedding", "head", "matrix", "other"]

MOMENTS = ("exp_avg", "exp_avg_sq")  # Muon has the first alone.
_MUON_MOMENTUM = 0.95
_STACKED_ELEMENTS = 1 << 25  # Of the stacks of all workers, which each of them holds for a moment.
_NEWTON_SCHULZ, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5  # As in torch.optim.Muon.


def roles_of(model: Any) -> dict[str, Role]:
    """Of each trained weight. A table that is tied to the head counts as the embeddings."""
    roles: dict[Tensor, Role] = {}
    for module in model.modules():
        for weight in module.parameters(recurse=False):
            is_matrix = weight.ndim == 2 and not isinstance(module, nn.Embedding)
            roles[weight] = "matrix" if is_matrix else "other"
    roles |= dict.fromkeys(model.get_output_embeddings().parameters(), "head")
    roles |= dict.fromkeys(model.get_input_embeddings().parameters(), "embedding")
    return {name: roles[weight] for name, weight in model.named_parameters() if weight.requires_grad}


def peak_rate(config: LoopConfig, role: Role) -> float:
    own = {
        "embedding": config.embedding_learning_rate,
        "head": config.head_learning_rate,
        "matrix": config.muon_learning_rate if config.optimizer == "muon" else None,
    }
    return own.get(role) or config.learning_rate


@dataclass
class Slice:
    """The elements from `start` on of a flattened weight, as this worker holds them. It may hold none."""

    shape: torch.Size
    role: Role
    start: int
    values: Tensor  # A view of the worker's flat float32 weights.
    moments: dict[str, Tensor] = field(default_factory=dict)

    def of(self, whole: Tensor) -> Tensor:
        return whole.view(-1)[self.start : self.start + len(self.values)]

    def padded(self, part: Tensor) -> Tensor:
        """`part` in its place among zeros. The sum of these over the workers is the whole."""
        whole = part.new_zeros(self.shape)
        self.of(whole).copy_(part)
        return whole


class SlicedOptimizer(torch.optim.Optimizer):
    """Its "lr" is the scheduled `learning_rate`. The other rates keep their ratio to that."""

    def __init__(self, weights: Sequence[Tensor], config: LoopConfig) -> None:
        super().__init__(weights, {"lr": config.learning_rate})
        self._config, self.steps = config, 0
        self._slices: list[Slice] = []

    def attach(self, slices: Sequence[Slice]) -> None:
        """Once ZeRO has divided the weights."""
        self._slices = list(slices)
        for each in slices:
            moments = MOMENTS[:1] if self._takes_muon(each) else MOMENTS
            each.moments = {moment: torch.zeros_like(each.values) for moment in moments}

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        [group] = self.param_groups
        [flat] = group["params"]
        self.steps += 1
        for role in dict.fromkeys(each.role for each in self._slices):
            slices = [each for each in self._slices if each.role == role]
            rate = group["lr"] * (peak_rate(self._config, role) / self._config.learning_rate)
            update = self._muon if self._takes_muon(slices[0]) else self._adamw
            update(slices, [_gradient(each, flat) for each in slices], rate)

    def _takes_muon(self, each: Slice) -> bool:
        return self._config.optimizer == "muon" and each.role == "matrix"

    def _adamw(self, slices: list[Slice], gradients: list[Tensor], rate: float) -> None:
        held = [(each, gradient) for each, gradient in zip(slices, gradients, strict=True) if len(gradient)]
        adamw(
            [each.values for each, _ in held],
            [gradient for _, gradient in held],
            [each.moments["exp_avg"] for each, _ in held],
            [each.moments["exp_avg_sq"] for each, _ in held],
            [],
            [gradient.new_full((), self.steps - 1) for _, gradient in held],
            fused=True,
            amsgrad=False,
            beta1=self._config.beta1,
            beta2=self._config.beta2,
            lr=rate,
            weight_decay=self._config.weight_decay,
            eps=1e-8,
            maximize=False,
        )

    def _muon(self, slices: list[Slice], gradients: list[Tensor], rate: float) -> None:
        """A matrix is orthogonalised whole, so the workers each collect a stack and send the result back."""
        rank, workers = dist.get_rank(), dist.get_world_size()
        momenta = [each.moments["exp_avg"] for each in slices]
        torch._foreach_lerp_(momenta, gradients, 1 - _MUON_MOMENTUM)
        torch._foreach_lerp_(gradients, momenta, _MUON_MOMENTUM)
        torch._foreach_mul_([each.values for each in slices], 1 - rate * self._config.weight_decay)
        groups = _alike([each.shape for each in slices], workers)
        for first in range(0, len(groups), workers):
            turn, stacks, held = groups[first : first + workers], [], []
            for owner, group in enumerate(turn):
                stacks.append(momenta[0].new_zeros(len(group), *slices[group[0]].shape))
                held.append([slices[at].of(whole) for at, whole in zip(group, stacks[owner], strict=True)])
                torch._foreach_copy_(held[owner], [gradients[at] for at in group])
                dist.reduce(stacks[owner], owner)
            if rank < len(turn):
                stacks[rank].copy_(orthogonalised(stacks[rank]))
            for owner, group in enumerate(turn):
                dist.broadcast(stacks[owner], owner)
                _, rows, columns = stacks[owner].shape
                size = rate * math.sqrt(max(1, rows / columns))
                torch._foreach_add_([slices[at].values for at in group], held[owner], alpha=-size)


def _alike(shapes: list[torch.Size], workers: int) -> list[list[int]]:
    """Groups of matrices of one shape. One at a time, small ones would leave a GPU waiting for each call."""
    groups = []
    for shape in dict.fromkeys(shapes):
        numbers = [number for number, each in enumerate(shapes) if each == shape]
        size = max(1, min(len(numbers), _STACKED_ELEMENTS // shape.numel()) // workers)
        groups += [numbers[first : first + size] for first in range(0, len(numbers), size)]
    return groups


def _gradient(each: Slice, flat: Any) -> Tensor:
    start = each.values.storage_offset() - flat.storage_offset() if len(each.values) else 0
    return flat.grad[start : start + len(each.values)]


def orthogonalised(stack: Tensor) -> Tensor:
    """Each matrix, with its singular values brought near 1. torch.optim.Muon does this in bf16 on any device,
    which is a hundred times slower than float32 on a CPU that lacks the instructions."""
    is_tall = stack.shape[1] > stack.shape[2]
    wide = (stack.mT if is_tall else stack).to(torch.bfloat16 if stack.is_cuda else torch.float32)
    wide = wide / wide.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)
    linear, cubic, quintic = _NEWTON_SCHULZ
    for _ in range(_ITERATIONS):
        gram = wide @ wide.mT
        wide = wide.baddbmm(gram.baddbmm(gram, gram, beta=cubic, alpha=quintic), wide, beta=linear)
    return wide.mT if is_tall else wide
