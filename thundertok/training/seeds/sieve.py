"""Finds the candidates that are frequent in the whole corpus, without merging all the rare ones.

Every shard adds its counts into a *sketch*, a table of counters indexed by hash. Summed over the
shards, a counter is at least the global count of each candidate that falls on it. So a candidate whose
counter is below a threshold is certainly rarer than that. The counters that reach it make a *sieve*, a
bitmap. Another sketch, with another hash and of the survivors alone, makes a finer one. Whatever is as
frequent as the thresholds passes in every shard that has it, so its merged count is exact.

No candidate is more frequent than its prefix, so a run is followed only up to its first failure. A rare
candidate may thus pass in some runs alone, and come out rarer still.

Text without spaces has a candidate of every length at every position, enough to fill any sketch. So a
sieve has a *limit*, and knows a candidate of that many bytes or more only by its *stem*, its first `limit`
bytes. A stem is at least as frequent as what starts with it, and one look-up settles a whole run.
"""

from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, inline, kernel, prefetch, put
from thundertok.kernel.intrinsics import count_bits, trailing_zeros
from thundertok.kernel.strings import frozen
from thundertok.tokenizer.viterbi import MAX_LENGTH
from thundertok.training.counter import Spans
from thundertok.training.hashing import MIXER, quick_hash
from thundertok.training.seeds.texts import END, LENGTHS, OCCURRENCES, SHORTEST, START, WINDOW

SATURATED = (1 << 32) - 1  # A wide counter stops here.
NO_LIMIT = MAX_LENGTH + 1
BEYOND_ALL = bytes([END])  # Sorts after every candidate.
CENSUS_STRIDE = 61
SAMPLED = 256  # One candidate in this many is also counted in the sketch's sample,
_SAMPLE_SHIFT = 4  # whose table is a sixteenth of the size, and so sixteen times less crowded.
_NEXT_MIXER = 0x61C8864680B583EA  # Even, so that each sieve has an odd multiplier of its own.
_BATCH = 4096
_BATCH_ROOM = _BATCH + WINDOW + 1  # The last run of a batch is taken whole.
_OPEN_RUNS = 512
_LOOK_AHEAD = 96
# The rows of the candidates that are found, and those of the scratch space for the open runs.
_HASH, _COUNT, _START, _END = range(4)
_RUN, _LEFT, _NEXT_HASH, _COUNTER, _OPEN = (row * (_OPEN_RUNS + 8) for row in range(5))
_SCRATCH = _OPEN + _OPEN_RUNS


class Sieves(NamedTuple):
    """A candidate passes if it sorts after `after` and not after `last`, and has its bit in every bitmap."""

    bitmaps: np.ndarray  # One row for each sieve, one bit for each of the 2**bits counters.
    limits: np.ndarray  # They never fall.
    bits: int
    after: np.ndarray
    last: np.ndarray

    @classmethod
    def none(cls, bits: int, after: bytes = b"") -> "Sieves":
        bitmaps, limits = frozen(np.empty((0, 1 << bits - 3), np.uint8)), frozen(np.empty(0, np.int64))
        return cls(bitmaps, limits, bits, _as_array(after), _as_array(BEYOND_ALL))

    def and_(self, passes: np.ndarray, limit: int) -> "Sieves":
        bitmaps = np.vstack([self.bitmaps, np.packbits(passes, bitorder="little")])
        return self._replace(bitmaps=frozen(bitmaps), limits=frozen(np.append(self.limits, limit)))

    def between(self, after: bytes, last: bytes) -> "Sieves":
        return self._replace(after=_as_array(after), last=_as_array(last))


def _as_array(string: bytes) -> np.ndarray:
    return frozen(np.frombuffer(string, np.uint8))


def new_sketch(bits: int, highest: int) -> np.ndarray:
    """2**bits counters that go up to `highest`, and then those of the sample."""
    return np.zeros((1 << bits) + (1 << bits - _SAMPLE_SHIFT), np.min_scalar_type(highest))


@inline
def _counter(value: int, sieve: int, bits: int) -> int:
    return value * (MIXER + sieve * _NEXT_MIXER) >> 64 - bits & (1 << bits) - 1


@inline
def _longest_up_to(text: np.ndarray, start: int, bound: np.ndarray) -> int:
    """The greatest length at which the string from `start` does not sort after `bound`."""
    for length in range(len(bound)):
        if at(text, start + length) != at(bound, length):
            return MAX_LENGTH if at(text, start + length) < at(bound, length) else length
    return len(bound)


@inline
def _lowest(count: int) -> int:
    """A mask of that many bits, as far as a window goes."""
    return (1 << min(max(count, 0), WINDOW)) - 1


@inline
def _open_runs(
    text: np.ndarray, runs: np.ndarray, index: int, sieves: Sieves, limit: int, scratch: np.ndarray
) -> tuple[int, int]:
    """Take runs from `index` on, with the lengths that the bounds allow. Returns how many, and the next."""
    opened = most = 0
    while index < len(runs) and most < _BATCH and opened < _OPEN_RUNS:
        shortest, lengths = at(runs, 4 * index + SHORTEST), at(runs, 4 * index + LENGTHS)
        start = at(runs, 4 * index + START)
        prefetch(text, start)
        if len(sieves.after) > 0 or at(sieves.last, 0) != END:
            lengths &= ~_lowest(_longest_up_to(text, start, sieves.after) + 1 - shortest)
            lengths &= _lowest(_longest_up_to(text, start, sieves.last) + 1 - shortest)
        if limit < NO_LIMIT:  # One length stands for all that have the stem.
            beyond = lengths & ~_lowest(limit - shortest)
            lengths ^= beyond & beyond - 1
        put(scratch, _RUN + opened, 4 * index)
        put(scratch, _LEFT + opened, lengths)
        put(scratch, _OPEN + opened, opened)
        index, opened, most = index + 1, opened + (lengths != 0), most + count_bits(lengths)
    return opened, index


