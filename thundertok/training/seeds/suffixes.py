"""Counts every candidate in some strings, a shard's chunks or words, by walking their sorted suffixes.

Neighbours share the count of what they have in common, so the sum of a candidate's counts is right in any
order, and the order decides only how many there are. The *key* that is counted is the word piece itself,
or the phrase with the byte after it.

The result is a list of *ranges*. A range stands for the candidates of one kind that start at one position
and have a length between two bounds, all of which occur equally often there. It is one int64,

    position (31 bits) | kind (2) | shortest (7) | longest (7) | count (16)

where a count of 0 means that the count, negated, fills the next int64. A range may have gaps, as
between the ends of two characters, so a position needs few however long its candidates are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, inline, kernel, prefetch, put
from thundertok.kernel.intrinsics import BYTE_LANES, count_bits, eight_bytes, trailing_zeros
from thundertok.kernel.strings import frozen
from thundertok.tokenizer.viterbi import MAX_LENGTH
from thundertok.training.chunks import Counted
from thundertok.training.seeds.filters import (
    ANY_BYTES,
    UNFILTERED,
    WHOLE,
    Rules,
    bytes_equal,
    character_starts,
    up_to_first,
    up_to_nth,
    word_ends,
)
from thundertok.training.seeds.texts import END, RUNS_AT_ONCE, SPACE, chunk_at, put_run

_HEAVY = 255
_LOOK_AHEAD = 48
_LOT = 1 << 21
_MOST_OF_A_SUFFIX = 2 * MAX_LENGTH + 2  # Two values for each length, and an empty range.
_FRAGMENTS, _PIECES, _PHRASES = range(3)  # Within one character, within one word, and beyond it.


class _Reach(NamedTuple):
    """What the filters need to know of a position, as lengths in bytes from it."""

    key: int  # No longer key starts here. This depends on that many bytes and one more.
    character: int  # To the end of the first character.
    word: int  # To the first space after the first byte, or beyond `key`.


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


def find_ranges(
    chunks: Counted, text: np.ndarray, suffixes: np.ndarray, rules: Rules
) -> Iterator[np.ndarray]:
    """The ranges, some at a time: all together they can be twenty times the size of the text."""
    weights = np.repeat(
        np.minimum(chunks.counts, _HEAVY).astype(np.uint8), np.diff(chunks.strings.offsets) + 1
    )
    depths, totals = np.zeros((2, MAX_LENGTH + 3), np.int64)
    walk = _Walk(suffixes, weights, depths, totals, np.zeros(3, np.int64))
    ranges = np.empty(_LOT + _MOST_OF_A_SUFFIX, np.int64)
    while size := _walk_intervals(chunks, text, walk, rules, ranges):
        yield frozen(ranges[:size].copy())


def runs_of_ranges(
    text: np.ndarray, ranges: np.ndarray, rules: Rules, stride: int = 1
) -> Iterator[np.ndarray]:
    """Each lot overwrites the last. A `stride` takes one range in that many, without its true count."""
    if stride > 1:
        ranges = frozen(ranges[::stride][ranges[::stride] >= 0] | 1)
    runs, index = np.empty((RUNS_AT_ONCE, 4), np.int64), 0
    while index < len(ranges):
        size, index = _unpack_ranges(text, ranges, index, rules, runs)
        yield frozen(runs[:size])


@kernel
def _unpack_ranges(
    text: np.ndarray, ranges: np.ndarray, index: int, rules: Rules, runs: np.ndarray
) -> tuple[int, int]:
    size = 0
    while index < len(ranges) and size + MAX_LENGTH // BYTE_LANES < len(runs):
        prefetch(text, at(ranges, min(index + _LOOK_AHEAD, len(ranges) - 1)) >> 32)
        packed = at(ranges, index)
        start, kind, longest, count = packed >> 32, packed >> 30 & 3, packed >> 16 & 0x7F, packed & 0xFFFF
        index += 1
        if count == 0:
            index, count = index + 1, -at(ranges, index)
        for shortest in range(packed >> 23 & 0x7F, longest + 1, BYTE_LANES):
            size = put_run(
                runs, size, start, shortest, _lengths(text, start, kind, shortest, longest, rules), count
            )
    return size, index


@inline
def _lengths(text: np.ndarray, start: int, kind: int, shortest: int, longest: int, rules: Rules) -> int:
    """Of the first 32 lengths of a range, a bit for each that is a candidate's, rather than in a gap."""
    lengths = (2 << min(longest - shortest, BYTE_LANES - 1)) - 1
    if kind == _PHRASES and rules.phrases != UNFILTERED:
        return lengths & word_ends(text, start + shortest)
    if kind != _FRAGMENTS and rules.partial_characters != ANY_BYTES:
        return lengths & character_starts(text, start + shortest)
    return lengths


