"""Cuts chunks into words, and sorts the suffixes of the distinct words."""

from collections.abc import Iterator

import numpy as np

from thundertok.kernel import at, kernel, put
from thundertok.kernel.intrinsics import BYTE_LANES, trailing_zeros
from thundertok.kernel.strings import frozen
from thundertok.tokenizer.scanner import CODE_POINTS, character_at
from thundertok.training.chunks import Counted
from thundertok.training.counter import Spans
from thundertok.training.hashing import quick_hash
from thundertok.training.seeds.filters import bytes_equal
from thundertok.training.seeds.texts import END, PADDING, SPACE, join_chunks

_AT_ONCE = 1 << 15
_CODE_BITS, _SHARE_BITS = 40, 23


def words_of(chunks: Counted) -> Iterator[tuple[Spans, np.ndarray]]:
    """The chunks cut before every space, with their chunks' counts. Each lot overwrites the last."""
    text, found = frozen(join_chunks(chunks)), np.empty((4, _AT_ONCE + BYTE_LANES + 1), np.int64)
    position = chunk = 0
    while chunk < len(chunks.counts):
        size, position, chunk = _cut_words(text, chunks.counts, position, chunk, found)
        starts, ends, hashes, counts = found[:, :size]
        yield Spans(text, starts, ends, hashes), counts


@kernel
def _cut_words(
    text: np.ndarray, counts: np.ndarray, start: int, chunk: int, found: np.ndarray
) -> tuple[int, int, int]:
    """Fill `found` from the word at `start`, in `chunk`. Returns their number, and those two for the next."""
    starts, ends, hashes, occurrences = found[0], found[1], found[2], found[3]
    size, position = 0, start
    while chunk < len(counts) and size < _AT_ONCE:
        edges = bytes_equal(text, position, SPACE) | bytes_equal(text, position, END)
        while edges and chunk < len(counts):
            end = position + trailing_zeros(edges)
            put(starts, size, start)
            put(ends, size, end)
            put(occurrences, size, at(counts, chunk))
            size += end > start
            is_last = at(text, end) == END
            start, chunk, edges = end + is_last, chunk + is_last, edges & edges - 1
        position += BYTE_LANES
    for word in range(size):
        put(hashes, word, quick_hash(text, at(starts, word), at(ends, word) - at(starts, word)))
    return size, start, chunk


@kernel
def add_characters(words: Counted, counts: np.ndarray) -> None:
    """Add to the count of each code point."""
    data, offsets = words.strings
    for word in range(len(offsets) - 1):
        position, end, weight = at(offsets, word), at(offsets, word + 1), at(words.counts, word)
        while position < end:
            code, size = character_at(data, position)
            put(counts, code, at(counts, code) + weight)
            position += size


def sort_roughly(text: np.ndarray, by_bytes: bool) -> np.ndarray:
    """The suffixes that start at a unit, which is a byte or a character, and then one that starts with END.

    They are in order as far as the first 40 bits of their arithmetic codes tell, which is about nine letters.
    That brings most equal candidates together, in a small part of the time that a suffix array takes.
    """
    position_bits = len(text).bit_length()
    keys = _sort_keys(text, by_bytes, position_bits)
    keys[:-1].sort()
    keys &= (1 << position_bits) - 1
    return keys


@kernel
def _sort_keys(text: np.ndarray, by_bytes: bool, position_bits: int) -> np.ndarray:
    """For each suffix, as much of its code as fits above its position. Then the position of an END."""
    keys, shares = np.empty(len(text), np.int64), np.zeros(CODE_POINTS, np.int32)
    count = position = highest = 0
    while position < len(text):
        unit, size = at(text, position), 1
        if unit != END:
            if not by_bytes:
                unit, size = character_at(text, position)
            put(shares, unit, at(shares, unit) + 1)
            put(keys, count, unit << 32 | (at(text, position + size) == END) << 31 | position)
            count, highest = count + 1, max(highest, unit)
        position += size

    below, total = np.empty(highest + 1, np.int32), 1  # The codes below the first unit's end a word.
    for unit in range(highest + 1):
        share = at(shares, unit) * ((1 << _SHARE_BITS) - 1) // max(count, 1)
        put(below, unit, total)
        put(shares, unit, share)
        total += share

    code, unused_bits = 0, max(_CODE_BITS + position_bits - 63, 0)
    for index in range(count - 1, -1, -1):
        entry = at(keys, index)
        unit, rest = entry >> 32, code * (~entry >> 31 & 1)
        code = (at(below, unit) << _CODE_BITS - _SHARE_BITS) + (at(shares, unit) * rest >> _SHARE_BITS)
        put(keys, index, code >> unused_bits << position_bits | entry & (1 << 31) - 1)
    put(keys, count, len(text) - PADDING)
    return keys[: count + 1]
