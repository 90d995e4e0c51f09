"""Finds the longest token that starts at each position of a text.

With a link from each token to its longest prefix token, that is the whole segmentation lattice. The
matcher is an Aho-Corasick automaton over the reversed tokens, run from right to left. A position is a
*unit*: a character, or a byte where tokens may hold parts of characters.
"""

from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, inline, kernel, prefetch, put
from thundertok.kernel.intrinsics import BYTE_LANES, bytes_between, choose, trailing_zeros
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.scanner import character_at

# Two stand-ins come before the real tokens, and double as symbols: a unit that is no token of its own,
# and the gap between two chunks.
FALLBACK, SEPARATOR, FIRST_TOKEN = 0, 1, 2

PARENT, BASE, FAIL, LONGEST = range(4)
ROOT, LEAF = 0, 0
_PLAIN = 4  # So many ASCII characters are worth reading as a whole vector.
_STREAMS = 32
# Where those start in the scratch space, after the states.
_POSITIONS, _CHILDREN, _GOALS = _STREAMS, 2 * _STREAMS, 3 * _STREAMS


class Automaton(NamedTuple):
    """A double array: state `s` goes on symbol `c` to `base[s] + c` if that state's parent is `s`.

    A state is four int32 values (parent, base, fail, longest match), so a step reads one cache line.
    The root has a child for every symbol. A state without children has the base LEAF, and no failure
    link leads to one.
    """

    states: np.ndarray
    symbol_of: np.ndarray  # By code point, or by byte if it has 256 entries.
    longest_token: int  # In units.


class TokenLinks(NamedTuple):
    """For the stand-ins and then each token: its longest proper prefix token, and its length in units."""

    prefix_link: np.ndarray
    lengths: np.ndarray


@inline
def step(states: np.ndarray, state: int, symbol: int) -> int:
    while True:
        child = at(states, 4 * state + BASE) + symbol
        if at(states, 4 * child + PARENT) == state:
            return child
        state = at(states, 4 * state + FAIL)


@inline
def read_symbols(chunks: Strings, first: int, last: int, symbol_of: np.ndarray, symbols: np.ndarray) -> int:
    """Write the symbols of chunks `first` to `last - 1`, each followed by SEPARATOR; return their count."""
    count = 0
    for chunk in range(first, last):
        position, end = at(chunks.offsets, chunk), at(chunks.offsets, chunk + 1)
        while position < end:
            size = 0
            if at(chunks.data, position) < 0x80 and position + BYTE_LANES <= len(chunks.data):
                size = min(trailing_zeros(~bytes_between(chunks.data, position, 0, 0x7F)), end - position)
            if size >= _PLAIN:  # What is written beyond them is overwritten.
                for place in range(BYTE_LANES):
                    put(symbols, count + place, at(symbol_of, at(chunks.data, position + place)))
                position, count = position + size, count + size
                continue
            unit, size = (
                (at(chunks.data, position), 1)
                if len(symbol_of) == 256
                else character_at(chunks.data, position)
            )
            put(symbols, count, at(symbol_of, unit))
            position, count = position + size, count + 1
        put(symbols, count, SEPARATOR)
        count += 1
    return count


@inline
def find_matches(
    automaton: Automaton, symbols: np.ndarray, count: int, matches: np.ndarray, streams: np.ndarray
) -> None:
    """Set `matches[i]` to the longest token at `symbols[i]`, for i below `count`.

    One walk waits for memory at every step and mispredicts every failure link. So several stretches
    of the text are walked in turns, without a branch, and their cache misses overlap. A stretch starts
    from the root, which is wrong for one token's length at most; its right neighbour walks on over that.
    `streams` is scratch space from `new_streams`.
    """
    states, stretch = automaton.states, count // _STREAMS
    if stretch < 2 * automaton.longest_token:
        state = ROOT
        for position in range(count - 1, -1, -1):
            state = step(states, state, at(symbols, position))
            put(matches, position, at(states, 4 * state + LONGEST))
        return

    for stream in range(_STREAMS):
        streams[stream] = ROOT
        streams[_POSITIONS + stream] = (count if stream == _STREAMS - 1 else (stream + 1) * stretch) - 1
        streams[_GOALS + stream] = max(stream * stretch - automaton.longest_token, 0)
    walking, safe_steps = _STREAMS, stretch
    while walking:
        for _ in range(safe_steps):
            for stream in range(walking):
                child = at(states, 4 * at(streams, stream) + BASE) + at(
                    symbols, at(streams, _POSITIONS + stream)
                )
                put(streams, _CHILDREN + stream, child)
                prefetch(states, 4 * child)
            for stream in range(walking):
                state, position = at(streams, stream), at(streams, _POSITIONS + stream)
                child = at(streams, _CHILDREN + stream)
                missed = at(states, 4 * child + PARENT) != state
                state = choose(missed, state, child)
                fails = missed | (at(states, 4 * state + BASE) == LEAF)  # A leaf would fail next time.
                state = choose(fails, at(states, 4 * state + FAIL), state)
                prefetch(states, 4 * state)
                put(matches, position, at(states, 4 * child + LONGEST))
                put(streams, stream, state)
                put(streams, _POSITIONS + stream, position - 1 + missed)
        unfinished, safe_steps = 0, count
        for stream in range(walking):
            left = at(streams, _POSITIONS + stream) + 1 - at(streams, _GOALS + stream)
            for column in (0, _POSITIONS, _GOALS):
                put(streams, column + unfinished, at(streams, column + stream))
            unfinished += left > 0
            safe_steps = min(safe_steps, left or safe_steps)
        walking = unfinished


@kernel
def new_streams() -> np.ndarray:
    return np.empty(4 * _STREAMS, np.int64)
