"""The best path over the edges of a block, and its ids."""

import numpy as np

from thundertok.kernel import at, inline, put
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.characters import Tables, encode_block
from thundertok.tokenizer.words.cache import COUNTS, IDS_SHIFT, MOST_IDS, ROW, TAILS_SHIFT
from thundertok.tokenizer.words.tables import (
    KIND_SHIFT,
    PHRASE,
    REACH_SHIFT,
    REACHES,
    SCORE_SHIFT,
    WITH_TIED_TAIL,
    WORD,
    WordTables,
)
from thundertok.tokenizer.words.workspace import Workspace

_BELOW_SCORE, _VALUES = (1 << SCORE_SHIFT) - 1, (1 << REACH_SHIFT) - 1


@inline
def choose_edges(count: int, space: Workspace) -> None:
    edges, one, two, three, four = space.edges, 0, 0, 0, 0  # The best scores that many words back.
    for word in range(count):
        first = word * REACHES
        longer = max(two + at(edges, first + 1), three + at(edges, first + 2), four + at(edges, first + 3))
        best = max(one + at(edges, first), longer)
        put(space.best, REACHES + word, best)
        one, two, three, four = best & ~_BELOW_SCORE, one, two, three


@inline
def _is_tied(word: int, space: Workspace) -> bool:
    """Whether an edge with a tail has only tied. The lengths of tokens within the word then decide."""
    best, ways = at(space.best, REACHES + word), 0
    for reach in range(REACHES):
        earlier, edge = at(space.best, REACHES + word - 1 - reach), at(space.edges, word * REACHES + reach)
        ways += (earlier >> SCORE_SHIFT) + (edge >> SCORE_SHIFT) == best >> SCORE_SHIFT
    return ways > 1 or best >> KIND_SHIFT & 3 == WITH_TIED_TAIL


@inline
def write_ids(
    first: int,
    last: int,
    tables: Tables,
    word_tables: WordTables,
    space: Workspace,
    ids: np.ndarray,
    first_id: np.ndarray,
) -> None:
    """Follow the winning edges back from the end of each chunk."""
    starts, top = space.words.offsets, len(space.ids)
    for chunk in range(last - first - 1, -1, -1):
        low, high, chunk_top = at(space.first_word, chunk), at(space.first_word, chunk + 1), top
        put(first_id, first + chunk + 1, top)
        word, is_hard = high - 1, at(space.is_hard, chunk) != 0
        while word >= low:
            edge = at(space.best, REACHES + word)
            kind, value = edge >> KIND_SHIFT & 3, edge & _VALUES
            earliest, place = word - (edge >> REACH_SHIFT & REACHES - 1), value * ROW * (kind == WORD)
            count = at(space.rows, place + COUNTS) >> IDS_SHIFT & (1 << TAILS_SHIFT - IDS_SHIFT) - 1
            count = count * (kind == WORD) | (kind == PHRASE)
            if count and not is_hard:
                for back in range(1, MOST_IDS + 1):
                    put(space.ids, top - back, at(space.rows, place + ROW - back))
                put(space.ids, top - 1 - MOST_IDS * (kind == WORD), value)  # A word's goes out of the way.
                top -= count
            else:
                if is_hard or (kind != WORD and _is_tied(word, space)):
                    kind, earliest, word, top = WORD, low, high - 1, chunk_top
                start = at(starts, earliest) + (0 if kind == WORD else at(word_tables.sizes, value))
                top = _write_stretch(start, at(starts, word + 1), top, tables, space)
                put(space.ids, top - 1, value)
                top -= kind != WORD
            word = earliest - 1

    shift = at(first_id, first) - top
    for index in range(top, len(space.ids)):
        put(ids, index + shift, at(space.ids, index))
    for chunk in range(first + 1, last + 1):
        put(first_id, chunk, at(first_id, chunk) + shift)


@inline
def _write_stretch(start: int, end: int, top: int, tables: Tables, space: Workspace) -> int:
    """Search some bytes by characters, and write their ids below `top`. Returns the new top."""
    stretch = space.stretch
    stretch[0], stretch[1] = start, end
    encode_block(
        Strings(space.words.data, stretch), 0, 1, tables, space.scratch, space.stretch_ids, stretch[2:]
    )
    top -= at(stretch, 3)
    for index in range(at(stretch, 3)):
        put(space.ids, top + index, at(space.stretch_ids, index))
    return top
