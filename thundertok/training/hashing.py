"""Two 64-bit hashes of byte strings: one that is stored, and a quicker one that is not."""

import numpy as np

from thundertok.kernel import at, inline, kernel
from thundertok.kernel.intrinsics import eight_bytes, folded_product
from thundertok.kernel.strings import Strings

MIXER = 0x2545F4914F6CDD1D


@inline
def _mix(value: int) -> int:
    """Spreads every bit of `value` over the upper half. Arithmetic wraps at 64 bits."""
    return (value ^ value >> 32 & 0xFFFFFFFF) * MIXER


@inline
def _few_bytes(data: np.ndarray, start: int, count: int) -> int:
    """Fewer than eight bytes as a little-endian integer."""
    if start + 8 <= len(data):
        return eight_bytes(data, start) & (1 << 8 * count) - 1
    value = 0
    for place in range(count - 1, -1, -1):  # From the end, or LLVM sets up vectors on every call.
        value = value << 8 | at(data, start + place)
    return value


@inline
def hash_bytes(data: np.ndarray, start: int, length: int) -> int:
    """Work folders store ranges of this hash, so it is part of their format."""
    value, whole = length * MIXER, start + (length & ~7)
    for position in range(start, whole, 8):
        value = _mix(value ^ eight_bytes(data, position))
    return _mix(_mix(value ^ _few_bytes(data, whole, length & 7)))


@kernel
def hash_strings(strings: Strings) -> np.ndarray:
    data, offsets = strings
    hashes = np.empty(len(offsets) - 1, np.int64)
    for index in range(len(hashes)):
        hashes[index] = hash_bytes(data, at(offsets, index), at(offsets, index + 1) - at(offsets, index))
    return hashes


@inline
def outer_bytes(data: np.ndarray, start: int, length: int) -> tuple[int, int]:
    """The first eight bytes and the last eight, or twice all of a shorter string."""
    if start + 8 > len(data):
        return _few_bytes(data, start, length), _few_bytes(data, start, length)
    bits = 4 * min(length, 8)
    mask = ~(-1 << bits << bits)  # A shift by 64 at once is undefined.
    return eight_bytes(data, start) & mask, eight_bytes(data, start + max(length - 8, 0)) & mask


@inline
def quick_hash(data: np.ndarray, start: int, length: int) -> int:
    """For tables in memory. Up to 16 bytes it takes no turn of its loop. It is unrelated to `hash_bytes`."""
    value = length * MIXER
    for position in range(start + 8, start + length - 8, 8):
        value = folded_product(value ^ eight_bytes(data, position), MIXER)
    first, last = outer_bytes(data, start, length)
    return folded_product(folded_product(first ^ value, MIXER) ^ last, MIXER)


@kernel
def quick_hashes(strings: Strings) -> np.ndarray:
    data, offsets = strings
    hashes = np.empty(len(offsets) - 1, np.int64)
    for index in range(len(hashes)):
        hashes[index] = quick_hash(data, at(offsets, index), at(offsets, index + 1) - at(offsets, index))
    return hashes
