"""Lines of code repeat. No token crosses the end of a chunk, so equal chunks have equal ids."""

import numpy as np

from thundertok.kernel import at, inline, kernel, put
from thundertok.kernel.intrinsics import copy_bytes, eight_bytes, folded_product
from thundertok.kernel.lanes import LANES, load_row, store_row
from thundertok.kernel.strings import Strings

_FEWEST_CHUNKS, _LONGEST_MEAN = 32, 48  # Fewer chunks, or the long ones of prose, repeat too seldom to pay.
_MOST_SLOTS = 1 << 16
_NUMBER = (1 << 40) - 1
_MIXER = 0x2545F4914F6CDD1D
_WIDE = 4 * LANES  # So many bytes are copied at once, whatever a chunk's size, as that needs no branch.


@inline
def are_worth_finding(offsets: np.ndarray) -> bool:
    count = len(offsets) - 1
    return count >= _FEWEST_CHUNKS and at(offsets, count) - at(offsets, 0) < _LONGEST_MEAN * count


@inline
def _piece(data: np.ndarray, start: int, size: int, place: int) -> int:
    """Eight bytes of a chunk from `place`, or its last eight, or all that it has."""
    bits = 4 * min(size, 8)
    return eight_bytes(data, start + max(min(place, size - 8), 0)) & ~(-1 << bits << bits)


@inline
def _are_equal(left: np.ndarray, left_start: int, right: np.ndarray, right_start: int, size: int) -> bool:
    difference = 0
    for place in (0, 8, 16, 24):  # As many for every short chunk, so that nothing is mispredicted.
        difference |= _piece(left, left_start, size, place) ^ _piece(right, right_start, size, place)
    place = 32
    while place < size and not difference:
        difference = _piece(left, left_start, size, place) ^ _piece(right, right_start, size, place)
        place += 8
    return not difference


@kernel
def without_repeats(chunks: Strings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The data and offsets of fewer chunks, and the number that each chunk has among those.

    A slot holds the latest chunk with its hash, so some repeats stay.
    """
    (data, offsets), total = chunks, len(chunks.offsets) - 1
    mask = _MOST_SLOTS - 1
    while mask > 2 * total:
        mask >>= 1
    slots = np.zeros(mask + 1, np.int64)  # The upper bits of a hash, above a number from 1.
    kept = np.empty(at(offsets, total) - at(offsets, 0) + _WIDE, np.uint8)
    bounds, numbers, count = np.zeros(total + 1, np.int64), np.empty(total, np.int64), 0
    for chunk in range(total):
        start, end = at(offsets, chunk), at(bounds, count)
        size, has_room = at(offsets, chunk + 1) - start, start + _WIDE <= len(data)
        if has_room:
            value = folded_product(_piece(data, start, size, size) ^ size, _MIXER)
            value = folded_product(_piece(data, start, size, size >> 1) ^ value, _MIXER)
            value = folded_product(_piece(data, start, size, size >> 2) ^ value, _MIXER)
            slot, tag = value & mask, value & ~_NUMBER
            number = at(slots, slot) ^ tag
            if 0 < number <= _NUMBER:
                first = at(bounds, number - 1)
                if at(bounds, number) - first == size and _are_equal(kept, first, data, start, size):
                    put(numbers, chunk, number - 1)
                    continue
            put(slots, slot, tag | count + 1)
        if has_room and size <= _WIDE:
            store_row(kept, end, load_row(data, start))
        else:
            copy_bytes(kept, end, data, start, size)
        put(numbers, chunk, count)
        put(bounds, count + 1, end + size)
        count += 1
    return kept, bounds[: count + 1], numbers


@kernel
def with_repeats(ids: np.ndarray, first_id: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ids of all chunks and their offsets, from those of the chunks that `without_repeats` left."""
    starts = np.zeros(len(numbers) + 1, np.int64)
    for chunk in range(len(numbers)):
        number = at(numbers, chunk)
        put(starts, chunk + 1, at(starts, chunk) + at(first_id, number + 1) - at(first_id, number))
    total = at(starts, len(numbers))
    spread = np.empty(total + LANES, np.uint32)
    for chunk in range(len(numbers)):
        first, start = at(first_id, at(numbers, chunk)), at(starts, chunk)
        count = at(starts, chunk + 1) - start
        if count <= LANES and first + LANES <= len(ids):
            store_row(spread, start, load_row(ids, first))
        else:
            copy_bytes(spread, start, ids, first, 4 * count)
    return spread[:total], starts
