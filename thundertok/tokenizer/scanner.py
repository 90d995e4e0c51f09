"""Finds the ends of chunks from a table of character classes. The table decides which cuts are made."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from thundertok.kernel import at, inline, kernel, put
from thundertok.kernel.intrinsics import BYTE_LANES, bytes_between, trailing_zeros
from thundertok.kernel.strings import Strings, frozen

# Character classes. Digits go in threes from the left or the right, or alone. Those from SPACE up are
# whitespace. A chunk ends after a run of NEWLINE, and after each LINE_END.
LETTER, SYMBOL, DIGIT, DIGIT_FROM_RIGHT, LONE_DIGIT, SPACE, BLANK, NEWLINE, LINE_END = range(9)
CODE_POINTS = 0x110000


def _stops(previous: int, current: int) -> bool:
    return (
        current in (DIGIT, DIGIT_FROM_RIGHT, LONE_DIGIT, NEWLINE, LINE_END)
        or previous == current == SYMBOL
        or (previous == SPACE and current >= SPACE)
    )


# Bit 9·previous + current is set where two neighbours may mean a cut. Ordinary words set none.
_STOPS = sum(
    _stops(previous, current) << 9 * previous + current
    for previous in (LETTER, SYMBOL, SPACE, BLANK)
    for current in range(9)
)


@cache
def character_classes() -> np.ndarray:
    """The class of every code point, as the regex engine of `tokenizers` sees it.

    Python's own tables follow another Unicode version. `tests/tokenizer/write_unicode_classes.py`
    writes the file.
    """
    ranges = json.loads(Path(__file__).with_name("unicode_classes.json").read_text())
    classes = np.full(CODE_POINTS, SYMBOL, np.uint8)
    for name, value in (("letter", LETTER), ("digit", DIGIT), ("whitespace", BLANK)):
        for first, last in ranges[name]:
            classes[first : last + 1] = value
    classes[ord(" ")], classes[ord("\n")] = SPACE, NEWLINE
    return frozen(classes)


@inline
def character_at(data: np.ndarray, position: int) -> tuple[int, int]:
    """The code point that starts at `position` in valid UTF-8, and its size in bytes."""
    lead = at(data, position)
    if lead < 0x80:
        return lead, 1
    second = at(data, position + 1) & 0x3F
    if lead < 0xE0:
        return (lead & 0x1F) << 6 | second, 2
    third = at(data, position + 2) & 0x3F
    if lead < 0xF0:
        return (lead & 0x0F) << 12 | second << 6 | third, 3
    return (lead & 0x07) << 18 | second << 12 | third << 6 | at(data, position + 3) & 0x3F, 4


@inline
def _skip_class(
    data: np.ndarray, position: int, end: int, classes: np.ndarray, wanted: int, most: int
) -> int:
    while position < end and most > 0:
        code, size = character_at(data, position)
        if at(classes, code) != wanted:
            break
        position += size
        most -= 1
    return position


@inline
def _last_plain_byte(data: np.ndarray, position: int, end: int) -> int:
    """Skip from an ASCII letter over text that no table cuts: such letters, lone spaces and lone signs."""
    while position + BYTE_LANES <= end:
        letters = bytes_between(data, position, 0x41, 0x5A) | bytes_between(data, position, 0x61, 0x7A)
        spaces, digits = bytes_between(data, position, 0x20, 0x20), bytes_between(data, position, 0x30, 0x39)
        signs = bytes_between(data, position, 0x21, 0x7E) & ~(letters | digits)
        plain = letters | spaces & ~(spaces << 1) | signs & ~(signs << 1)
        if plain != (1 << BYTE_LANES) - 1:
            return position + trailing_zeros(~plain) - 1
        position += BYTE_LANES - 1
    return position


@inline
def _next_digit_or_line_end(data: np.ndarray, position: int, end: int) -> int:
    """Or the next character outside ASCII, which may be a digit. Near the end it stops earlier."""
    while position + BYTE_LANES <= end:
        stops = bytes_between(data, position, 0x30, 0x39) | bytes_between(data, position, 0x0A, 0x0A)
        stops |= bytes_between(data, position, 0x80, 0xFF)
        if stops:
            return position + trailing_zeros(stops)
        position += BYTE_LANES
    return position


@inline
def _cut(cuts: np.ndarray, count: int, position: int) -> int:
    put(cuts, count + 1, position)
    return count + (position > at(cuts, count))


@inline
def cut_text(
    data: np.ndarray, position: int, end: int, classes: np.ndarray, cuts: np.ndarray, count: int
) -> int:
    """Append the ends of the chunks of `data[position:end]` after `cuts[count]`; return the new count."""
    previous, previous_start = LETTER, position
    by_lines = at(classes, 0x0A) == LINE_END  # Then all but digits and newlines are letters.
    while position < end:
        code, size = character_at(data, position)
        current = at(classes, code)
        if not _STOPS >> 9 * previous + current & 1:
            if by_lines and size == 1:
                position = _next_digit_or_line_end(data, position + 1, end)
                continue
            if 0x61 <= code <= 0x7A:
                position = _last_plain_byte(data, position, end)
                current = at(classes, at(data, position))
            previous, previous_start = current, position
            position += size
            continue

        if previous == SPACE and current >= SPACE:
            start = previous_start
            position = _skip_class(data, position, end, classes, SPACE, end)
            if position < end and at(classes, character_at(data, position)[0]) < SPACE:
                position -= 1  # The last space leads the next word.
        elif current == DIGIT:
            start = position
            position = _skip_class(data, position, end, classes, DIGIT, 3)
        elif current == LONE_DIGIT:
            start = position
            position += size
        elif current == DIGIT_FROM_RIGHT:  # These are one byte each.
            count, first = _cut(cuts, count, position), position
            start = position = _skip_class(data, position, end, classes, DIGIT_FROM_RIGHT, end)
            for group in range(first + (position - first) % 3, position, 3):
                count = _cut(cuts, count, group)
        elif current == NEWLINE:
            start = position = _skip_class(data, position, end, classes, NEWLINE, end)
        elif current == LINE_END:
            start = position = position + 1
        else:
            start = previous_start
            if start > at(cuts, count) and at(data, start - 1) == 0x20:
                start -= 1
            count = _cut(cuts, count, start)
            position = _skip_class(data, position, end, classes, SYMBOL, end)
            while position < end and at(data, position) in (0x0D, 0x0A, 0x2F):
                if at(data, position - 1) == 0x0A and at(data, position) != 0x0A:
                    count = _cut(cuts, count, position)
                position += 1
        count = _cut(cuts, _cut(cuts, count, start), position)
        previous = LETTER

    if previous == SPACE:
        count = _cut(cuts, count, previous_start)
    return _cut(cuts, count, end)


@kernel
def cut_texts(texts: Strings, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Offsets of all chunks in `texts.data`, and for each text the index of its first chunk."""
    data, offsets = texts
    cuts = np.empty(offsets[-1] - offsets[0] + 2, np.int64)
    first_chunk = np.zeros(len(offsets), np.int64)
    cuts[0] = offsets[0]
    for text in range(len(offsets) - 1):
        first_chunk[text + 1] = cut_text(
            data, offsets[text], offsets[text + 1], classes, cuts, first_chunk[text]
        )
    return cuts[: first_chunk[-1] + 1], first_chunk
