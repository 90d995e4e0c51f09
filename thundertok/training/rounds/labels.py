"""What the rounds keep of each chunk besides its lattice."""

from typing import NamedTuple

import numpy as np

from thundertok.training.chunks import narrowed
from thundertok.training.counter import StringCounter
from thundertok.training.origins import GROUP, PAGE, SEEN, SIZE_BITS, Chunks
from thundertok.training.rounds.places import as_keys, hash_lines
from thundertok.training.samples import lots_of

WEIGHT_UNIT = 16  # Weights are whole sixteenths, so that every sum stays an integer.


class Labels(NamedTuple):
    """What the rounds need of each chunk's origin. The arrays that the recipe has no use for are empty."""

    groups: np.ndarray  # Numbered as the driver lists them.
    copies: np.ndarray  # How often the chunk is seen in all groups together, where that is not its count.
    pages: np.ndarray
    lines: np.ndarray
    lots: np.ndarray  # For samples.

    @classmethod
    def of(cls, chunks: Chunks, group_ids: np.ndarray, long_page: int | None) -> "Labels":
        """Places are counted only with a `long_page`: the size class from which each line is a page."""
        groups = pages = lines = np.empty(0, np.int32)
        copies = seen = chunks.origins[:, SEEN].copy()
        if len(group_ids):
            order = np.argsort(group_ids)
            groups = narrowed(order[np.searchsorted(group_ids[order], chunks.origins[:, GROUP])])
        if not seen.all():
            copies = seen[StringCounter().add(*chunks.counted)]
        if long_page is not None:
            lines, pages = as_keys(hash_lines(chunks.strings)), chunks.origins[:, PAGE]
            pages = np.where(pages % (1 << SIZE_BITS) < long_page, as_keys(pages >> SIZE_BITS), lines)
        copies = narrowed(copies[: len(copies) * (not np.array_equal(copies, chunks.counted.counts))])
        return cls(groups, copies, pages, lines, lots_of(chunks.strings))
