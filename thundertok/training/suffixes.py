"""Counts every candidate in some strings, a shard's chunks or words, by walking their suffix array.

The result is a list of *runs*. A run stands for the candidates that start at one position and have a
length in one range, all of which occur equally often there. It is one int64,

    position (31 bits) | shortest (8) | longest (8) | count (16)

where a count of 0 means that the count fills the next int64.
"""

import numpy as np
from pydivsufsort import divsufsort

from thundertok.kernel import inline, kernel
from thundertok.machine import at, eight_bytes, prefetch, put, trailing_zeros
from thundertok.strings import frozen
from thundertok.tokenizer.scanner import CODE_POINTS, character_at
from thundertok.tokenizer.viterbi import MAX_LENGTH
from thundertok.training.chunks import Counted
from thundertok.training.filters import END, Reach, Rules, key_length, may_start, reach_at

_PADDING = MAX_LENGTH + 16  # Lets kernels read eight bytes at a time past the last chunk.
_HEAVY = 255
_LOOK_AHEAD = 16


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


def find_runs(chunks: Counted, text: np.ndarray, rules: Rules) -> np.ndarray:
    suffixes, room, size = divsufsort(text), 4 * len(text), -1
    while size < 0:
        runs = np.empty(room, np.int64)  # Takes memory only as far as it is written.
        size, room = _walk_intervals(chunks, text, suffixes, rules, runs), 4 * room
    return frozen(runs[:size].copy())


@inline
def append_run(runs: np.ndarray, size: int, start: int, shortest: int, longest: int, count: int) -> int:
    """Returns the new size. `runs` needs room for two more values."""
    small = count <= 0xFFFF
    put(runs, size, start << 32 | shortest << 24 | longest << 16 | count * small)
    put(runs, size + 1, count)
    return size + 2 - small


@inline
def unpack_run(runs: np.ndarray, index: int) -> tuple[int, int, int, int, int]:
    """Position, shortest and longest length, count, and the index of the next run."""
    run = at(runs, index)
    count = run & 0xFFFF
    if count == 0:
        index += 1
        count = at(runs, index)
    return run >> 32, run >> 24 & 0xFF, run >> 16 & 0xFF, count, index + 1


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
    shortest = 0
    for length in range(max(keys[0], 2), keys[1] + 2):
        if length <= keys[1] and keys[0] < key_length(text, start, length, reach, rules) <= keys[1]:
            shortest = shortest or length
        elif shortest:
            size, shortest = append_run(runs, size, start, shortest, length - 1, count), 0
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
def _walk_intervals(
    chunks: Counted, text: np.ndarray, suffixes: np.ndarray, rules: Rules, runs: np.ndarray
) -> int:
    """Visit the suffixes in order, each cut to its longest key, with a stack of the open intervals.

    `depths[level]` is the length of the prefix that the suffixes of an open interval share, and
    `totals[level]` the sum of their chunks' counts so far. All are prefixes of the previous suffix.
    Returns how much of `runs` is filled, or -1 if it is too short.
    """
    offsets = chunks.strings.offsets
    weights = np.empty(len(text), np.uint8)  # The count of the chunk at each position, if it is small.
    for chunk in range(len(offsets) - 1):
        weights[offsets[chunk] + chunk : offsets[chunk + 1] + chunk] = min(chunks.counts[chunk], _HEAVY)
    depths, totals = np.empty(MAX_LENGTH + 3, np.int64), np.empty(MAX_LENGTH + 3, np.int64)
    depths[0] = totals[0] = 0
    size = level = previous = 0
    reach = previous_reach = Reach(size, size, size)

    for rank in range(len(suffixes)):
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

        if size + 4 * MAX_LENGTH > len(runs):
            return -1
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
