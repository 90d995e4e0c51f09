"""Counts every candidate in some strings, a shard's chunks or words, by walking their suffix array.

The result is a list of *runs*. A run stands for the candidates of one kind that start at one position
and have a length in one range, all of which occur equally often there. It is one int64,

    position (31 bits) | kind (2) | shortest (7) | longest (7) | count (16)

where a count of 0 means that the count, negated, fills the next int64. The range may have gaps, as
between the ends of two characters, so a position needs few runs however long its candidates are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pydivsufsort import divsufsort

from thundertok.kernel import at, inline, kernel, prefetch, put
from thundertok.kernel.intrinsics import eight_bytes, trailing_zeros
from thundertok.kernel.strings import frozen
from thundertok.tokenizer.scanner import CODE_POINTS, character_at
from thundertok.tokenizer.viterbi import MAX_LENGTH
from thundertok.training.chunks import Counted
from thundertok.training.seeds.filters import END, Reach, Rules, key_length, may_start, reach_at

_PADDING = MAX_LENGTH + 16  # Lets kernels read eight bytes at a time past the last chunk.
_HEAVY = 255
_LOOK_AHEAD = 16
_LOT = 1 << 21
_MOST_OF_A_SUFFIX = 2 * MAX_LENGTH  # Two values for each length.
FRAGMENTS, PIECES, PHRASES = range(3)  # Within one character, within one word, and beyond it.


class CandidateRun(NamedTuple):
    start: int
    kind: int
    shortest: int
    longest: int
    occurrences: int


class _Walk(NamedTuple):
    """A walk over a suffix array, with a stack of the open intervals. It can stop and go on.

    `depths[level]` is the length of the prefix that the suffixes of an open interval share, and
    `totals[level]` the sum of their chunks' counts so far. All are prefixes of the previous suffix.
    """

    suffixes: np.ndarray
    weights: np.ndarray  # The count of the chunk at each position, if it is small.
    depths: np.ndarray
    totals: np.ndarray
    place: np.ndarray  # The next rank, the top level, and the previous suffix.


@kernel
def join_chunks(chunks: Counted) -> np.ndarray:
    """Each chunk followed by END, so chunk i starts at `offsets[i] + i`."""
    data, offsets = chunks.strings
    text = np.empty(len(data) + len(offsets) + _PADDING, np.uint8)
    text[:] = END
    for chunk in range(len(offsets) - 1):
        for position in range(at(offsets, chunk), at(offsets, chunk + 1)):
            put(text, position + chunk, at(data, position))
    return text


def find_runs(chunks: Counted, text: np.ndarray, rules: Rules) -> Iterator[np.ndarray]:
    """The runs, some at a time: all together they can be twenty times the size of the text."""
    weights = np.repeat(
        np.minimum(chunks.counts, _HEAVY).astype(np.uint8), np.diff(chunks.strings.offsets) + 1
    )
    depths, totals = np.zeros((2, MAX_LENGTH + 3), np.int64)
    walk = _Walk(divsufsort(text), weights, depths, totals, np.zeros(3, np.int64))
    runs = np.empty(_LOT + _MOST_OF_A_SUFFIX, np.int64)
    while size := _walk_intervals(chunks, text, walk, rules, runs):
        yield frozen(runs[:size].copy())


@inline
def append_run(runs: np.ndarray, size: int, run: CandidateRun) -> int:
    """Returns the new size. `runs` needs room for two more values."""
    small = run.occurrences <= 0xFFFF
    lengths = run.shortest << 23 | run.longest << 16
    put(runs, size, run.start << 32 | run.kind << 30 | lengths | run.occurrences * small)
    put(runs, size + 1, -run.occurrences)
    return size + 2 - small


@inline
def unpack_run(runs: np.ndarray, index: int) -> tuple[CandidateRun, int]:
    """Also gives the index of the next run."""
    run = at(runs, index)
    count = run & 0xFFFF
    if count == 0:
        index += 1
        count = -at(runs, index)
    return CandidateRun(run >> 32, run >> 30 & 3, run >> 23 & 0x7F, run >> 16 & 0x7F, count), index + 1


def thinned(runs: np.ndarray, stride: int) -> np.ndarray:
    """One run in `stride`, without its true count."""
    some = runs[::stride]
    return frozen(some[some >= 0] | 1)


@inline
def has_length(text: np.ndarray, run: CandidateRun, length: int, rules: Rules) -> bool:
    """Whether a length within the range of `run` is a candidate's, rather than in a gap."""
    reach = Reach(length, length * (run.kind == FRAGMENTS), length * (run.kind != PHRASES))
    return key_length(text, run.start, length, reach, rules) > 0


