"""Counts the places in which each seed occurs, so that nothing is memorised from one page.

Each distinct chunk has one page, however many documents repeat it, and one line: itself without the line
ends. A seed has as many places as the fewer of its distinct pages and its distinct lines. So many lines of
one page are one place, and so are many copies of one line or page. With `min_places: auto`, a document that
is a large part of the corpus has a page for each line, as a book would otherwise teach nothing.

Counting stops at the number that the recipe demands. Which pages are then held depends on the order, but
how many does not.
"""

import numpy as np

from thundertok.kernel import at, inline, kernel, prefetch, put
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import FIRST_TOKEN
from thundertok.training.config import TrainConfig, most_places
from thundertok.training.hashing import hash_bytes
from thundertok.training.origins import SIZE_BITS, size_class
from thundertok.training.rounds.lattice import Lattice, match_at

_AT_ONCE = 2048
_LOOK_AHEAD = 32
_LARGE_PART = 16  # One in so many bytes.


def long_page(config: TrainConfig, text_bytes: int) -> int | None:
    """As `Labels.of` takes it."""
    if config.min_places == "auto":
        return int(size_class(text_bytes // _LARGE_PART))
    return 1 << SIZE_BITS if most_places(config) > 1 else None


def new_table(tokens: int, wanted: int) -> np.ndarray:
    """`table[token, 0]` holds its pages and `table[token, 1]` its lines, as marks. 0 is a free slot."""
    return np.zeros((tokens, 2, wanted), np.int32)


def as_marks(hashes: np.ndarray) -> np.ndarray:
    return hashes.astype(np.int32) | 1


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


@inline
def _add(table: np.ndarray, row: int, wanted: int, mark: int) -> bool:
    """Whether the mark was new to the row, and found a slot."""
    for slot in range(row * wanted, (row + 1) * wanted):
        if at(table, slot) == mark:
            return False
        if at(table, slot) == 0:
            put(table, slot, mark)
            return True
    return False


@inline
def _is_full(table: np.ndarray, token: int) -> bool:
    return table[token, 0, -1] != 0 and table[token, 1, -1] != 0


@kernel
def add_places(
    lattice: Lattice, pages: np.ndarray, lines: np.ndarray, prefix_link: np.ndarray, table: np.ndarray
) -> None:
    """Give each chunk's page and line to all seeds that match in it.

    A seed's prefixes have had all that it has had, so the walk down them ends where nothing is new.
    """
    wanted, end = table.shape[2], at(lattice.offsets, len(pages))
    is_open = np.empty(len(table), np.uint8)  # Fits the cache, and most matches end here.
    for token in range(len(table)):
        is_open[token] = token >= FIRST_TOKEN and not _is_full(table, token)
    tokens, chunks = np.zeros(_AT_ONCE + _LOOK_AHEAD, np.int64), np.empty(_AT_ONCE, np.int64)
    chunk = 0
    for start in range(0, end, _AT_ONCE):
        size = 0
        for position in range(start, min(start + _AT_ONCE, end)):
            put(tokens, position - start, match_at(lattice, position))
            prefetch(is_open, at(tokens, position - start))
        for position in range(start, min(start + _AT_ONCE, end)):
            chunk += position == at(lattice.offsets, chunk + 1)
            token = at(tokens, position - start)
            put(tokens, size, token)
            put(chunks, size, chunk)
            size += at(is_open, token)
        while size:  # All go down their prefixes in turns, so that their rows can be fetched ahead.
            left = 0
            for turn in range(size):
                ahead = at(tokens, turn + _LOOK_AHEAD)
                prefetch(table, 2 * wanted * ahead)
                prefetch(table, 2 * wanted * (ahead + 1) - 1)
                prefetch(prefix_link, ahead)
                token, source = at(tokens, turn), at(chunks, turn)
                is_new = _add(table, 2 * token, wanted, at(pages, source))
                if _add(table, 2 * token + 1, wanted, at(lines, source)) or is_new:
                    put(is_open, token, not _is_full(table, token))
                    put(tokens, left, at(prefix_link, token))
                    put(chunks, left, source)
                    left += at(is_open, at(prefix_link, token))
            size = left


def merge_places(tables: list[np.ndarray]) -> np.ndarray:
    """One table from those that several workers have for the same tokens."""
    merged = np.zeros_like(tables[0])
    for table in tables:
        _merge(frozen(np.ascontiguousarray(table).ravel()), merged)
    return merged


def count_places(table: np.ndarray) -> np.ndarray:
    return np.count_nonzero(table, axis=2).min(axis=1).astype(np.uint8)


@kernel
def _merge(marks: np.ndarray, table: np.ndarray) -> None:
    for slot in range(len(marks)):
        if at(marks, slot):
            _add(table, slot // table.shape[2], table.shape[2], at(marks, slot))
