"""Finds the longest token that starts at each position of a text.

With a link from each token to its longest prefix token, that is the whole segmentation lattice. The
matcher is an Aho-Corasick automaton over the reversed tokens, run from right to left. A position is a
*unit*: a character, or a byte where tokens may hold parts of characters.
"""

from typing import Any, NamedTuple

import numpy as np

from thundertok.kernel import at, inline, kernel, prefetch, put, subroutine
from thundertok.kernel.intrinsics import (
    BYTE_LANES,
    bytes_between,
    choose,
    eight_bytes,
    put_eight_bytes,
    trailing_zeros,
    widen_bytes,
)
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.scanner import character_at

# Two stand-ins come before the real tokens: a unit that is no token of its own, and the gap between chunks.
FALLBACK, SEPARATOR, FIRST_TOKEN = 0, 1, 2
# A byte, or an ASCII character, is its own symbol. Other characters that are in some token follow these two.
UNKNOWN_SYMBOL, SEPARATOR_SYMBOL, FIRST_CHARACTER_SYMBOL = 256, 257, 258

SYMBOL, LONGEST, BASE, FAIL = range(4)
STATE_SHIFT = 2  # States, bases and symbols are stored times four, as indices into the flat table.
ROOT = 0
_PLAIN = 4  # So many ASCII characters are worth reading as a whole vector.
_FEWEST_STREAMS, _STREAMS = 8, 128
# What each has in the scratch space, as uint32. A position and a goal take two, as a chunk may be any size.
_CHILD, _FAIL, _POSITION, _GOAL, _STREAM = 0, 1, 2, 4, 6


class Automaton(NamedTuple):
    """A double array: state `s` goes on symbol `c` to `base[s] + c` if that is a state for the symbol `c`.

    A state is four int32 values (symbol, longest match, base, fail), so a step reads one cache line. No two
    states with children share a base. One without has the base and the link of the state that it fails to.
    The root has a child for every symbol.
    """

    states: np.ndarray
    symbol_of: np.ndarray  # By code point, or by byte if it has 256 entries.
    longest_token: int  # In units.
    last_token: int


class TokenLinks(NamedTuple):
    """For the stand-ins and then each token: its longest proper prefix token, and its length in units."""

    prefix_link: np.ndarray
    lengths: np.ndarray


@inline
def step(states: np.ndarray, state: int, symbol: int) -> int:
    while True:
        child = at(states, state + BASE) + symbol
        if at(states, child + SYMBOL) == symbol:
            return child
        state = at(states, state + FAIL)


@subroutine
def read_symbols(
    chunks: Strings, first: int, last: int, symbol_of: np.ndarray, symbols: np.ndarray, bounds: Any
) -> int:
    """Write the symbols of chunks `first` to `last - 1`, each with a separator, and return their count.

    `bounds` is None, or the offsets of the chunks among all symbols, which it extends from `first` on.
    """
    count = 0
    for chunk in range(first, last):
        position, end = at(chunks.offsets, chunk), at(chunks.offsets, chunk + 1)
        while position < end:
            size = 0
            if at(chunks.data, position) < 0x80 and position + BYTE_LANES <= len(chunks.data):
                size = min(trailing_zeros(~bytes_between(chunks.data, position, 0, 0x7F)), end - position)
            if size >= _PLAIN:  # What is written beyond them is overwritten.
                widen_bytes(symbols, count, chunks.data, position, STATE_SHIFT)
                position, count = position + size, count + size
                continue
            unit, size = (
                (at(chunks.data, position), 1)
                if len(symbol_of) == 256
                else character_at(chunks.data, position)
            )
            put(symbols, count, at(symbol_of, unit))
            position, count = position + size, count + 1
        put(symbols, count, SEPARATOR_SYMBOL << STATE_SHIFT)
        count += 1
        if bounds is not None:
            put(bounds, chunk + 1, at(bounds, first) + count)
    return count


@subroutine
def find_matches(
    automaton: Automaton, symbols: np.ndarray, count: int, matches: np.ndarray, streams: np.ndarray
) -> None:
    """Set `matches[i]` to the longest token at `symbols[i]`, for i below `count`.

    One walk waits for memory at every step and mispredicts every failure link. So several stretches
    of the text are walked in turns, without a branch, and their cache misses overlap. A stretch starts
    from the root. That is right at a separator, and elsewhere wrong for one token's length at most, which
    its right neighbour then walks on over. `streams` is scratch space from `new_streams`.
    """
    states, overlap = automaton.states, automaton.longest_token
    walking = min(count // (2 * overlap), _STREAMS)
    if walking < _FEWEST_STREAMS:
        _walk(states, symbols, count, count, matches)
        return

    stretch, position = count // walking, count - 1
    for stream in range(walking):
        put(streams, stream * _STREAM + _CHILD, at(states, ROOT + BASE) + at(symbols, position))
        put(streams, stream * _STREAM + _FAIL, ROOT)
        put_eight_bytes(streams, stream * _STREAM + _POSITION, position)
        position = (walking - 1 - stream) * stretch - 1
        goal, lowest = position, max(position + 1 - overlap, 1)
        while goal >= lowest and at(symbols, goal) != SEPARATOR_SYMBOL << STATE_SHIFT:
            goal -= 1
        put_eight_bytes(streams, stream * _STREAM + _GOAL, max(goal + 1, 1))
        if goal >= lowest:
            position = goal
    safe_steps = stretch - overlap - 1
    while walking:
        for _ in range(safe_steps):
            for stream in range(walking):
                _advance(states, symbols, matches, streams, stream * _STREAM)
        safe_steps = count
        for row in range((walking - 1) * _STREAM, -1, -_STREAM):
            left = eight_bytes(streams, row + _POSITION) + 1 - eight_bytes(streams, row + _GOAL)
            if left:
                safe_steps = min(safe_steps, left)
            else:  # The last takes its place.
                walking -= 1
                for column in range(0, _STREAM, 2):
                    put_eight_bytes(streams, row + column, eight_bytes(streams, walking * _STREAM + column))
    _walk(states, symbols, overlap, 1, matches)  # No stream takes position 0, as a step looks one further.


@inline
def _walk(states: np.ndarray, symbols: np.ndarray, count: int, wanted: int, matches: np.ndarray) -> None:
    state = ROOT
    for position in range(count - 1, -1, -1):
        state = step(states, state, at(symbols, position))
        if position < wanted:
            put(matches, position, at(states, state + LONGEST))


@inline
def _advance(
    states: np.ndarray, symbols: np.ndarray, matches: np.ndarray, streams: np.ndarray, row: int
) -> None:
    """Take the child that the stream has fetched, or else its failure link, and fetch the next child."""
    child, position = at(streams, row + _CHILD), eight_bytes(streams, row + _POSITION)
    found = at(states, child + SYMBOL) == at(symbols, position)
    longest, state = at(states, child + LONGEST), choose(found, child, at(streams, row + _FAIL))
    following = position - found
    child_and_fail = eight_bytes(states, state + BASE) + at(symbols, following)
    put(matches, position, longest)
    put_eight_bytes(streams, row + _CHILD, child_and_fail)
    put_eight_bytes(streams, row + _POSITION, following)
    prefetch(states, child_and_fail & 0xFFFFFFFF)


@kernel
def new_streams() -> np.ndarray:
    return np.empty(_STREAMS * _STREAM, np.uint32)
