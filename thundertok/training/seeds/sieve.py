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
from thundertok.kernel.strings import frozen
from thundertok.tokenizer.viterbi import MAX_LENGTH
from thundertok.training.hashing import MIXER, Spans, hash_bytes, mix
from thundertok.training.seeds.filters import END, Rules
from thundertok.training.seeds.suffixes import CandidateRun, has_length, unpack_run

SATURATED = (1 << 32) - 1
NO_LIMIT = MAX_LENGTH + 1
BEYOND_ALL = bytes([END])  # Sorts after every candidate.
CENSUS_STRIDE = 61
SAMPLED = 256  # One candidate in this many is also counted in the sketch's sample,
_SAMPLE_SHIFT = 4  # whose table is a sixteenth of the size, and so sixteen times less crowded.
_BATCH = 2048
_BATCH_ROOM = _BATCH + MAX_LENGTH + 1  # The last run of a batch is taken whole.
_RUNS_A_BATCH = 256
_LOOK_AHEAD = 12
_HASH, _COUNT, _START, _END = range(4)  # The columns of a batch.
_NEXT_HASH, _INDEX, _LENGTH, _LONGEST = range(4)  # Those of the open runs, which are kept behind it.
_OPEN = 4 * _BATCH_ROOM
_SCRATCH = _OPEN + 4 * _RUNS_A_BATCH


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


def new_sketch(bits: int) -> np.ndarray:
    """2**bits counters, and then those of the sample."""
    return np.zeros((1 << bits) + (1 << bits - _SAMPLE_SHIFT), np.uint32)


@inline
def _counter(value: int, sieve: int, bits: int) -> int:
    return mix(value + sieve * MIXER) >> 64 - bits & (1 << bits) - 1


@inline
def _has_bit(sieves: Sieves, sieve: int, value: int) -> int:
    counter = _counter(value, sieve, sieves.bits)
    return at(sieves.bitmaps, (sieve << sieves.bits | counter) >> 3) >> (counter & 7) & 1


@inline
def _longest_up_to(text: np.ndarray, start: int, bound: np.ndarray) -> int:
    """The greatest length at which the string from `start` does not sort after `bound`."""
    for length in range(len(bound)):
        if at(text, start + length) != at(bound, length):
            return MAX_LENGTH if at(text, start + length) < at(bound, length) else length
    return len(bound)


@inline
def _put_row(batch: np.ndarray, row: int, value: int, run: CandidateRun, length: int) -> None:
    put(batch, 4 * row + _HASH, value)
    put(batch, 4 * row + _COUNT, run.occurrences)
    put(batch, 4 * row + _START, run.start)
    put(batch, 4 * row + _END, run.start + length)


@inline
def _passing_range(text: np.ndarray, run: CandidateRun, rules: Rules, sieves: Sieves) -> tuple[int, int]:
    """The shortest and the longest length of `run` that the bounds and the sieves' stems allow."""
    start, _, shortest, longest, _ = run
    if len(sieves.after) > 0 or at(sieves.last, 0) != END:
        shortest = max(shortest, _longest_up_to(text, start, sieves.after) + 1)
        longest = min(longest, _longest_up_to(text, start, sieves.last))
        while shortest <= longest and not has_length(text, run, shortest, rules):
            shortest += 1
    for sieve in range(len(sieves.limits)):
        stem = at(sieves.limits, sieve)
        if longest < max(stem, shortest):
            break
        if not _has_bit(sieves, sieve, hash_bytes(text, start, stem)):
            longest = stem - 1
    return shortest, longest


