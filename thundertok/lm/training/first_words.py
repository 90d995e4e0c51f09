"""A second loss, on the summed probability of all tokens that begin with the same word as the target.

So " of the" gets some credit where " of a" was right. The true probabilities of the tokens minimise this loss
too, so it needs no schedule, and a model is sound at any step.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

SHARE = 0.3  # Of the whole loss.


class Siblings(NamedTuple):
    """The places in a chunk's logits of the tokens that begin like their row's target, and of that itself."""

    rows: Tensor
    ids: Tensor
    is_target: Tensor

    def gradient(self, probabilities: Tensor) -> Tensor:
        """What the second loss adds to the gradient of cross-entropy there. Elsewhere it adds nothing."""
        own = probabilities[self.rows, self.ids].float()
        sums = own.new_zeros(len(probabilities)).index_add_(0, self.rows, own)
        shares = own / sums.clamp(min=torch.finfo(own.dtype).tiny)[self.rows]
        return (SHARE * (self.is_target.float() - shares)).to(probabilities.dtype)


class FirstWords(nn.Module):
    ids: Tensor  # Sorted by their first words.
    starts: Tensor  # For each token, where its siblings are in `ids`, and how many.
    counts: Tensor

    def __init__(self, words: np.ndarray) -> None:
        """`words` numbers the first word of each token. It is 0 where no other token begins so."""
        super().__init__()
        counts = np.bincount(words)
        tables = {
            "ids": np.argsort(words, kind="stable"),
            "starts": (np.cumsum(counts) - counts)[words],
            "counts": np.where(words, counts[words], 0),
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.from_numpy(table), persistent=False)

    def siblings(self, targets: Tensor, chunk: int) -> Iterator[Siblings]:
        """Of each chunk. All their sizes are read at once, since a read waits for a GPU."""
        chunks = targets.split(chunk)
        sizes = torch.stack([each.sum() for each in self.counts[targets].split(chunk)]).tolist()
        for wanted, size in zip(chunks, sizes, strict=True):
            counts = self.counts[wanted]
            rows = torch.repeat_interleave(counts, output_size=size)
            shifts = self.starts[wanted] - (counts.cumsum(0) - counts)
            ids = self.ids[torch.arange(size, device=rows.device) + shifts[rows]]
            yield Siblings(rows, ids, ids == wanted[rows])
