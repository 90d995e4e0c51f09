"""The original with rows for the new tokens and LoRA on its matrices, and the plain model of those.

A new token starts as a share of its first part: the model then writes what it wrote before, in longer steps.
Its rows have a term of their own, and one that all new tokens share, which is linear in their parts' rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from thundertok.lm.config import ExtendConfig, LoopConfig
from thundertok.lm.models import StoredModel
from thundertok.lm.training.loss import chunked_loss

_OF_THE_LAST_PART = 0.5  # Of an input row. The other parts share the rest.
_OF_THE_SECOND_PART = 0.2  # In an output row: a hidden state also hints at the token after the next.
_WHITENING = 0.3  # The power of the variances. Full whitening, at 0.5, fits noise.
# Adam moves every weight alike, so a factor sets the pace at which a term is learned.
_PACE_OF_SHARED, _PACE_OF_BIAS = 0.4, 16.0
_UNSEEN = 0.5  # Added to each token's count.


class LowRank(nn.Module):
    """Stands in for a matrix of a layer."""

    def __init__(self, plain: Any, rank: int, generator: torch.Generator) -> None:
        super().__init__()
        outputs, inputs = plain.weight.T.shape if isinstance(plain, Conv1D) else plain.weight.shape
        down = torch.randn(rank, inputs, generator=generator) / math.sqrt(inputs)
        self.plain, self.down = plain, nn.Parameter(down.to(plain.weight.device))
        self.up = nn.Parameter(plain.weight.new_zeros(outputs, rank))

    def forward(self, states: Tensor) -> Tensor:
        flat = states.flatten(0, -2)
        return torch.addmm(self.plain(flat), flat @ self.down.T, self.up.T).unflatten(0, states.shape[:-1])

    def merged(self) -> nn.Module:
        change = self.up @ self.down
        self.plain.weight.add_(change.T if isinstance(self.plain, Conv1D) else change)
        return self.plain


class _Rows(nn.Module):
    """Stands in for a table, whose frozen `weight` gives way to trained rows at `ids`.

    `features` has the rows of some parts of each of those tokens, end to end.
    """

    ids: Tensor
    start: Tensor
    features: Tensor

    def __init__(
        self, weight: Tensor, ids: Tensor, start: Tensor, features: Tensor, **buffers: Tensor
    ) -> None:
        super().__init__()
        self.weight, self.own = (
            nn.Parameter(weight, requires_grad=False),
            nn.Parameter(torch.zeros_like(start)),
        )
        self.shared = nn.Parameter(start.new_zeros(features.shape[1], start.shape[1]))
        for name, buffer in (buffers | {"ids": ids, "start": start, "features": features}).items():
            self.register_buffer(name, buffer.to(weight.device), persistent=False)

    def whole(self, rows: Tensor) -> Tensor:
        return self.weight.index_copy(0, self.ids, rows.to(self.weight.dtype))

    def _learned(self) -> Tensor:
        return self.own.float() + _PACE_OF_SHARED * (self.features.to(self.shared) @ self.shared).float()


class InputRows(_Rows):
    spread: Tensor

    def rows(self) -> Tensor:
        return self.start + self.spread * self._learned()

    def forward(self, ids: Tensor) -> Tensor:
        new = ids - self.ids[0]
        rows = nn.functional.embedding(new.clamp(min=0), self.rows()).to(self.weight.dtype)
        return torch.where((new >= 0)[..., None], rows, nn.functional.embedding(ids, self.weight))


class OutputRows(_Rows):
    """A few directions hold most of a hidden state, so the rows learn in coordinates that even them out.
    Llama has no bias, but a row can hold one along `constant`, the direction in which every state is about 1.
    """

    whitening: Tensor
    constant: Tensor

    def __init__(self, bias: Tensor | None, *tensors: Tensor, **buffers: Tensor) -> None:
        super().__init__(*tensors, **buffers)
        self.shift = nn.Parameter(self.start.new_zeros(len(self.start), 1))
        self.bias = None if bias is None else nn.Parameter(bias, requires_grad=False)

    def rows(self) -> Tensor:
        whitened = self._learned().to(self.own) @ self.whitening.to(self.own)
        return self.start + whitened + _PACE_OF_BIAS * self.shift.float() * self.constant

    def forward(self, hidden: Tensor, targets: Tensor | None = None, chunk: int = 0) -> Tensor:
        """The logits, or with `targets` the loss: ZeRO 3 has the weights only while this runs."""
        weight = self.whole((rows := self.rows()).detach())
        if targets is None:
            return nn.functional.linear(hidden, weight, self.bias)
        return chunked_loss(hidden, weight, self.bias, targets, chunk, (self.ids, rows))


class CrossEntropyOfRows(nn.Module):
    """The loop's usual loss, with a gradient for the trained rows of the head alone."""

    def __init__(self, model: Any, config: LoopConfig) -> None:
        super().__init__()
        self.body, self.head, self._chunk = model.base_model, model.get_output_embeddings(), config.loss_chunk

    def forward(self, inputs: Tensor, targets: Tensor) -> Tensor:
        return self.head(self.body(input_ids=inputs, use_cache=False).last_hidden_state, targets, self._chunk)


