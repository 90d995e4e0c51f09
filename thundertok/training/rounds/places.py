"""Counts the places in which each seed occurs, so that nothing is memorised from one page.

Each distinct chunk has one page, however many documents repeat it, and one line: itself without the line
ends. A seed has as many places as the fewer of its distinct pages and its distinct lines. So many lines of
one page are one place, and so are many copies of one line or page. With `min_places: auto`, a document that
is a large part of the corpus has a page for each line, as a book would otherwise teach nothing.

A first pass gives each seed two *marks* of 64 bits, in which its pages and its lines each set a bit. That
settles most seeds, and tells which of them a few pages repeat. A second pass counts the others exactly, up to
the number that the recipe demands. Which pages are then held depends on the order, but how many does not.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, inline, kernel, prefetch, put
from thundertok.kernel.intrinsics import count_bits
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import FIRST_TOKEN
from thundertok.tokenizer.viterbi import block_capacity, next_block
from thundertok.training.config import TrainConfig, most_places
from thundertok.training.hashing import hash_bytes
from thundertok.training.origins import PAGE, SIZE_BITS, Chunks, size_class
from thundertok.training.rounds.lattice import Lattice, unpack_matches

_LOOK_AHEAD = 64
_MOST_BITS = 60  # More say only that there are many.
_LARGE_PART = 16  # One in so many bytes.


def long_page(config: TrainConfig, text_bytes: int) -> int | None:
    """The size class from which each line of a document is a page. None if places are not counted."""
    if config.min_places == "auto":
        return int(size_class(text_bytes // _LARGE_PART))
    return 1 << SIZE_BITS if most_places(config) > 1 else None


def new_table(seeds: int, wanted: int) -> np.ndarray:
    """`table[row, 0]` holds the keys of a seed's pages and `table[row, 1]` of its lines. 0 is a free slot."""
    return np.zeros((seeds, 2, wanted), np.int32)


