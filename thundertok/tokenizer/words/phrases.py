"""Finding the phrases of a block, from their last part backwards.

A *probe* is a phrase in the making: its last word << 44 | its state in the trie << 16 | minus the score of
the rest of that word.
"""

import numpy as np

from thundertok.kernel import at, inline, put
from thundertok.kernel.intrinsics import eight_bytes, prefetch
from thundertok.tokenizer.automaton import BASE, LEAF, PARENT
from thundertok.tokenizer.words.cache import (
    COST,
    COUNTS,
    IDS_SHIFT,
    MOST_TAILS,
    ROW,
    TAILS,
    TAILS_SHIFT,
    TOO_HARD,
)
from thundertok.tokenizer.words.tables import (
    GAIN_BOUNDS,
    GAIN_SHIFT,
    KIND_SHIFT,
    NO_EDGE,
    PAYLOAD,
    PHRASE,
    REACHES,
    SCORE_SHIFT,
    WITH_TAIL,
    WITH_TIED_TAIL,
    WordTables,
    edge_in,
    pair_slot,
)
from thundertok.tokenizer.words.workspace import USUAL_TAILS, Workspace

_WORD_SHIFT, _STATE_SHIFT = 44, 16
_STATES, _COSTS = (1 << _WORD_SHIFT - _STATE_SHIFT) - 1, (1 << _STATE_SHIFT) - 1


@inline
def start_probes(count: int, chunks: int, word_tables: WordTables, space: Workspace) -> tuple[int, int]:
    """Give each word its own edge, and list the probes that its pair with the word before allows."""
    rows, whole, tails = space.rows, 0, 0
    for word in range(count):
        row = at(space.places, word)
        put(space.before, word + 1, at(rows, row * ROW + COUNTS) & (1 << IDS_SHIFT) - 1)
        put(space.edges, word * REACHES, -at(rows, row * ROW + COST) << SCORE_SHIFT | row)
        for reach in range(1, REACHES):
            put(space.edges, word * REACHES + reach, NO_EDGE)
    for chunk in range(chunks):
        put(space.before, at(space.first_word, chunk), 0)

    for word in range(count):
        place, before, last_word = at(space.places, word) * ROW, at(space.before, word), word << _WORD_SHIFT
        counts, alone = at(rows, place + COUNTS), at(rows, place + COST)
        state = 1 + (counts & (1 << IDS_SHIFT) - 1)
        put(space.whole, whole, last_word | state << _STATE_SHIFT)
        whole += at(word_tables.pairs, pair_slot(before, state)) != 0
        for column in range(TAILS, TAILS + USUAL_TAILS):
            tail = at(rows, place + column)
            gain = at(GAIN_BOUNDS, at(word_tables.pairs, pair_slot(before, tail >> _STATE_SHIFT)))
            put(space.tails, tails, last_word | tail)
            tails += gain >= (tail & _COSTS) - alone
        kept = counts >> TAILS_SHIFT
        if kept > USUAL_TAILS:
            if kept == TOO_HARD:
                _give_up(word, chunks, space)
            else:
                for column in range(USUAL_TAILS, MOST_TAILS):
                    put(space.tails, tails, last_word | at(rows, place + TAILS + column))
                    tails += column < kept
    return whole, tails


@inline
def find_phrases(
    probes: np.ndarray, count: int, are_tails: bool, chunks: int, word_tables: WordTables, space: Workspace
) -> None:
    """Take all probes back one word at a time, and make edges of those that spell a phrase."""
    states = word_tables.phrases
    for reach in range(1, REACHES):
        for number in range(count):
            probe = at(probes, number)
            base = at(states, 4 * (probe >> _STATE_SHIFT & _STATES) + BASE)
            child = base + at(space.before, (probe >> _WORD_SHIFT) + 1 - reach)
            put(space.children, number, child)
            prefetch(states, 4 * child)
        kept = 0
        for number in range(count):
            probe, child = at(probes, number), at(space.children, number)
            word, state = probe >> _WORD_SHIFT, probe >> _STATE_SHIFT & _STATES
            payload, place = eight_bytes(states, 4 * child + PAYLOAD), word * REACHES + reach
            is_found = at(states, 4 * child + PARENT) == state
            if are_tails:
                alone = at(space.edges, word * REACHES) >> SCORE_SHIFT
                is_found &= (payload >> GAIN_SHIFT) - (probe & _COSTS) >= alone
                if is_found:
                    put(
                        space.edges,
                        place,
                        _with_tail(edge_in(payload), probe & _COSTS, at(space.edges, place)),
                    )
            else:
                put(space.edges, place, NO_EDGE ^ (NO_EDGE ^ edge_in(payload)) & -is_found)
            put(probes, kept, probe ^ (state ^ child) << _STATE_SHIFT)
            kept += is_found & (at(states, 4 * child + BASE) != LEAF)
        count = kept
    for number in range(count):  # These may be phrases of more words than an edge can reach.
        _give_up(at(probes, number) >> _WORD_SHIFT, chunks, space)


@inline
def _with_tail(edge: int, cost: int, rival: int) -> int:
    """The better of `rival` and the phrase's `edge` followed by the rest of the word."""
    if edge == NO_EDGE:
        return rival
    edge -= cost << SCORE_SHIFT
    kind = WITH_TIED_TAIL if edge >> SCORE_SHIFT == rival >> SCORE_SHIFT else WITH_TAIL
    return max(edge ^ (PHRASE ^ kind) << KIND_SHIFT, rival)


@inline
def _give_up(word: int, chunks: int, space: Workspace) -> None:
    """Leave the word's chunk, one of the block's `chunks`, to the search by characters."""
    low, high = 0, chunks
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if at(space.first_word, middle) <= word else (low, middle)
    put(space.is_hard, low, True)
