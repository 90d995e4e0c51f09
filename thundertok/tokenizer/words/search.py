"""The steps for a block. Each passes over all its words with few branches, so that cache misses overlap."""

import numpy as np

from thundertok.kernel import at, inline, kernel, put
from thundertok.kernel.intrinsics import BYTE_LANES, bytes_between, count_bits, prefetch, trailing_zeros
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.characters import Tables
from thundertok.tokenizer.viterbi import BLOCK_BYTES, next_block
from thundertok.tokenizer.words.cache import ROW, ROWS, holds, remember, row_of, solve
from thundertok.tokenizer.words.path import choose_edges, write_ids
from thundertok.tokenizer.words.phrases import find_phrases, start_probes
from thundertok.tokenizer.words.tables import WordTables
from thundertok.tokenizer.words.workspace import Workspace

_USUAL_BLOCK = BLOCK_BYTES // 2  # A word takes more room than its characters would.
_LOOK_AHEAD = 16


@kernel
def encode_by_words(
    chunks: Strings, tables: Tables, word_tables: WordTables, space: Workspace
) -> tuple[np.ndarray, np.ndarray]:
    """All ids, and the offset of each chunk's ids among them. No chunk is empty or longer than a block."""
    offsets = chunks.offsets
    ids, first_id = np.empty(offsets[-1] - offsets[0], np.uint32), np.empty(len(offsets), np.int64)
    first_id[0] = first = 0
    while first < len(offsets) - 1:
        last = next_block(offsets, first, _USUAL_BLOCK)
        count = _find_words(chunks, first, last, space)
        missed = _look_up(count, space)
        solve(space.rows, space.words, space.missed, missed, tables, word_tables, space.scratch, space.bounds)
        whole, tails = start_probes(count, last - first, word_tables, space)
        find_phrases(space.whole, whole, False, last - first, word_tables, space)
        find_phrases(space.tails, tails, True, last - first, word_tables, space)
        choose_edges(count, space)
        write_ids(first, last, tables, word_tables, space, ids, first_id)
        remember(space.rows, space.words, space.missed, missed)
        first = last
    return ids[: first_id[-1]], first_id


@inline
def _find_words(chunks: Strings, first: int, last: int, space: Workspace) -> int:
    (text, starts), origin = space.words, at(chunks.offsets, first)
    size, count = at(chunks.offsets, last) - origin, 0
    for position in range(size):
        put(text, position, at(chunks.data, origin + position))
    marks, counts = space.marks, space.bounds  # The latter has the number of words before each 64 bytes.
    for group in range(size // 64 + 1):
        spaces = bytes_between(text, 64 * group, 0x20, 0x20)
        put(marks, group, spaces | bytes_between(text, 64 * group + BYTE_LANES, 0x20, 0x20) << BYTE_LANES)
    put(marks, size // 64, at(marks, size // 64) & (1 << size % 64) - 1)
    for chunk in range(first, last):
        start = at(chunks.offsets, chunk) - origin
        put(marks, start >> 6, at(marks, start >> 6) | 1 << (start & 63))
    for group in range(size // 64 + 1):
        put(counts, group, count)
        left, written = at(marks, group), count
        count += count_bits(left)
        while left:  # Sixteen at a time, whether or not there are as many, which is seldom mispredicted.
            for number in range(16):
                put(starts, written + number, 64 * group + trailing_zeros(left))
                left &= left - 1
            written += 16
    for chunk in range(last - first):
        start = at(chunks.offsets, first + chunk) - origin
        earlier = at(marks, start >> 6) & (1 << (start & 63)) - 1
        put(space.first_word, chunk, at(counts, start >> 6) + count_bits(earlier))
        put(space.is_hard, chunk, False)
    put(space.first_word, last - first, count)
    put(starts, count, size)
    return count


@inline
def _look_up(count: int, space: Workspace) -> int:
    """Find each word's row, or give it a spare one. Returns how many are missed."""
    for word in range(count):
        put(space.places, word, row_of(space.words, word))
    missed = 0
    for word in range(count):
        prefetch(space.rows, at(space.places, word + _LOOK_AHEAD) * ROW)
        row = at(space.places, word)
        is_missed = not holds(space.rows, row, space.words, word)
        put(space.places, word, row ^ (row ^ ROWS + missed) & -is_missed)
        put(space.missed, missed, word)
        missed += is_missed
    return missed
