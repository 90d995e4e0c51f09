"""What is known of a word by itself: its best tokens, and the tails at which a phrase could do better.

A row is one cache line of uint32 values. A word's hash names its only possible row, and the newest word takes
it. The words of a block that are not found are solved together, in spare rows after the others.
"""

import numpy as np

from thundertok.kernel import at, inline, put
from thundertok.kernel.intrinsics import (
    LANES,
    add_row,
    eight_bytes,
    equal_lanes,
    fill_lanes,
    largest_lane,
    prefetch,
    trailing_zeros,
)
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import BASE, FALLBACK, PARENT, ROOT, find_matches, read_symbols
from thundertok.tokenizer.characters import Scratch, Tables
from thundertok.tokenizer.viterbi import BLOCK_BYTES, length_of, prefix_of
from thundertok.tokenizer.words.tables import PAYLOAD, WordTables

ROW, ROWS = 16, 1 << 19
KEY_BYTES = 15  # A longer word is solved each time.
# After the key: minus the word's score; its symbol as a part, or 0; how many ids and tails it has; the tails,
# each a state << 16 | minus the score of the rest of the word; and the ids, which end with the row.
COST, COUNTS, TAILS = 4, 5, 6
MOST_TAILS, MOST_IDS = 6, 4
IDS_SHIFT, TAILS_SHIFT = 16, 20  # In COUNTS, above the symbol. No ids means that they are not kept.
TOO_HARD = MOST_TAILS + 1  # As a count of tails: the word's chunk must be searched by characters.

_MASKS = frozen(
    np.frombuffer(b"".join((b"\xff" * min(size, KEY_BYTES)).ljust(16, b"\0") for size in range(17)), "<i8")
)
_NO_TAIL = 1 << 16 | 0xFFFF  # The state of symbol 0 has no children.
_LOOK_AHEAD = 24


def new_rows() -> np.ndarray:
    size = (ROWS + BLOCK_BYTES) * ROW
    room = np.zeros(size + ROW, np.uint32)
    skip = -room.ctypes.data % (4 * ROW) // 4
    return room[skip : skip + size]


@inline
def key_of(words: Strings, word: int) -> tuple[int, int]:
    """The bytes and their number. It reads 16 bytes, however short the word."""
    start = at(words.offsets, word)
    size = min(at(words.offsets, word + 1) - start, KEY_BYTES + 1)
    low = eight_bytes(words.data, start) & at(_MASKS, 2 * size)
    return low, eight_bytes(words.data, start + 8) & at(_MASKS, 2 * size + 1) | size << 56


@inline
def row_of(words: Strings, word: int) -> int:
    low, high = key_of(words, word)
    mixed = low * 0x2545F4914F6CDD1D + high * 0x1B873593CC9E2D51
    return (mixed ^ mixed >> 32) * 0x5851F42D4C957F2D >> 40 & ROWS - 1


@inline
def holds(rows: np.ndarray, row: int, words: Strings, word: int) -> bool:
    low, high = key_of(words, word)
    return (eight_bytes(rows, row * ROW) ^ low | eight_bytes(rows, row * ROW + 2) ^ high) == 0


@inline
def remember(rows: np.ndarray, words: Strings, missed: np.ndarray, count: int) -> None:
    """Move the spare rows of the words in `missed` to their places."""
    for number in range(count):
        word = at(missed, number)
        if at(words.offsets, word + 1) - at(words.offsets, word) <= KEY_BYTES:
            place, (low, high) = row_of(words, word) * ROW, key_of(words, word)
            for column, value in enumerate((low, low >> 32, high, high >> 32)):
                put(rows, place + column, value)
            for column in range(COST, ROW):
                put(rows, place + column, at(rows, (ROWS + number) * ROW + column))