@kernel
def _next_batch(
    text: np.ndarray,
    runs: np.ndarray,
    index: int,
    rules: Rules,
    sieves: Sieves,
    limit: int,
    batch: np.ndarray,
) -> tuple[int, int]:
    """Fill `batch` with candidates, from run `index` on, that pass. Returns their number and the next run.

    Those of `limit` bytes or more are listed as their stem. Many runs are open at once and advance in
    turns, which keeps the table look-ups apart from the unpredictable branches, so that they overlap.
    """
    size = opened = most = 0
    while index < len(runs) and most < _BATCH and opened < _RUNS_A_BATCH:
        prefetch(text, at(runs, min(index + _LOOK_AHEAD, len(runs) - 1)) >> 32)
        put(batch, _OPEN + 4 * opened + _INDEX, index)
        run, index = unpack_run(runs, index)
        shortest, longest = _passing_range(text, run, rules, sieves)
        is_empty, shortest, longest = longest < shortest, min(shortest, limit), min(longest, limit)
        most += max(longest - shortest + 1, 0)
        if len(sieves.limits):
            put(batch, _OPEN + 4 * opened + _LENGTH, shortest)
            put(batch, _OPEN + 4 * opened + _LONGEST, longest)
            opened += not is_empty
        elif not is_empty:  # Nothing can fail, so taking turns would only cost time.
            for length in range(shortest, longest + 1):
                if length == limit or has_length(text, run, length, rules):
                    _put_row(batch, size, hash_bytes(text, run.start, length), run, length)
                    size += 1

    while opened:
        for cell in range(_OPEN, _OPEN + 4 * opened, 4):
            start = at(runs, at(batch, cell + _INDEX)) >> 32
            value = hash_bytes(text, start, at(batch, cell + _LENGTH))
            put(batch, cell + _NEXT_HASH, value)
            for sieve in range(len(sieves.limits)):
                prefetch(sieves.bitmaps, (sieve << sieves.bits | _counter(value, sieve, sieves.bits)) >> 3)
        kept = _OPEN
        for cell in range(_OPEN, _OPEN + 4 * opened, 4):
            passes, length = 1, at(batch, cell + _LENGTH)
            for sieve in range(len(sieves.limits)):
                is_stem = length >= at(sieves.limits, sieve)
                passes &= is_stem | _has_bit(sieves, sieve, at(batch, cell + _NEXT_HASH))
            run, longest = unpack_run(runs, at(batch, cell + _INDEX))[0], at(batch, cell + _LONGEST)
            _put_row(batch, size, at(batch, cell + _NEXT_HASH), run, length)
            size += passes
            for column in range(4):
                put(batch, kept + column, at(batch, cell + column))
            kept += 4 * (passes & (length < longest))
        opened, kept = (kept - _OPEN) // 4, _OPEN
        for cell in range(_OPEN, _OPEN + 4 * opened, 4):
            run, longest = unpack_run(runs, at(batch, cell + _INDEX))[0], at(batch, cell + _LONGEST)
            length = at(batch, cell + _LENGTH) + 1
            while length <= longest and length < limit and not has_length(text, run, length, rules):
                length += 1
            put(batch, kept + _INDEX, at(batch, cell + _INDEX))
            put(batch, kept + _LENGTH, length)
            put(batch, kept + _LONGEST, longest)
            kept += 4 * (length <= longest)
        opened = (kept - _OPEN) // 4
    return size, index


@inline
def _add(sketch: np.ndarray, counter: int, count: int) -> None:
    put(sketch, counter, min(at(sketch, counter) + count, SATURATED))


@kernel
def add_to_sketch(
    text: np.ndarray, runs: np.ndarray, rules: Rules, sieves: Sieves, limit: int, sketch: np.ndarray
) -> None:
    """Add the counts of the candidates that pass `sieves`, or of their stems. The sample has no stems."""
    batch, bits = np.empty(_SCRATCH, np.int64), sieves.bits
    index = len(runs) * 0  # A literal 0 would have `_next_batch` compiled twice.
    while index < len(runs):
        size, index = _next_batch(text, runs, index, rules, sieves, limit, batch)
        for row in range(size):
            counter = _counter(at(batch, 4 * row + _HASH), len(sieves.limits), bits)
            prefetch(sketch, counter)
            if counter % SAMPLED == 0 and at(batch, 4 * row + _END) - at(batch, 4 * row + _START) < limit:
                sampled = _counter(at(batch, 4 * row + _HASH), -1, bits - _SAMPLE_SHIFT)
                _add(sketch, (1 << bits) + sampled, at(batch, 4 * row + _COUNT))
            put(batch, 4 * row + _HASH, counter)
        for row in range(size):
            _add(sketch, at(batch, 4 * row + _HASH), at(batch, 4 * row + _COUNT))


@kernel
def _collect(
    text: np.ndarray,
    runs: np.ndarray,
    index: int,
    rules: Rules,
    sieves: Sieves,
    limit: int,
    found: np.ndarray,
) -> tuple[int, int]:
    """Like `_next_batch`, but it goes on until `found`, which has a row for each column, is nearly full."""
    batch, room, total = np.empty(_SCRATCH, np.int64), found.shape[1], 0
    while index < len(runs) and total + _BATCH_ROOM <= room:
        size, index = _next_batch(text, runs, index, rules, sieves, limit, batch)
        for row in range(size):
            for column in range(4):
                put(found, column * room + total + row, at(batch, 4 * row + column))
        total += size
    return total, index


def next_survivors(
    text: np.ndarray, runs: np.ndarray, index: int, rules: Rules, sieves: Sieves
) -> tuple[Spans, np.ndarray, int]:
    """Some of the candidates that pass `sieves`, from run `index` on, with their counts and the next run."""
    found = np.empty((4, 1 << 15), np.int64)
    size, index = _collect(text, runs, index, rules, sieves, NO_LIMIT, found)
    hashes, counts, starts, ends = found[:, :size]
    return Spans(text, starts, ends, hashes), counts, index


def add_to_census(
    text: np.ndarray, runs: np.ndarray, rules: Rules, sieves: Sieves, census: np.ndarray
) -> None:
    """Add 1 at the length of each candidate that passes `sieves`."""
    index = 0
    while index < len(runs):
        spans, _, index = next_survivors(text, runs, index, rules, sieves)
        census += np.bincount(spans.ends - spans.starts, minlength=NO_LIMIT)
