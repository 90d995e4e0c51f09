"""What the rounds keep of each chunk besides its lattice."""

from typing import NamedTuple

import numpy as np

from thundertok.training.chunks import narrowed
from thundertok.training.counter import StringCounter
from thundertok.training.origins import GROUP, SEEN, Chunks
from thundertok.training.samples import lots_of

WEIGHT_UNIT = 16  # Weights are whole sixteenths, so that every sum stays an integer.


class Labels(NamedTuple):
    """The arrays that the recipe has no use for are empty."""

    groups: np.ndarray  # Numbered as the driver lists them.
    copies: np.ndarray  # How often the chunk is seen in all groups together, where that is not its count.
    lots: np.ndarray  # For samples.

    @classmethod
    def of(cls, chunks: Chunks, group_ids: np.ndarray) -> "Labels":
        groups = np.empty(0, np.uint8)
        copies = seen = chunks.origins[:, SEEN]
        if len(group_ids):
            order = np.argsort(group_ids)
            groups = narrowed(order[np.searchsorted(group_ids[order], chunks.origins[:, GROUP])])
        if not seen.all():
            copies = seen[StringCounter().add(*chunks.counted)]
        copies = narrowed(copies[: len(copies) * (not np.array_equal(copies, chunks.counted.counts))])
        return cls(groups, copies, lots_of(chunks.strings))