@inline
def _next_length(runs: np.ndarray, scratch: np.ndarray, slot: int, limit: int) -> int:
    shortest = at(runs, at(scratch, _RUN + slot) + SHORTEST)
    return min(shortest + trailing_zeros(at(scratch, _LEFT + slot)), limit)


@inline
def _hash_next(text: np.ndarray, runs: np.ndarray, scratch: np.ndarray, opened: int, limit: int) -> None:
    for turn in range(opened):
        slot = at(scratch, _OPEN + turn)
        start = at(runs, at(scratch, _RUN + slot) + START)
        put(scratch, _NEXT_HASH + slot, quick_hash(text, start, _next_length(runs, scratch, slot, limit)))


@inline
def _close_failing(sieves: Sieves, sieve: int, scratch: np.ndarray, opened: int) -> int:
    """Returns how many runs stay open."""
    for turn in range(opened):
        value = at(scratch, _NEXT_HASH + at(scratch, _OPEN + turn))
        bit = sieve << sieves.bits | _counter(value, sieve, sieves.bits)
        prefetch(sieves.bitmaps, bit >> 3)
        put(scratch, _COUNTER + turn, bit)
    kept = 0
    for turn in range(opened):
        bit = at(scratch, _COUNTER + turn)
        put(scratch, _OPEN + kept, at(scratch, _OPEN + turn))
        kept += at(sieves.bitmaps, bit >> 3) >> (bit & 7) & 1
    return kept


@kernel
def _collect(
    text: np.ndarray, runs: np.ndarray, index: int, sieves: Sieves, limit: int, found: np.ndarray
) -> tuple[int, int]:
    """Fill `found` with the candidates that pass, from run `index` on. Returns how many, and the next run.

    Those of `limit` bytes or more are listed as their stem. Many runs are open at once and advance in
    turns, so that no branch depends on a look-up, and the look-ups overlap.
    """
    scratch, room, size = np.empty(_SCRATCH, np.int64), found.shape[1], 0
    while index < len(runs) and size + _BATCH_ROOM <= room:
        opened, index = _open_runs(text, runs, index, sieves, limit, scratch)
        while opened:
            hashed = 0
            for sieve in range(len(sieves.limits) + 1):
                stem = at(sieves.limits, sieve) if sieve < len(sieves.limits) else limit
                if stem != hashed:
                    _hash_next(text, runs, scratch, opened, stem)
                    hashed = stem
                if sieve < len(sieves.limits):
                    opened = _close_failing(sieves, sieve, scratch, opened)
            kept = 0
            for turn in range(opened):
                slot = at(scratch, _OPEN + turn)
                run, left = at(scratch, _RUN + slot), at(scratch, _LEFT + slot)
                put(found, _HASH * room + size + turn, at(scratch, _NEXT_HASH + slot))
                put(found, _COUNT * room + size + turn, at(runs, run + OCCURRENCES))
                put(found, _START * room + size + turn, at(runs, run + START))
                end = at(runs, run + START) + _next_length(runs, scratch, slot, limit)
                put(found, _END * room + size + turn, end)
                put(scratch, _LEFT + slot, left & left - 1)
                put(scratch, _OPEN + kept, slot)
                kept += left & left - 1 != 0
            size, opened = size + opened, kept
    return size, index


@inline
def _add(sketch: np.ndarray, counter: int, count: int) -> None:
    put(sketch, counter, min(at(sketch, counter) + count, (1 << 8 * sketch.itemsize) - 1))


@kernel
def add_to_sketch(text: np.ndarray, runs: np.ndarray, sieves: Sieves, limit: int, sketch: np.ndarray) -> None:
    """Add the counts of the candidates that pass `sieves`, or of their stems. The sample has no stems."""
    found, bits = np.empty((4, _BATCH_ROOM + _BATCH // 2), np.int64), sieves.bits
    hashes, counts, starts, ends = found[_HASH], found[_COUNT], found[_START], found[_END]
    index = len(runs) * 0  # A literal 0 would have `_collect` compiled twice.
    while index < len(runs):
        size, index = _collect(text, runs, index, sieves, limit, found)
        for row in range(-_LOOK_AHEAD, size):
            prefetch(sketch, _counter(at(hashes, row + _LOOK_AHEAD), len(sieves.limits), bits))
            if row >= 0:
                counter = _counter(at(hashes, row), len(sieves.limits), bits)
                _add(sketch, counter, at(counts, row))
                if counter % SAMPLED == 0 and at(ends, row) - at(starts, row) < limit:
                    sampled = _counter(at(hashes, row), -1, bits - _SAMPLE_SHIFT)
                    _add(sketch, (1 << bits) + sampled, at(counts, row))


def next_survivors(
    text: np.ndarray, runs: np.ndarray, index: int, sieves: Sieves
) -> tuple[Spans, np.ndarray, int]:
    """Some of the candidates that pass `sieves`, from run `index` on, with their counts and the next run."""
    found = np.empty((4, 10 * _BATCH_ROOM), np.int64)
    size, index = _collect(text, runs, index, sieves, NO_LIMIT, found)
    hashes, counts, starts, ends = found[:, :size]
    return Spans(text, starts, ends, hashes), counts, index


def add_to_census(text: np.ndarray, runs: np.ndarray, sieves: Sieves, census: np.ndarray) -> None:
    """Add 1 at the length of each candidate that passes `sieves`."""
    index = 0
    while index < len(runs):
        spans, _, index = next_survivors(text, runs, index, sieves)
        census += np.bincount(spans.ends - spans.starts, minlength=NO_LIMIT)
