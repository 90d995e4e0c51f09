"""A hash table that sums counts by string."""

from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, inline, kernel, prefetch, put
from thundertok.kernel.intrinsics import copy_bytes, eight_bytes
from thundertok.kernel.strings import Strings, frozen
from thundertok.training.hashing import outer_bytes, quick_hashes

_LOOK_AHEAD = 32
_INDEX_BITS = 32
_INDEX = (1 << _INDEX_BITS) - 1


class Spans(NamedTuple):
    """String i is `data[starts[i] : ends[i]]`, and `quick_hash` of it is `hashes[i]`."""

    data: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    hashes: np.ndarray


class _Table(NamedTuple):
    """Open addressing. A slot is 0, or 32 bits of the hash above the string's number, from 1.

    String n ends at `entries[n, 0]` in `data` and has the count `entries[n, 1]`.
    """

    slots: np.ndarray
    entries: np.ndarray
    data: np.ndarray


class StringCounter:
    """Sums counts by string. Unlike Arrow's grouping, it takes more input without starting over."""

    def __init__(self) -> None:
        self._table = _Table(np.zeros(16, np.int64), np.zeros((1, 2), np.int64), np.empty(0, np.uint8))
        self._size = 0

    def __len__(self) -> int:
        return self._size

    @property
    def text_bytes(self) -> int:
        """Of the distinct strings, with a separator after each."""
        return int(self._table.entries[self._size, 0]) + self._size

    def add(self, strings: Strings, counts: np.ndarray) -> np.ndarray:
        """Returns the index that each string has in `totals`."""
        data, offsets = strings
        return self.add_spans(Spans(data, offsets[:-1], offsets[1:], quick_hashes(strings)), counts)

    def add_spans(self, spans: Spans, counts: np.ndarray) -> np.ndarray:
        slots, entries, data = self._table
        most, end = self._size + len(counts), entries[self._size, 0]
        if 3 * most > 2 * len(slots):
            slots = np.zeros(1 << (3 * most // 2).bit_length(), np.int64)
            _move_slots(self._table.slots, slots)
        entries = _with_room(entries, self._size + 1, most + 1)
        data = _with_room(data, end, end + (spans.ends - spans.starts).sum())
        self._table = _Table(slots, entries, data)
        numbers = np.empty(len(counts), np.int32)
        self._size = _insert(self._table, self._size, Spans(*map(frozen, spans)), frozen(counts), numbers)
        return numbers

    def totals(self) -> tuple[Strings, np.ndarray]:
        """The distinct strings in the order they came, and their counts."""
        offsets, counts = self._table.entries[: self._size + 1].T
        data = self._table.data[: offsets[-1]]
        if 16 * len(data) < 15 * len(self._table.data):  # A view would hold on to the rest.
            data = data.copy()
        return Strings.of(data, offsets.copy()), frozen(counts[1:].copy())


def _with_room(array: np.ndarray, used: int, needed: int) -> np.ndarray:
    if needed <= len(array):
        return array
    larger = np.empty((max(needed, 2 * len(array)), *array.shape[1:]), array.dtype)
    larger[:used] = array[:used]
    return larger


@kernel
def _move_slots(old: np.ndarray, new: np.ndarray) -> None:
    for slot in old:
        if slot:
            place = slot >> _INDEX_BITS & len(new) - 1
            while at(new, place):
                place = place + 1 & len(new) - 1
            put(new, place, slot)


@inline
def _equal(left: np.ndarray, left_start: int, right: np.ndarray, right_start: int, length: int) -> bool:
    left_first, left_last = outer_bytes(left, left_start, length)
    right_first, right_last = outer_bytes(right, right_start, length)
    if left_first != right_first or left_last != right_last:
        return False
    place = 8
    while place < length - 8 and eight_bytes(left, left_start + place) == eight_bytes(
        right, right_start + place
    ):
        place += 8
    return place >= length - 8


@kernel
def _insert(table: _Table, size: int, spans: Spans, counts: np.ndarray, numbers: np.ndarray) -> int:
    (slots, entries, data), hashes = table, spans.hashes
    mask = len(slots) - 1
    for index in range(len(hashes)):
        # A look-up reads a slot, then its entry, then its bytes. Each is fetched some strings ahead.
        if index + 3 * _LOOK_AHEAD < len(hashes):
            prefetch(slots, at(hashes, index + 3 * _LOOK_AHEAD) >> _INDEX_BITS & mask)
            number = at(slots, at(hashes, index + 2 * _LOOK_AHEAD) >> _INDEX_BITS & mask) & _INDEX
            prefetch(entries, 2 * number)
            prefetch(entries, 2 * number - 2)
            number = at(slots, at(hashes, index + _LOOK_AHEAD) >> _INDEX_BITS & mask) & _INDEX
            prefetch(data, at(entries, 2 * number) - 1)

        tag, start = at(hashes, index) >> _INDEX_BITS, at(spans.starts, index)
        length, place = at(spans.ends, index) - start, tag & mask
        while at(slots, place):
            number = at(slots, place) & _INDEX
            if at(slots, place) >> _INDEX_BITS == tag:
                stored = at(entries, 2 * number - 2)
                if at(entries, 2 * number) - stored == length and _equal(
                    data, stored, spans.data, start, length
                ):
                    break
            place = place + 1 & mask
        else:
            end = at(entries, 2 * size)
            copy_bytes(data, end, spans.data, start, length)
            number = size = size + 1
            put(slots, place, tag << _INDEX_BITS | number)
            put(entries, 2 * number, end + length)
            put(entries, 2 * number + 1, 0)
        put(entries, 2 * number + 1, at(entries, 2 * number + 1) + at(counts, index))
        put(numbers, index, number - 1)
    return size
