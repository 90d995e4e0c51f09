"""Finds the candidates that are frequent in the whole corpus, without merging all the rare ones.

Every shard adds its counts into a *sketch*, a table of counters indexed by hash. Summed over the
shards, a counter is at least the global count of each candidate that falls on it. So a candidate whose
counter is below a threshold is certainly rarer than that. The counters that reach it make a *sieve*, a
bitmap. Another sketch, with another hash and of the survivors alone, makes a finer one. Whatever passes
all sieves is reported by every shard that has it, so its merged count is exact.
"""

from typing import NamedTuple

import numpy as np

from thundertok.kernel import inline, kernel
from thundertok.machine import at, prefetch, put
from thundertok.strings import frozen
from thundertok.training.hashing import MIXER, Spans, StringCounter, hash_bytes, mix
from thundertok.training.suffixes import unpack_run

SATURATED = (1 << 32) - 1
_BATCH = 512
_BATCH_ROOM = _BATCH + 256  # The last run of a batch is taken whole.
_LOOK_AHEAD = 12
_HASH, _COUNT, _START, _END = range(4)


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
            put(batch, 4 * size + _END, start + length)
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
    batch = np.empty(4 * _BATCH_ROOM, np.int64)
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
    text: np.ndarray, runs: np.ndarray, index: int, sieves: Sieves, found: np.ndarray
) -> tuple[int, int]:
    """Like `_next_batch`, but it goes on until `found`, which has a row for each column, is nearly full."""
    batch, room, total = np.empty(4 * _BATCH_ROOM, np.int64), found.shape[1], 0
    while index < len(runs) and total + _BATCH_ROOM <= room:
        size, index = _next_batch(text, runs, index, sieves, batch)
        for row in range(size):
            for column in range(4):
                put(found, column * room + total + row, at(batch, 4 * row + column))
        total += size
    return total, index


def add_survivors(text: np.ndarray, runs: np.ndarray, sieves: Sieves, counter: StringCounter) -> None:
    """Add the counts of the candidates that pass `sieves`."""
    found, index = np.empty((4, 1 << 16), np.int64), 0
    while index < len(runs):
        size, index = _collect(text, runs, index, sieves, found)
        hashes, counts, starts, ends = found[:, :size]
        counter.add_spans(Spans(text, starts, ends, hashes), counts)
