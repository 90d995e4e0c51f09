"""The samples of the chunks that `shortcuts` lets a stage read in place of all.

A chunk's hash decides, so a sample does not depend on how the work is divided. A chunk is the likelier to be
taken the more often it occurs, and then counts for those that were left out. The sums are thus right on
average, and a frequent chunk adds no noise.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from thundertok.kernel.strings import Strings
from thundertok.training.hashing import hash_strings

WHOLE = 1 << 16  # A rate is so many of this.
GRAINS, _SPREAD = 6, 2  # What a chunk counts in the sample for the seeds, give or take.
_LEAST_OF_A_GROUP = 200_000  # Bytes.


def lots_of(chunks: Strings) -> np.ndarray:
    """A number below WHOLE for each, from other bits of the hash than those that choose its shard."""
    return (hash_strings(chunks) >> 16).astype(np.uint16)


def rate_for(wanted_bytes: float, text_bytes: int, least: float = 0) -> int:
    """`least` is a share of the text, so that more text is never of no use."""
    return max(int(WHOLE * min(max(wanted_bytes / max(text_bytes, 1), least), 1)), 1)


def thinned(counts: np.ndarray, lots: np.ndarray, rate: int) -> np.ndarray:
    """That share of each count, rounded up or down by lot, and then in GRAINS.

    Seeds of equal counts are taken in the order of their bytes, which would put Latin letters before all
    others. So each chunk gets a few grains more or less, and few counts are equal.
    """
    taken = (counts * rate + lots) // WHOLE
    return (GRAINS * taken + lots % (2 * _SPREAD + 1) - _SPREAD) * (taken > 0)


def most_thinned(count: int, rate: int) -> int:
    return GRAINS * -(-count * rate // WHOLE) + _SPREAD


def whole(counts: np.ndarray) -> np.ndarray:
    """Sums of integers do not depend on their order."""
    return counts if counts.dtype == np.int64 else np.rint(counts).astype(np.int64)


class ChunkSample(NamedTuple):
    rates: np.ndarray  # One for each group, or one for all.
    turn: int  # Each turn takes the chunks after those of the last.

    @classmethod
    def of(
        cls, rate: int, turn: int, groups: Mapping[str, int], favoured: Mapping[str, int]
    ) -> "ChunkSample":
        """`groups` has their bytes. The tokens of a small group are rare, so more of it is taken."""
        rates = [
            max(rate * favoured.get(name, 1), rate_for(_LEAST_OF_A_GROUP, size))
            for name, size in groups.items()
        ]
        return cls(np.minimum(rates or [rate], WHOLE), turn)

    def draw(self, counts: np.ndarray, lots: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chunks that are taken, and for how many each counts."""
        chances = np.minimum(counts * self.rates[groups if len(groups) else 0], WHOLE)
        taken = np.flatnonzero((lots + self.turn * chances) % WHOLE < chances)
        return taken, WHOLE / chances[taken]
