"""Finds the candidates that are frequent in the whole corpus, without merging all the rare ones.

Every shard adds its counts into a *sketch*, a table of counters indexed by hash. Summed over the
shards, a counter is at least the global count of each candidate that falls on it. So a candidate whose
counter is below a threshold is certainly rarer than that. The counters that reach it make a *sieve*, a
bitmap. Another sketch, with another hash and of the survivors alone, makes a finer one. Whatever passes
all sieves is reported by every shard that has it, so its merged count is exact.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thundertok.kernel import inline, kernel
from thundertok.machine import at, prefetch, put
from thundertok.strings import Strings, frozen
from thundertok.training.chunks import Counted
from thundertok.training.hashing import MIXER, hash_bytes, mix
from thundertok.training.suffixes import unpack_run

SATURATED = (1 << 32) - 1
_BATCH = 512
_LOOK_AHEAD = 12
_HASH, _COUNT, _START, _LENGTH = range(4)


class Sieves(NamedTuple):
    bitmaps: np.ndarray  # One row for each sieve, one bit for each of the 2**bits counters.
    bits: int

    @classmethod
    def none(cls, bits: int) -> "Sieves":
        return cls(frozen(np.empty((0, 1 << bits - 3), np.uint8)), bits)

    def and_(self, passes: np.ndarray) -> "Sieves":
        return Sieves(frozen(np.vstack([self.bitmaps, np.packbits(passes, bitorder="little")])), self.bits)


@inline
def _counter(value: int, sieve: int, bits: int) -> int:
    return mix(value + sieve * MIXER) >> 64 - bits & (1 << bits) - 1


@kernel
def _next_batch(
    text: np.ndarray, runs: np.ndarray, index: int, sieves: Sieves, batch: np.ndarray
) -> tuple[int, int]:
    """Fill `batch` with candidates, from run `index` on, that pass. Returns their number and the next run.

    Working in batches keeps the table look-ups apart from the unpredictable branches, so that they overlap.
    """
    size = 0
    while index < len(runs) and size < _BATCH:
        prefetch(text, at(runs, min(index + _LOOK_AHEAD, len(runs) - 1)) >> 32)
        start, shortest, longest, count, index = unpack_run(runs, index)
        for length in range(shortest, longest + 1):
            put(batch, 4 * size + _HASH, hash_bytes(text, start, length))
            put(batch, 4 * size + _COUNT, count)
            put(batch, 4 * size + _START, start)
            put(batch, 4 * size + _LENGTH, length)
            size += 1

    for sieve in range(len(sieves.bitmaps)):
        for row in range(size):
            counter = _counter(at(batch, 4 * row + _HASH), sieve, sieves.bits)
            prefetch(sieves.bitmaps, (sieve << sieves.bits | counter) >> 3)
        kept = 0
        for row in range(size):
            counter = _counter(at(batch, 4 * row + _HASH), sieve, sieves.bits)
            for column in range(4):
                put(batch, 4 * kept + column, at(batch, 4 * row + column))
            kept += at(sieves.bitmaps, (sieve << sieves.bits | counter) >> 3) >> (counter & 7) & 1
        size = kept
    return size, index


@kernel
def add_to_sketch(text: np.ndarray, runs: np.ndarray, sieves: Sieves, sketch: np.ndarray) -> None:
    """Add the counts of the candidates that pass `sieves`."""
    batch = np.empty(4 * (_BATCH + 256), np.int64)
    index = len(runs) * 0  # A literal 0 would have `_next_batch` compiled twice.
    while index < len(runs):
        size, index = _next_batch(text, runs, index, sieves, batch)
        for row in range(size):
            counter = _counter(at(batch, 4 * row + _HASH), len(sieves.bitmaps), sieves.bits)
            prefetch(sketch, counter)
            put(batch, 4 * row + _HASH, counter)
        for row in range(size):
            counter = at(batch, 4 * row + _HASH)
            put(sketch, counter, min(at(sketch, counter) + at(batch, 4 * row + _COUNT), SATURATED))


@kernel
def _collect(
    text: np.ndarray, runs: np.ndarray, index: int, sieves: Sieves
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    batch = np.empty(4 * (_BATCH + 256), np.int64)
    room = 1 << 17
    data, offsets, counts = (
        np.empty(room * 128, np.uint8),
        np.empty(room + 1, np.int64),
        np.empty(room, np.int64),
    )
    offsets[0] = found = end = 0
    while index < len(runs) and found + _BATCH + 256 <= room:
        size, index = _next_batch(text, runs, index, sieves, batch)
        for row in range(size):
            start = at(batch, 4 * row + _START)
            for position in range(start, start + at(batch, 4 * row + _LENGTH)):
                put(data, end, at(text, position))
                end += 1
            counts[found], offsets[found + 1] = at(batch, 4 * row + _COUNT), end
            found += 1
    return data[:end], offsets[: found + 1], counts[:found], index


def survivors(text: np.ndarray, runs: np.ndarray, sieves: Sieves) -> Iterator[Counted]:
    """The candidates that pass, with their counts in this shard. A phrase may come twice."""
    index = 0
    while index < len(runs):
        data, offsets, counts, index = _collect(text, runs, index, sieves)
        yield Counted(Strings.of(data.copy(), offsets), frozen(counts))