@dataclass(frozen=True)
class Extended:
    """The new tokens have the ids from `first` on. `counts` has how often training sees each id, and `mean`
    and `square` are the moments of the original's last hidden state."""

    source: StoredModel
    first: int
    parts: Sequence[list[int]]
    counts: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    config: ExtendConfig

    def build(self) -> Any:
        return self._refit(self.source.build())

    def outline(self) -> Any:
        return self._refit(self.source.outline())

    def plain(self, model: Any) -> Any:
        """The ordinary model with the same logits, in the type that the original is stored in."""
        for parent in list(model.modules()):
            for name, child in list(parent.named_children()):
                if isinstance(child, LowRank):
                    setattr(parent, name, child.merged())
        inputs, outputs = model.get_input_embeddings(), model.get_output_embeddings()
        table = nn.Embedding.from_pretrained(inputs.whole(inputs.rows()))
        head = nn.Linear(table.embedding_dim, table.num_embeddings, bias=False, device="meta")
        head.weight, head.bias = nn.Parameter(outputs.whole(outputs.rows())), outputs.bias
        model.set_input_embeddings(table)
        model.set_output_embeddings(head)
        return model.to(self.source.config.dtype or torch.float32)

    def _refit(self, model: Any) -> Any:
        model.requires_grad_(False)
        table, head = model.get_input_embeddings().weight, model.get_output_embeddings()
        generator = torch.Generator().manual_seed(self.config.seed)
        for parent in list(model.base_model.modules()):
            for name, child in list(parent.named_children()):
                if isinstance(child, nn.Linear | Conv1D):
                    setattr(parent, name, LowRank(child, self.config.rank, generator))
        model.set_input_embeddings(self._inputs(table))
        model.set_output_embeddings(self._outputs(head.weight, head.bias))
        model.config.vocab_size = len(model.get_input_embeddings().weight)
        model.config.tie_word_embeddings = False  # A new token's rows come from its two ends.
        return model

    def _inputs(self, table: Tensor) -> InputRows:
        last, others = self._rows_of(table, -1), [table[parts[:-1] or parts].mean(0) for parts in self.parts]
        start = torch.stack(others).lerp(last, _OF_THE_LAST_PART)
        features, spread = self._features(table, (0, -2, -1)), (table - table.mean(0)).std()
        return InputRows(self._grown(table), self._new_ids(), start, features, spread=spread)

    def _outputs(self, table: Tensor, bias: Tensor | None) -> OutputRows:
        """An old token that new ones start with gives up their share, so its row is trained too."""
        firsts = torch.tensor([parts[0] for parts in self.parts])
        starters, groups = firsts.unique(return_inverse=True)
        ids, groups = torch.cat([starters, self._new_ids()]), torch.cat([torch.arange(len(starters)), groups])
        counts = torch.tensor(self.counts)[ids] + _UNSEEN
        shares = counts / torch.bincount(groups, counts)[groups]
        whitening, constant = (each.to(table.device) for each in self._coordinates())
        start = table[starters[groups]] + shares.log().to(table)[:, None] * constant
        second = self._rows_of(table, 1) - table.mean(0)
        second -= (second @ torch.tensor(self.mean).to(table))[
            :, None
        ] * constant  # The shares stay as they are.
        start[len(starters) :] += _OF_THE_SECOND_PART * second
        features = nn.functional.pad(self._features(table, (0, 1)), (0, 0, len(starters), 0))
        if bias is not None:
            bias = torch.cat([bias[: self.first], bias[firsts], bias[self.first + len(firsts) :]])
        return OutputRows(
            bias, self._grown(table), ids, start, features, whitening=whitening, constant=constant
        )

    def _coordinates(self) -> tuple[Tensor, Tensor]:
        variances, axes = torch.linalg.eigh(torch.tensor(self.square).double())
        variances, floor = variances.clamp(min=0), variances.mean() * 1e-6
        constant = axes @ (
            axes.T @ torch.tensor(self.mean).double() / (variances + 1e-3 * variances.median() + floor)
        )
        scales = (variances + 0.1 * variances.median() + floor) ** -_WHITENING
        scales /= (scales**2 * variances).mean().sqrt()
        return (axes * scales @ axes.T).float(), constant.float()

    def _new_ids(self) -> Tensor:
        return self.first + torch.arange(len(self.parts))

    def _rows_of(self, table: Tensor, place: int) -> Tensor:
        """Of each new token's part at that place, or its only part."""
        return table[[parts[place % len(parts)] for parts in self.parts]]

    def _features(self, table: Tensor, places: Sequence[int]) -> Tensor:
        centred = (self._rows_of(table, place) - table.mean(0) for place in places)
        return torch.cat([nn.functional.normalize(rows) for rows in centred], 1)

    def _grown(self, table: Tensor) -> Tensor:
        """A model may have rows to spare, which the new tokens take."""
        return nn.functional.pad(table, (0, 0, 0, max(0, self.first + len(self.parts) - len(table))))