@inline
def _continues(byte: int) -> bool:
    return byte & 0xC0 == 0x80


@inline
def _reach_at(text: np.ndarray, start: int, rules: Rules) -> _Reach:
    is_fragment = _continues(at(text, start)) and rules.partial_characters != ANY_BYTES
    characters_left, word, length, within = 1 if is_fragment else rules.max_characters, 255, 1, -1
    while within >> BYTE_LANES:
        characters = character_starts(text, start + length)
        stops = bytes_equal(text, start + length, END) | 1 << min(rules.max_bytes - length, BYTE_LANES)
        within = up_to_first(stops) & up_to_nth(characters, characters_left)
        spaces = bytes_equal(text, start + length, SPACE) & within >> 1
        if spaces:
            word = min(word, length + trailing_zeros(spaces))
        length, characters_left = length + count_bits(within) - 1, characters_left - count_bits(characters)
    character = 1 + trailing_zeros(character_starts(text, start + 1))
    return _Reach(length + (word < length and rules.phrases != UNFILTERED), character, word)


@inline
def _append_range(
    text: np.ndarray,
    start: int,
    kind: int,
    bounds: tuple[int, int],
    count: int,
    rules: Rules,
    ranges: np.ndarray,
    size: int,
) -> int:
    """Returns the new size."""
    shortest, longest = bounds
    if shortest > longest:
        return size
    small = count <= 0xFFFF
    put(ranges, size, start << 32 | kind << 30 | shortest << 23 | longest << 16 | count * small)
    put(ranges, size + 1, -count)
    is_all_gap = longest - shortest < BYTE_LANES and not _lengths(text, start, kind, shortest, longest, rules)
    return size + (2 - small) * (not is_all_gap)


@inline
def _append_ranges(
    text: np.ndarray,
    start: int,
    keys: tuple[int, int],
    reach: _Reach,
    count: int,
    rules: Rules,
    ranges: np.ndarray,
    size: int,
) -> int:
    """Append the candidates at `start` whose key length is above `keys[0]` and up to `keys[1]`."""
    low, high = keys
    if rules.partial_characters != WHOLE:
        bounds = max(low + 1, 2), min(high, reach.character - (not _continues(at(text, start))))
        size = _append_range(text, start, _FRAGMENTS, bounds, count, rules, ranges, size)
    bounds = max(low, reach.character) + 1, min(high, reach.word)
    size = _append_range(text, start, _PIECES, bounds, count, rules, ranges, size)
    if high > reach.word:
        following = int(rules.phrases != UNFILTERED)
        bounds = max(low - following, reach.word) + 1, high - following
        size = _append_range(text, start, _PHRASES, bounds, count, rules, ranges, size)
    return size


@inline
def _common_prefix(text: np.ndarray, left: int, right: int, cap: int) -> int:
    """The cap is what keeps the walk linear on repeated text."""
    for length in range(0, cap, 8):
        difference = eight_bytes(text, left + length) ^ eight_bytes(text, right + length)
        if difference:
            return min(length + (trailing_zeros(difference) >> 3), cap)
    return cap


@kernel
def _walk_intervals(chunks: Counted, text: np.ndarray, walk: _Walk, rules: Rules, ranges: np.ndarray) -> int:
    """Visit the suffixes in order, each cut to its longest key, until `ranges` is nearly full.

    Returns how much of it is filled, which is 0 only at the end.
    """
    offsets, (suffixes, weights, depths, totals, place) = chunks.strings.offsets, walk
    size, first, level, previous = 0, place[0], place[1], place[2]
    reach = previous_reach = _reach_at(text, previous, rules)

    for rank in range(first, len(suffixes)):
        if size + _MOST_OF_A_SUFFIX > len(ranges):
            place[0], place[1], place[2] = rank, level, previous
            return size
        ahead = at(suffixes, min(rank + _LOOK_AHEAD, len(suffixes) - 1))
        prefetch(text, ahead)
        prefetch(text, ahead + 16)
        prefetch(weights, ahead)
        start = at(suffixes, rank)
        key = weight = shared = 0
        if at(text, start) != END and (rules.partial_characters != WHOLE or not _continues(at(text, start))):
            weight = at(weights, start)
            if weight == _HEAVY:
                weight = at(chunks.counts, chunk_at(offsets, start))
            shared = _common_prefix(text, previous, start, at(depths, level) + 1)
            if level > 0 and shared > at(depths, level):  # The same key again, as most are.
                put(totals, level, at(totals, level) + weight)
                continue
            reach = _reach_at(text, start, rules)
            key = reach.key
            shared = min(shared, key, at(depths, level))
        elif level == 0:
            continue

        while at(depths, level) > shared:
            parent, total = max(at(depths, level - 1), shared), at(totals, level)
            keys = (parent, at(depths, level))
            size = _append_ranges(text, previous, keys, previous_reach, total, rules, ranges, size)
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
