"""Lists every phrase of a shard, where phrases start only at a word or at punctuation.

There are then one or two for each word, and most are rare, so sorting would merge few of them. A scan
lists them about as fast as a stored list could be read, and leaves nothing to store. It first *marks* a
block of the text, with some rows of one bit for each byte. The phrases at a place then take a few
operations on bits.
"""

from collections.abc import Iterator

import numpy as np

from thundertok.kernel import at, inline, kernel
from thundertok.kernel.intrinsics import BYTE_LANES, count_bits, eight_bytes, put_eight_bytes, trailing_zeros
from thundertok.kernel.strings import frozen
from thundertok.training.chunks import Counted
from thundertok.training.seeds.filters import (
    Before,
    Rules,
    bytes_equal,
    character_starts,
    phrase_edges,
    up_to_first,
    up_to_nth,
)
from thundertok.training.seeds.texts import END, RUNS_AT_ONCE, SPACE, WINDOW, chunk_at, put_run

_BLOCK = 4096
_BEYOND_BLOCK = 192  # A phrase takes up to three windows.
_MOST_OF_A_BLOCK = 3 * _BLOCK + 1
_ROW = _BLOCK + _BEYOND_BLOCK + 64
_STARTS, _ENDS, _STOPS, _SPACES, _CHARACTERS, _MARKS = (row * _ROW // 8 for row in range(6))
_IN_WINDOW = (1 << WINDOW) - 1


def phrase_runs(chunks: Counted, text: np.ndarray, rules: Rules, stride: int = 1) -> Iterator[np.ndarray]:
    """The runs of the places in `text` where phrases start, some at a time. Each lot overwrites the last.

    With a `stride`, only one block of the text in that many is read.
    """
    runs, position = np.empty((RUNS_AT_ONCE + _MOST_OF_A_BLOCK, 4), np.int64), 0
    marks = np.zeros(_MARKS + 8, np.uint8)
    while position < len(chunks.strings.data) + len(chunks.counts):
        size, position = _list_phrases(chunks, text, position, stride, rules, marks, runs)
        yield frozen(runs[:size])


@inline
def _mark(text: np.ndarray, first: int, last: int, rules: Rules, marks: np.ndarray) -> None:
    """Each store has four bytes too many, which the next overwrites or no window reaches."""
    before = Before(0, 0, 0)
    if first:
        before = phrase_edges(text, first - BYTE_LANES, before, rules)[2]
    for position in range(first, last + _BEYOND_BLOCK, BYTE_LANES):
        starts, ends, before = phrase_edges(text, position, before, rules)
        place = (position - first) >> 3
        put_eight_bytes(marks, _STARTS + place, starts)
        put_eight_bytes(marks, _ENDS + place, ends)
        put_eight_bytes(marks, _STOPS + place, bytes_equal(text, position, END))
        put_eight_bytes(marks, _SPACES + place, bytes_equal(text, position, SPACE))
        put_eight_bytes(marks, _CHARACTERS + place, character_starts(text, position))


@inline
def _window(marks: np.ndarray, row: int, place: int) -> int:
    return eight_bytes(marks, row + (place >> 3)) >> (place & 7) & _IN_WINDOW


@inline
def _within_limits(marks: np.ndarray, place: int, most_bytes: int, most_characters: int) -> int:
    """The window from `place` up to the last end that the limits allow, and more bits if that lies beyond."""
    within = up_to_first(_window(marks, _STOPS, place) | 1 << min(most_bytes - 1, WINDOW))
    return within & up_to_nth(_window(marks, _CHARACTERS, place), most_characters)


@inline
def _put_longer(
    marks: np.ndarray, position: int, start: int, count: int, rules: Rules, runs: np.ndarray, size: int
) -> int:
    """The runs of the windows after the first, for `start` in the block at `position`."""
    length, characters, spaces, within = 0, 0, 0, -1
    while within >> WINDOW:
        characters += count_bits(_window(marks, _CHARACTERS, start + length + 1))
        spaces |= _window(marks, _SPACES, start + length + 1)
        length += WINDOW
        place = start + length + 1
        within = _within_limits(marks, place, rules.max_bytes - length, rules.max_characters - characters)
        ends = _window(marks, _ENDS, place)
        if not spaces:
            ends &= ~up_to_first(_window(marks, _SPACES, place))
        size = put_run(runs, size, position + start, length + 1, ends & within, count)
    return size


@kernel
def _list_phrases(
    chunks: Counted,
    text: np.ndarray,
    position: int,
    stride: int,
    rules: Rules,
    marks: np.ndarray,
    runs: np.ndarray,
) -> tuple[int, int]:
    """Fill `runs` with the phrases that start from `position` on. Returns how many, and where to go on."""
    size, end = 0, len(chunks.strings.data) + len(chunks.counts)
    while position < end and size + _MOST_OF_A_BLOCK <= len(runs):
        width, chunk = min(_BLOCK, end - position), chunk_at(chunks.strings.offsets, position)
        _mark(text, position, position + width, rules, marks)
        for first in range(0, width, WINDOW):
            starts = _window(marks, _STARTS, first) & (1 << min(width - first, WINDOW)) - 1
            stops = _window(marks, _STOPS, first)
            while starts:
                start = first + trailing_zeros(starts)
                count = at(chunks.counts, chunk + count_bits(stops & up_to_first(starts)))
                within = _within_limits(marks, start + 1, rules.max_bytes, rules.max_characters)
                ends = _window(marks, _ENDS, start + 1) & ~up_to_first(_window(marks, _SPACES, start + 1))
                size = put_run(runs, size, position + start, 1, ends & within, count)
                if within >> WINDOW:
                    size = _put_longer(marks, position, start, count, rules, runs, size)
                starts &= starts - 1
            chunk += count_bits(stops)
        position += stride * _BLOCK
    return size, position
