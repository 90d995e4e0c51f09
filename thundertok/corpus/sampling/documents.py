"""Seeded samples and weights that depend on nothing but the documents' content.

Each document has a priority in [0, 1), a hash of its text. A sample is the documents up to a cutoff, which
a survey finds in a first pass. Copies of one text share their priority, and so are all in or all out.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pyarrow as pa

from thundertok.corpus.reading.batches import lengths
from thundertok.corpus.reading.hashing import hash_texts
from thundertok.corpus.reading.piece import Piece, Tally
from thundertok.errors import ThunderTokError

_EXACT_DOCUMENTS = 1 << 22
# A bucket of the histogram is a float's exponent and 14 bits of its mantissa: 0.006% of its own priority.
_BUCKET_SHIFT = 52 - 14
_BUCKETS = 32 << 14
_FIRST_BUCKET = (1023 - 32) << 14
_WEIGHT_SALT = 0x5851F42D4C957F2D


@dataclass(frozen=True)
class Sample:
    """How much of a corpus to take, before weights. With neither amount, all of it."""

    documents: int | None = None
    bytes: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.documents is not None and self.bytes is not None:
            raise ThunderTokError("a sample has one size. Pass --sample-documents or --sample-bytes.")
        if self.amount is not None and (not isinstance(self.amount, Integral) or self.amount < 1):
            raise ThunderTokError(f"the size of a sample is a whole number above 0, not {self.amount!r}.")

    @property
    def amount(self) -> int | None:
        return self.bytes if self.documents is None else self.documents


@dataclass(frozen=True)
class Selection:
    """The documents whose priority is at most `cutoff`."""

    seed: int = 0
    cutoff: float = 1.0
    most_weight: float = math.inf

    def repeats(self, batch: pa.LargeStringArray, weight: float = 1.0) -> np.ndarray:
        """How often each document counts. A weight of 2.5 is twice, and thrice for a seeded half."""
        whole, fraction = divmod(min(weight, self.most_weight), 1)
        repeats = np.full(len(batch), int(whole), np.int64)
        if fraction:
            repeats += _priorities(batch, self.seed ^ _WEIGHT_SALT) < fraction
        if self.cutoff < 1:
            repeats *= _priorities(batch, self.seed) <= self.cutoff
        return repeats


@dataclass(frozen=True, eq=False)
class Survey:
    """The lowest distinct `priorities` with the `amounts` they stand for, and a histogram of all.

    Both merge to the same result in any order. The histogram answers where the list is too short to.
    """

    sample: Sample
    priorities: np.ndarray
    amounts: np.ndarray
    histogram: np.ndarray

    def __add__(self, other: "Survey") -> "Survey":
        lowest = _lowest([self.priorities, other.priorities], [self.amounts, other.amounts], self.sample)
        return Survey(self.sample, *lowest, self.histogram + other.histogram)

    def selection(self) -> Selection:
        """The fewest documents, in order of priority, that reach the size of the sample."""
        wanted = self.sample.amount
        if wanted is None or wanted >= int(self.histogram.sum()):
            return Selection(self.sample.seed)
        if self.amounts.sum() >= wanted:
            return Selection(self.sample.seed, float(self.priorities[-1]))
        bucket = int(np.searchsorted(np.cumsum(self.histogram), wanted))
        highest = np.int64(((_FIRST_BUCKET + bucket + 1) << _BUCKET_SHIFT) - 1).view(np.float64)
        return Selection(self.sample.seed, float(highest))


def survey(pieces: Iterable[Piece], sample: Sample) -> Survey:
    """Read `pieces` once, unless `sample` takes everything. The surveys of all workers add up."""
    priorities, amounts = [np.empty(0)], [np.empty(0, np.int64)]
    if sample.amount is None:
        return Survey(sample, priorities[0], amounts[0], np.empty(0, np.int64))
    histogram = np.zeros(_BUCKETS, np.int64)
    bound, waiting = 1.0, 0
    for piece in pieces:
        for batch in piece.read(Tally()):
            priority = _priorities(batch, sample.seed)
            amount = np.ones(len(batch), np.int64) if sample.bytes is None else lengths(batch)
            buckets = np.maximum((priority.view(np.int64) >> _BUCKET_SHIFT) - _FIRST_BUCKET, 0)
            np.add.at(histogram, buckets, amount)
            if (near := priority <= bound).any():
                priorities.append(priority[near])
                amounts.append(amount[near])
                waiting += len(priorities[-1])
            if waiting > max(1 << 16, len(priorities[0]) // 2):
                kept, totals = _lowest(priorities, amounts, sample)
                priorities, amounts, waiting = [kept], [totals], 0
                if len(kept) == _EXACT_DOCUMENTS or int(totals.sum()) >= sample.amount:
                    bound = kept[-1]
    return Survey(sample, *_lowest(priorities, amounts, sample), histogram)


def _lowest(
    priorities: list[np.ndarray], amounts: list[np.ndarray], sample: Sample
) -> tuple[np.ndarray, np.ndarray]:
    priority, amount = np.concatenate(priorities), np.concatenate(amounts)
    if not len(priority) or sample.amount is None:
        return priority, amount
    order = np.argsort(priority, kind="stable")
    priority = priority[order]
    firsts = np.flatnonzero(np.diff(priority, prepend=-1.0))
    totals = np.add.reduceat(amount[order], firsts)
    count = min(int(np.searchsorted(np.cumsum(totals), sample.amount)) + 1, _EXACT_DOCUMENTS)
    return priority[firsts[:count]], totals[:count].copy()


def _priorities(batch: pa.LargeStringArray, seed: int) -> np.ndarray:
    return (hash_texts(batch, seed) >> np.uint64(11)) * 2.0**-53
