"""Distinct strings with their counts, and the hash that gives each one a single home."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.kernel import inline, kernel
from thundertok.machine import at, eight_bytes
from thundertok.strings import Strings, frozen
from thundertok.tokenizer.pretokenizer import chunks_of

HASHES = 1 << 32
MIXER = 0x2545F4914F6CDD1D


class Counted(NamedTuple):
    """Strings, whose offsets start at 0, and how often each occurs."""

    strings: Strings
    counts: np.ndarray

    @classmethod
    def of(cls, array: pa.Array, counts: np.ndarray) -> "Counted":
        return cls(Strings.from_arrow(array), frozen(counts)).part(0, len(counts))

    @property
    def nbytes(self) -> int:
        return self.strings.data.nbytes + 16 * len(self.counts)

    def part(self, first: int, last: int) -> "Counted":
        data, offsets = self.strings
        strings = Strings.of(data[offsets[first] : offsets[last]], offsets[first : last + 1] - offsets[first])
        return Counted(strings, self.counts[first:last])

    def take(self, indices: np.ndarray) -> "Counted":
        return Counted.of(self.strings.to_arrow().take(indices), self.counts[indices])


def concatenate(parts: Sequence[Counted]) -> Counted:
    arrays = [Strings.from_list([]).to_arrow(), *(part.strings.to_arrow() for part in parts)]
    return Counted.of(
        pa.concat_arrays(arrays), np.concatenate([np.empty(0, np.int64), *(p.counts for p in parts)])
    )


def _add_up(strings: Strings, counts: np.ndarray) -> Counted:
    encoded = pc.dictionary_encode(strings.to_arrow())
    totals = np.zeros(len(encoded.dictionary), np.int64)
    np.add.at(totals, encoded.indices.to_numpy(), counts)
    return Counted.of(encoded.dictionary, totals)


def merge(parts: Sequence[Counted]) -> Counted:
    """Each distinct string once, with the sum of its counts."""
    return _add_up(*concatenate(parts))


def count_chunks(documents: pa.Array, repeats: np.ndarray) -> Counted:
    """The distinct chunks of `documents`, where document i counts `repeats[i]` times."""
    if not repeats.all():
        documents, repeats = documents.filter(repeats > 0), repeats[repeats > 0]
    chunks, first_chunk = chunks_of(Strings.from_arrow(documents))
    return _add_up(chunks, np.repeat(repeats, np.diff(first_chunk)))


@inline
def mix(value: int) -> int:
    """Spreads every bit of `value` over the upper half. Arithmetic wraps at 64 bits."""
    return (value ^ value >> 32 & 0xFFFFFFFF) * MIXER


@kernel
def hash_strings(strings: Strings) -> np.ndarray:
    """A 32-bit hash of each string. Work folders store ranges of it, so it is part of their format."""
    data, offsets = strings
    hashes = np.empty(len(offsets) - 1, np.uint32)
    for index in range(len(hashes)):
        position, end = at(offsets, index), at(offsets, index + 1)
        value = end - position
        while position + 8 <= end:
            value = mix(value ^ eight_bytes(data, position))
            position += 8
        while position < end:
            value = (value ^ at(data, position)) * MIXER
            position += 1
        hashes[index] = mix(value) >> 32 & 0xFFFFFFFF
    return hashes


def even_bounds(start: int, end: int, parts: int) -> list[int]:
    return [start + (end - start) * part // parts for part in range(parts + 1)]


def sort_by_hash(counted: Counted) -> tuple[Counted, np.ndarray]:
    """The strings in the order of their hashes, and those hashes."""
    hashes = hash_strings(counted.strings)
    order = np.argsort(hashes)
    return counted.take(order), hashes[order]


def hash_range(counted: Counted, hashes: np.ndarray, start: int, end: int) -> Counted:
    """The part of a result of `sort_by_hash` whose hashes are from `start` to `end - 1`."""
    first = np.searchsorted(hashes, np.uint32(start)) if start < HASHES else len(hashes)
    last = np.searchsorted(hashes, np.uint32(end)) if end < HASHES else len(hashes)
    return counted.part(int(first), int(last))


def split_by_hash(counted: Counted, bounds: Sequence[int]) -> list[Counted]:
    ordered, hashes = sort_by_hash(counted)
    return [hash_range(ordered, hashes, start, end) for start, end in pairwise(bounds)]


def most_frequent(counted: Counted, wanted: int, least: int = 0) -> Counted:
    """The first `wanted` with a count of `least` or more, by falling count and then by bytes."""
    if 0 < wanted < len(counted.counts):
        least = max(least, int(np.partition(counted.counts, -wanted)[-wanted]))
    counted = counted.take(np.flatnonzero(counted.counts >= least))
    table = pa.table({"count": counted.counts, "string": counted.strings.to_arrow()})
    order = pc.sort_indices(table, [("count", "descending"), ("string", "ascending")])
    return counted.take(order.to_numpy()[:wanted])