def keys_of(chunks: Chunks, long_page: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of each chunk's page and line. None is 0."""
    lines, pages = hash_lines(chunks.strings), chunks.origins[:, PAGE]
    pages = np.where(pages % (1 << SIZE_BITS) < long_page, pages >> SIZE_BITS, lines)
    return pages.astype(np.int32) | 1, lines.astype(np.int32) | 1


@kernel
def hash_lines(chunks: Strings) -> np.ndarray:
    data, offsets = chunks
    hashes = np.empty(len(offsets) - 1, np.int64)
    for chunk in range(len(hashes)):
        start, end = at(offsets, chunk), at(offsets, chunk + 1)
        while end > start + 1 and at(data, end - 1) in (0x0A, 0x0D):
            end -= 1
        hashes[chunk] = hash_bytes(data, start, end - start) >> 32
    return hashes


@kernel
def add_marks(lattice: Lattice, pages: np.ndarray, lines: np.ndarray, marks: np.ndarray) -> None:
    """Set the bits of each chunk's page and line for the longest seed at each of its positions."""
    matches, chunk = np.empty(block_capacity(lattice.offsets), np.int32), 0
    while chunk < len(pages):
        last, start = next_block(lattice.offsets, chunk), at(lattice.offsets, chunk)
        unpack_matches(lattice, chunk, last, matches, 0)
        while chunk < last:
            page, line = 1 << (at(pages, chunk) >> 8 & 63), 1 << (at(lines, chunk) >> 8 & 63)
            for position in range(at(lattice.offsets, chunk) - start, at(lattice.offsets, chunk + 1) - start):
                prefetch(marks, 2 * at(matches, position + _LOOK_AHEAD))
                row = 2 * at(matches, position)
                put(marks, row, at(marks, row) | page)
                put(marks, row + 1, at(marks, row + 1) | line)
            chunk += 1


@kernel
def mark_prefixes(marks: np.ndarray, prefix_link: np.ndarray) -> None:
    """A seed occurs wherever a longer one does that starts with it."""
    for token in range(len(marks) - 1, FIRST_TOKEN - 1, -1):  # Most prefixes come earlier.
        prefetch(marks, 2 * at(prefix_link, max(token - _LOOK_AHEAD, 0)))
        pages, lines, prefix = at(marks, 2 * token), at(marks, 2 * token + 1), token
        while prefix >= token:
            prefix = at(prefix_link, prefix)
            put(marks, 2 * prefix, at(marks, 2 * prefix) | pages)
            put(marks, 2 * prefix + 1, at(marks, 2 * prefix + 1) | lines)


def merge_marks(parts: list[np.ndarray]) -> np.ndarray:
    return reduce(np.bitwise_or, parts)


@kernel
def bits_set(marks: np.ndarray) -> np.ndarray:
    """It is a lower bound on the pages and on the lines."""
    counts = np.empty((len(marks), 2), np.uint8)
    for index in range(counts.size):
        put(counts, index, count_bits(at(marks, index)))
    return counts


def pages_a_line(bits: np.ndarray) -> np.ndarray:
    """An estimate from `bits_set`. It is low for a seed that a few pages repeat, and 1 for a frequent one."""
    distinct = -np.log1p(-np.clip(np.arange(65), 1, _MOST_BITS) / 64).astype(np.float32)
    return np.minimum(distinct[bits[:, 0]] / distinct[bits[:, 1]], 1)


@inline
def _add(table: np.ndarray, row: int, wanted: int, key: int) -> bool:
    """Whether the key was new to the row, and found a slot."""
    for slot in range(row * wanted, (row + 1) * wanted):
        if at(table, slot) == key:
            return False
        if at(table, slot) == 0:
            put(table, slot, key)
            return True
    return False


class Unsettled(NamedTuple):
    """The seeds that are counted exactly, with a row of the table each. Their longer ones are among them."""

    is_open: np.ndarray  # A bit for each token. It fits the cache, and most matches end here.
    rows: np.ndarray  # For each token, or -1.
    prefix_link: np.ndarray

    @classmethod
    def of(cls, seeds: np.ndarray, prefix_link: np.ndarray) -> "Unsettled":
        rows = np.full(len(prefix_link), -1, np.int32)
        rows[FIRST_TOKEN + seeds] = np.arange(len(seeds))
        return cls(np.packbits(rows >= 0, bitorder="little"), rows, frozen(prefix_link))


@kernel
def add_places(
    lattice: Lattice, pages: np.ndarray, lines: np.ndarray, unsettled: Unsettled, table: np.ndarray
) -> None:
    """Give each chunk's page and line to the unsettled seeds that match in it.

    A seed's prefixes have had all that it has had, so the walk down them ends where nothing is new.
    """
    (is_open, rows, prefix_link), wanted = unsettled, table.shape[2]
    matches, chunk = np.empty(block_capacity(lattice.offsets), np.int32), 0
    while chunk < len(pages):
        last, start = next_block(lattice.offsets, chunk), at(lattice.offsets, chunk)
        size = 0
        count = unpack_matches(lattice, chunk, last, matches, 0)
        positions = np.empty(count + 1, np.int64)
        for position in range(count):
            put(positions, size, position)
            size += at(is_open, at(matches, position) >> 3) >> (at(matches, position) & 7) & 1
        for turn in range(size):
            prefetch(rows, at(matches, at(positions, min(turn + _LOOK_AHEAD, size - 1))))
            ahead = at(rows, at(matches, at(positions, min(turn + _LOOK_AHEAD // 2, size - 1))))
            prefetch(table, 2 * wanted * ahead)
            prefetch(table, 2 * wanted * (ahead + 1) - 1)
            while start + at(positions, turn) >= at(lattice.offsets, chunk + 1):
                chunk += 1
            token = at(matches, at(positions, turn))
            is_new = True
            while is_new and at(rows, token) >= 0:
                is_new = _add(table, 2 * at(rows, token), wanted, at(pages, chunk))
                is_new |= _add(table, 2 * at(rows, token) + 1, wanted, at(lines, chunk))
                token = at(prefix_link, token)
        chunk = last


def merge_places(tables: list[np.ndarray]) -> np.ndarray:
    """One table from those that several workers have for the same seeds."""
    keys = np.sort(np.concatenate(tables, axis=2), axis=2)
    keys[..., 1:] *= keys[..., 1:] != keys[..., :-1]
    return np.sort(keys.view(np.uint32), axis=2)[..., -tables[0].shape[2] :].view(np.int32)


def count_places(table: np.ndarray) -> np.ndarray:
    return np.count_nonzero(table, axis=2).min(axis=1).astype(np.uint8)