@inline
def solve(
    rows: np.ndarray,
    words: Strings,
    missed: np.ndarray,
    count: int,
    tables: Tables,
    word_tables: WordTables,
    scratch: Scratch,
    bounds: np.ndarray,
) -> None:
    """Fill a spare row for each word in `missed`. `bounds` is scratch space."""
    symbols, matches, sums = scratch.symbols, scratch.matches, scratch.path.tokens
    units = bounds[0] = 0
    for number in range(count):
        word = at(missed, number)
        units += read_symbols(words, word, word + 1, tables.automaton.symbol_of, symbols[units:])
        put(bounds, number + 1, units)
    find_matches(tables.automaton, symbols, units, matches, scratch.streams)

    # The best score from each position to the end of all the words.
    put(sums, units, 0)
    for position in range(units - 1, -1, -1):
        ahead = at(matches, max(position - _LOOK_AHEAD, 0))
        prefetch(tables.model.rows, ahead * LANES)
        options = add_row(tables.model.rows, at(matches, position) * LANES, sums, position + 1)
        put(sums, position, largest_lane(options))

    for number in range(count):
        ahead = at(matches, at(bounds, min(number + 4, count - 1)))
        prefetch(tables.model.links, ahead)
        prefetch(tables.outputs, ahead)
        place, start, end = (ROWS + number) * ROW, at(bounds, number), at(bounds, number + 1) - 1
        put(rows, place + COST, at(sums, end) - at(sums, start))
        put(rows, place + COUNTS, _write_ids(rows, place, start, end, tables, matches, sums) << IDS_SHIFT)
    for number in range(count):
        place, word = (ROWS + number) * ROW, at(missed, number)
        start, end = at(bounds, number), at(bounds, number + 1) - 1
        symbol, tails = _write_tails(rows, place, start, end, words, word, word_tables, sums)
        if min(end - start, tables.model.longest_token) > LANES:  # `sums` knows no longer token.
            tails = TOO_HARD
        put(rows, place + COUNTS, at(rows, place + COUNTS) | symbol | tails << TAILS_SHIFT)


@inline
def _write_ids(
    rows: np.ndarray, place: int, start: int, end: int, tables: Tables, matches: np.ndarray, sums: np.ndarray
) -> int:
    """Returns their number, or 0 if they are too many, or two ways tie, or a character is no token."""
    model, count = tables.model, 0
    while start < end:
        token = at(matches, start)
        best = equal_lanes(add_row(model.rows, token * LANES, sums, start + 1), fill_lanes(at(sums, start)))
        length = trailing_zeros(best) + 1
        while length_of(model, token) > length:
            token = prefix_of(model, token)
        if best & best - 1 or token == FALLBACK or count == MOST_IDS:
            return 0
        for column in range(ROW - MOST_IDS, ROW - 1):
            put(rows, place + column, at(rows, place + column + 1))
        put(rows, place + ROW - 1, at(tables.outputs, token) >> 8)
        start, count = start + length, count + 1
    return count


@inline
def _write_tails(
    rows: np.ndarray,
    place: int,
    start: int,
    end: int,
    words: Strings,
    word: int,
    word_tables: WordTables,
    sums: np.ndarray,
) -> tuple[int, int]:
    """Returns the word's own symbol, and the number of tails.

    A tail is left out if no phrase gains as much by it as the word loses by being cut there.
    """
    parts, state, unit, count = word_tables.parts, ROOT, start, 0
    for tail in range(MOST_TAILS):
        put(rows, place + TAILS + tail, _NO_TAIL)
    for position in range(at(words.offsets, word), at(words.offsets, word + 1)):
        symbol, gain = at(parts, 4 * state + PAYLOAD), at(parts, 4 * state + PAYLOAD + 1)
        if symbol and gain + at(sums, unit) >= at(sums, start):
            cost = at(sums, end) - at(sums, unit)
            if count == MOST_TAILS or cost >> 16:
                return 0, TOO_HARD
            put(rows, place + TAILS + count, 1 + symbol << 16 | cost)
            count += 1
        byte = at(words.data, position)
        child = at(parts, 4 * state + BASE) + at(word_tables.byte_symbols, byte)
        if at(parts, 4 * child + PARENT) != state:
            return 0, count
        state, unit = child, unit + (byte & 0xC0 != 0x80)
    return at(parts, 4 * state + PAYLOAD), count