@inline
def _append_runs(
    text: np.ndarray,
    start: int,
    keys: tuple[int, int],
    reach: Reach,
    count: int,
    rules: Rules,
    runs: np.ndarray,
    size: int,
) -> int:
    """Append the candidates at `start` whose key length is above `keys[0]` and up to `keys[1]`."""
    low, high = keys
    ends = (1, reach.character, reach.word, MAX_LENGTH)
    for kind in range(PHRASES + 1):
        shortest, longest = max(ends[kind] + 1, low), min(ends[kind + 1], high)
        while shortest <= longest and not low < key_length(text, start, shortest, reach, rules) <= high:
            shortest += 1
        while shortest < longest and not low < key_length(text, start, longest, reach, rules) <= high:
            longest -= 1
        if shortest <= longest:
            size = append_run(runs, size, CandidateRun(start, kind, shortest, longest, count))
    return size


@inline
def _common_prefix(text: np.ndarray, left: int, right: int, cap: int) -> int:
    """The cap is what keeps the walk linear on repeated text."""
    for length in range(0, cap, 8):
        difference = eight_bytes(text, left + length) ^ eight_bytes(text, right + length)
        if difference:
            return min(length + (trailing_zeros(difference) >> 3), cap)
    return cap


@inline
def chunk_at(offsets: np.ndarray, position: int) -> int:
    low, high = 0, len(offsets) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if at(offsets, middle) + middle <= position:
            low = middle
        else:
            high = middle
    return low


@kernel
def _walk_intervals(chunks: Counted, text: np.ndarray, walk: _Walk, rules: Rules, runs: np.ndarray) -> int:
    """Visit the suffixes in order, each cut to its longest key, until `runs` is nearly full.

    Returns how much of it is filled, which is 0 only at the end.
    """
    offsets, (suffixes, weights, depths, totals, place) = chunks.strings.offsets, walk
    size, first, level, previous = 0, place[0], place[1], place[2]
    reach = previous_reach = reach_at(text, previous, rules)

    for rank in range(first, len(suffixes)):
        if size + _MOST_OF_A_SUFFIX > len(runs):
            place[0], place[1], place[2] = rank, level, previous
            return size
        ahead = at(suffixes, min(rank + _LOOK_AHEAD, len(suffixes) - 1))
        prefetch(text, ahead)
        prefetch(text, ahead + 16)
        prefetch(weights, ahead)
        start = at(suffixes, rank)
        key = weight = shared = 0
        if may_start(text, start, rules):
            weight = at(weights, start)
            if weight == _HEAVY:
                weight = at(chunks.counts, chunk_at(offsets, start))
            shared = _common_prefix(text, previous, start, at(depths, level) + 1)
            if level > 0 and shared > at(depths, level):  # The same key again, as most are.
                put(totals, level, at(totals, level) + weight)
                continue
            reach = reach_at(text, start, rules)
            key = reach.key
            shared = min(shared, key, at(depths, level))
        elif level == 0:
            continue

        while at(depths, level) > shared:
            parent, total = max(at(depths, level - 1), shared), at(totals, level)
            keys = (parent, at(depths, level))
            size = _append_runs(text, previous, keys, previous_reach, total, rules, runs, size)
            if at(depths, level - 1) < shared:
                put(depths, level, shared)
            else:
                level -= 1
                put(totals, level, at(totals, level) + total)
        if key > at(depths, level):
            level += 1
            put(depths, level, key)
            put(totals, level, 0)
        put(totals, level, at(totals, level) + weight)
        previous, previous_reach = start, reach
    place[0] = len(suffixes)
    return size  # The suffixes that start with END come last, and have closed every interval.


@kernel
def count_characters(chunks: Counted) -> np.ndarray:
    """How often each code point occurs."""
    data, offsets = chunks.strings
    counts = np.zeros(CODE_POINTS, np.int64)
    for chunk in range(len(offsets) - 1):
        position, end, weight = at(offsets, chunk), at(offsets, chunk + 1), at(chunks.counts, chunk)
        while position < end:
            code, size = character_at(data, position)
            put(counts, code, at(counts, code) + weight)
            position += size
    return counts
