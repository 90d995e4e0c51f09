"""What the loop asks of a loss, and cross-entropy that holds the logits of a few positions at a time."""

import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from thundertok.lm.config import LoopConfig
from thundertok.lm.data.batches import IGNORED
from thundertok.lm.training.composed import ComposedHead, folded
from thundertok.lm.training.first_words import FirstWords, Siblings

# From a model to a module that shares its weights. That takes a batch's inputs and targets, and gives the
# loss summed over the targets. In evaluation mode it gives their cross-entropy, so that runs compare.
Loss = Callable[[Any, LoopConfig], nn.Module]

_ROWS = 4096


def chunked_loss(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    targets: Tensor,
    chunk: int,
    trained: tuple[Tensor, Tensor] | None = None,
    compiled: bool = False,
    first_words: FirstWords | None = None,
) -> Tensor:
    """The sum of -log p(target) over the positions that have a target, in float32.

    `trained` is some ids, and a tensor that `weight` has copied as their rows. That then gets the gradient.
    With `first_words` the value is the same, and the gradient is that of both losses.
    """
    learned, (ids, rows) = targets != IGNORED, trained or (slice(None), weight)
    softmax = (_compiled_softmax() if compiled else _softmax) if torch.is_grad_enabled() else None
    targets = targets[learned]
    siblings = first_words and first_words.siblings(targets, chunk)
    return _ChunkedLoss.apply(
        hidden[learned], rows, bias, weight.detach(), ids, targets, chunk, softmax, siblings
    )


def _softmax(logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The targets' log-probabilities in float32, and all probabilities. Compiled, it stores no more."""
    log_p = logits.log_softmax(-1, dtype=torch.float32)
    return log_p.gather(1, targets), log_p.exp_().to(logits.dtype)


@cache
def _compiled_softmax() -> Any:
    warnings.filterwarnings("ignore", r"\s*Online softmax is disabled")  # It is, for a short last chunk.
    return torch.compile(_softmax)


def add_product(total: Tensor, left: Tensor, right: Tensor) -> None:
    """Add `left @ right` to the float32 `total`, without a temporary of its size."""
    if left.dtype == total.dtype:
        total.addmm_(left, right)
    elif total.device.type != "cpu":
        torch.addmm(total, left, right, out_dtype=total.dtype, out=total)
    else:  # A CPU has no product of bf16 into float32.
        for rows, factor in zip(total.split(_ROWS), left.split(_ROWS), strict=True):
            rows += factor @ right


class _ChunkedLoss(torch.autograd.Function):
    """The gradients are worked out on the way forward, so that no logit is kept or computed twice."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        rows: Tensor,
        bias: Any,
        weight: Tensor,
        ids: Any,
        targets: Tensor,
        chunk: int,
        softmax: Any,
        siblings: Iterator[Siblings] | None,
    ) -> Tensor:
        """Without a `softmax`, it gives the loss alone."""
        ctx.gradients = of_hidden, of_rows, of_bias = [
            torch.zeros_like(tensor, dtype=torch.float32) if softmax and needed else None
            for tensor, needed in zip((hidden, rows, bias), ctx.needs_input_grad, strict=False)
        ]
        ctx.dtype = hidden.dtype
        total = torch.zeros((), dtype=torch.float32, device=hidden.device)
        for start in range(0, len(hidden), chunk):
            states, wanted = hidden[start : start + chunk], targets[start : start + chunk, None]
            if not softmax:
                log_p = nn.functional.linear(states, weight, bias).log_softmax(-1, dtype=torch.float32)
                total -= log_p.gather(1, wanted).sum()
                continue
            of_target, of_logits = softmax(nn.functional.linear(states, weight, bias), wanted)
            total -= of_target.sum()
            if siblings:
                further = (places := next(siblings)).gradient(of_logits)
            of_logits.scatter_(1, wanted, of_target.expm1().to(hidden.dtype))
            if siblings:
                of_logits[places.rows, places.ids] += further
            if of_hidden is not None:
                of_hidden[start : start + chunk] = of_logits @ weight
            if of_rows is not None:
                add_product(of_rows, of_logits[:, ids].T, states)
            if of_bias is not None:
                of_bias += of_logits.sum(0, dtype=torch.float32)
        return total

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        gradients = [None if found is None else found.mul_(scale).to(ctx.dtype) for found in ctx.gradients]
        del ctx.gradients  # They were scaled in place, so a second pass must fail.
        return *gradients, None, None, None, None, None, None


class _Head(nn.Module):
    """A module of its own, as ZeRO 3 gathers a weight only while the module that holds it runs."""

    def __init__(self, head: Any, config: LoopConfig, first_words: np.ndarray | None) -> None:
        super().__init__()
        self.first_words = None if first_words is None else FirstWords(first_words)
        self.weight, self.bias, self._config = head.weight, head.bias, config
        self.parts = head.parts if isinstance(head, ComposedHead) else None
        self.register_buffer("part_ids", getattr(head, "part_ids", None), persistent=False)

    def forward(self, hidden: Tensor, targets: Tensor) -> Tensor:
        weight = self.weight if self.parts is None else folded(self)
        chunk, compiled = self._config.loss_chunk, self._config.compile
        return chunked_loss(hidden, weight, self.bias, targets, chunk, None, compiled, self.first_words)


class CrossEntropy(nn.Module):
    """A causal model of `transformers` as a function from a batch to its loss. They share their weights."""

    def __init__(self, model: Any, config: LoopConfig, first_words: np.ndarray | None = None) -> None:
        super().__init__()
        self.body, self.head = model.base_model, _Head(model.get_output_embeddings(), config, first_words)

    def forward(self, inputs: Tensor, targets: Tensor) -> Tensor:
        return self.head(self.body(input_ids=inputs, use_cache=False).last_hidden_state, targets)
