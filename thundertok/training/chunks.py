"""Distinct strings with their counts, and the hash that gives each one a single home."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pyarrow as pa

from thundertok.kernel.strings import Strings, frozen
from thundertok.training.counter import StringCounter
from thundertok.training.hashing import hash_strings

HASHES = 1 << 32  # Owners are chosen by the upper half of the hash.


def narrowed(numbers: np.ndarray) -> np.ndarray:
    """In the smallest type that holds them. None is negative."""
    return numbers.astype(np.min_scalar_type(numbers.max(initial=0)))


def offsets_of(sizes: np.ndarray) -> np.ndarray:
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, dtype=np.int64, out=offsets[1:])
    return offsets


class Counted(NamedTuple):
    """Strings, and how often each occurs. `of` and `part` give offsets that start at 0."""

    strings: Strings
    counts: np.ndarray

    @classmethod
    def of(cls, array: pa.Array, counts: np.ndarray) -> "Counted":
        return cls(Strings.from_arrow(array), frozen(counts)).part(0, len(counts))

    def stored(self) -> list[np.ndarray]:
        """Its arrays, in little room. A chunk of code is often shorter than its numbers would be."""
        return [self.strings.data, narrowed(np.diff(self.strings.offsets)), narrowed(self.counts)]

    @classmethod
    def from_stored(cls, data: np.ndarray, sizes: np.ndarray, counts: np.ndarray) -> "Counted":
        return cls(Strings.of(data, offsets_of(sizes)), frozen(counts.astype(np.int64)))

    def part(self, first: int, last: int) -> "Counted":
        data, offsets = self.strings
        strings = Strings.of(data[offsets[first] : offsets[last]], offsets[first : last + 1] - offsets[first])
        return Counted(strings, self.counts[first:last])

    def take(self, indices: np.ndarray) -> "Counted":
        return Counted.of(self.strings.to_arrow().take(indices), self.counts[indices])


class _Rows(Protocol):
    """Strings with any values beside them."""

    @property
    def strings(self) -> Strings: ...

    def part(self, first: int, last: int) -> Self: ...

    def take(self, indices: np.ndarray) -> Self: ...


Rows = TypeVar("Rows", bound=_Rows)


def concatenate(parts: Sequence[Counted]) -> Counted:
    arrays = [Strings.from_list([]).to_arrow(), *(part.strings.to_arrow() for part in parts)]
    return Counted.of(
        pa.concat_arrays(arrays), np.concatenate([np.empty(0, np.int64), *(p.counts for p in parts)])
    )


def merge(parts: Iterable[Counted]) -> Counted:
    """Each distinct string once, with the sum of its counts."""
    counter = StringCounter()
    for part in parts:
        counter.add(*part)
    return Counted(*counter.totals())


def even_bounds(start: int, end: int, parts: int) -> list[int]:
    return [start + (end - start) * part // parts for part in range(parts + 1)]


def _owner_hashes(counted: _Rows) -> np.ndarray:
    return (hash_strings(counted.strings).view(np.uint64) >> 32).astype(np.uint32)


def sort_by_hash(counted: Rows) -> tuple[Rows, np.ndarray]:
    """The strings in the order of their hashes, and those hashes."""
    hashes = _owner_hashes(counted)
    order = np.argsort(hashes)
    return counted.take(order), hashes[order]


def hash_range(counted: Rows, hashes: np.ndarray, start: int, end: int) -> Rows:
    """The part of a result of `sort_by_hash` whose hashes are from `start` to `end - 1`."""
    first = np.searchsorted(hashes, np.uint32(start)) if start < HASHES else len(hashes)
    last = np.searchsorted(hashes, np.uint32(end)) if end < HASHES else len(hashes)
    return counted.part(int(first), int(last))


def split_by_hash(counted: Rows, bounds: Sequence[int]) -> list[Rows]:
    """The strings whose hashes lie between each two bounds. They keep their order, which is cheap to copy."""
    ranges = np.searchsorted(bounds, _owner_hashes(counted), "right").astype(np.min_scalar_type(len(bounds)))
    ordered = counted.take(np.argsort(ranges, kind="stable"))
    ends = np.cumsum(np.bincount(ranges, minlength=len(bounds)))[: len(bounds)]
    return [ordered.part(first, last) for first, last in pairwise(ends.tolist())]
