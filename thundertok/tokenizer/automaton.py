"""Finds the longest token that starts at each position of a text.

With a link from each token to its longest prefix token, that is the whole segmentation lattice. The
matcher is an Aho-Corasick automaton over the reversed tokens, run from right to left. A position is a
*unit*: a character, or a byte where tokens may hold parts of characters.
"""

from typing import NamedTuple

import numpy as np

from thundertok.kernel import inline, kernel
from thundertok.machine import at, put
from thundertok.strings import Strings, frozen
from thundertok.tokenizer.pretokenizer import CODE_POINTS, character_at

# Two stand-ins come before the real tokens, and double as symbols: a unit that is no token of its own,
# and the gap between two chunks.
FALLBACK, SEPARATOR, FIRST_TOKEN = 0, 1, 2

_PARENT, _BASE, _FAIL, _LONGEST = range(4)
_ROOT, _FREE = 0, -1
_STREAMS = 8


class Automaton(NamedTuple):
    """A double array: state `s` goes on symbol `c` to `base[s] + c` if that state's parent is `s`.

    A state is four int32 values (parent, base, fail, longest match), so a step reads one cache line.
    The root has a child for every symbol.
    """

    states: np.ndarray
    symbol_of: np.ndarray  # By code point, or by byte if it has 256 entries.
    longest_token: int  # In units.


class TokenLinks(NamedTuple):
    """For the stand-ins and then each token: its longest proper prefix token, and its length in units."""

    prefix_link: np.ndarray
    lengths: np.ndarray


def build_automaton(tokens: Strings, by_bytes: bool) -> tuple[Automaton, TokenLinks]:
    """Token i of `tokens`, which are distinct and not empty, is matched as `FIRST_TOKEN + i`."""
    data, offsets = tokens.data[tokens.offsets[0] : tokens.offsets[-1]], tokens.offsets - tokens.offsets[0]
    if by_bytes:
        units = data
    else:
        units = np.frombuffer(str(data.data, "utf-8").encode("utf-32-le"), np.int32)
        offsets = _character_offsets(tokens)

    # Frequent units get small symbols, so that the children of a state lie close together.
    frequency = np.bincount(units)
    alphabet = np.flatnonzero(frequency)
    alphabet = alphabet[np.argsort(-frequency[alphabet], kind="stable")]
    symbol_of = np.zeros(256 if by_bytes else CODE_POINTS, np.int32)
    symbol_of[alphabet] = np.arange(FIRST_TOKEN, FIRST_TOKEN + len(alphabet))

    lengths = np.concatenate([[1, 1], np.diff(offsets)]).astype(np.uint8)
    prefix_link = np.zeros(len(lengths), np.int32)
    symbols, symbol_count = symbol_of[units], FIRST_TOKEN + len(alphabet)
    capacity, used = len(units) // 2 + 4 * symbol_count, 0
    while not used:
        states = np.full((capacity, 4), _FREE, np.int32)
        used = _place_states(symbols, offsets, symbol_count, states, prefix_link)
        capacity *= 2
    return Automaton(frozen(states[:used]), frozen(symbol_of), int(lengths.max())), TokenLinks(
        prefix_link, lengths
    )


@kernel
def _character_offsets(tokens: Strings) -> np.ndarray:
    offsets = np.zeros(len(tokens.offsets), np.int64)
    for token in range(len(offsets) - 1):
        count = offsets[token]
        for position in range(tokens.offsets[token], tokens.offsets[token + 1]):
            count += at(tokens.data, position) & 0xC0 != 0x80
        offsets[token + 1] = count
    return offsets


@inline
def _step(states: np.ndarray, state: int, symbol: int) -> int:
    while True:
        child = at(states, 4 * state + _BASE) + symbol
        if at(states, 4 * child + _PARENT) == state:
            return child
        state = at(states, 4 * state + _FAIL)


@inline
def _find_base(states: np.ndarray, children: np.ndarray, count: int, cursors: np.ndarray, limit: int) -> int:
    """A base at which all `children` are free, or `limit`.

    States of about the same width share a cursor that only moves on, which keeps the search linear.
    The holes that wide states leave are filled by narrow ones.
    """
    width = 0
    while 1 << width < count:
        width += 1
    slot = cursors[width]
    while slot < limit:
        base, fitting = slot - at(children, 0), 0
        while fitting < count and at(states, 4 * (base + at(children, fitting)) + _PARENT) == _FREE:
            fitting += 1
        if fitting == count:
            cursors[width] = slot
            return base
        slot += 1
    return limit


@kernel
def _place_states(
    symbols: np.ndarray, offsets: np.ndarray, symbol_count: int, states: np.ndarray, prefix_link: np.ndarray
) -> int:
    """Fill `states` one depth at a time. Returns how many rows matter, or 0 if there is too little room.

    At each depth, `members` lists the tokens that go deeper, and `groups` gives the runs of them that
    share a state, as (state, end of the run).
    """
    token_count = len(offsets) - 1
    members, next_members = np.empty(token_count, np.int32), np.empty(token_count, np.int32)
    groups, next_groups = np.empty((token_count + 1, 2), np.int32), np.empty((token_count + 1, 2), np.int32)
    upcoming = np.empty(token_count, np.int32)  # Each member's next symbol; negated if it is its last.
    children, seen_in = np.empty(symbol_count, np.int32), np.empty(symbol_count, np.int32)
    ending, filled = np.zeros(symbol_count, np.int32), np.zeros(symbol_count, np.int32)
    cursors = np.empty(32, np.int64)
    cursors[:] = symbol_count + 1
    limit, top = len(states) - symbol_count, 1

    states[_ROOT, _PARENT], states[_ROOT, _BASE] = len(states), 1
    for symbol in range(symbol_count):
        seen_in[symbol] = _FREE
        states[1 + symbol, _PARENT], states[1 + symbol, _BASE] = _ROOT, 0
        states[1 + symbol, _FAIL] = _ROOT
        states[1 + symbol, _LONGEST] = SEPARATOR if symbol == SEPARATOR else FALLBACK
    for token in range(token_count):
        members[token] = token
    groups[0, 0], groups[0, 1] = _ROOT, token_count
    group_count, member_count, depth = 1, token_count, 0

    while member_count:
        depth += 1
        for member in range(member_count):
            position = at(offsets, at(members, member) + 1) - depth
            last = position == at(offsets, at(members, member))
            upcoming[member] = at(symbols, position) * (1 - 2 * last)

        start = member_count = next_group_count = 0
        for group in range(group_count):
            state, end = at(groups, 2 * group), at(groups, 2 * group + 1)
            child_count = 0
            for member in range(start, end):
                symbol = abs(at(upcoming, member))
                if seen_in[symbol] != state:
                    seen_in[symbol], ending[symbol], filled[symbol] = state, FALLBACK, 0
                    children[child_count] = symbol
                    child_count += 1
                if upcoming[member] < 0:
                    ending[symbol] = FIRST_TOKEN + members[member]
                else:
                    filled[symbol] += 1

            base = 1 if state == _ROOT else _find_base(states, children, child_count, cursors, limit)
            if base == limit:
                return 0
            states[state, _BASE], top = base, max(top, base)
            for index in range(child_count):
                symbol = at(children, index)
                child, fail, longest = base + symbol, _ROOT, FALLBACK
                if state != _ROOT:
                    fail = _step(states, at(states, 4 * state + _FAIL), symbol)
                    longest = at(states, 4 * fail + _LONGEST)
                if ending[symbol] != FALLBACK:
                    prefix_link[ending[symbol]] = longest
                    longest = at(ending, symbol)
                states[child, _PARENT], states[child, _BASE] = state, 0
                states[child, _FAIL], states[child, _LONGEST] = fail, longest
                if filled[symbol]:
                    filled[symbol], member_count = member_count, member_count + filled[symbol]
                    next_groups[next_group_count, 0], next_groups[next_group_count, 1] = child, member_count
                    next_group_count += 1

            for member in range(start, end):
                symbol = at(upcoming, member)
                if symbol > 0:
                    next_members[filled[symbol]] = members[member]
                    filled[symbol] += 1
            start = end
        members, next_members = next_members, members
        groups, next_groups, group_count = next_groups, groups, next_group_count
    return top + symbol_count


@inline
def read_symbols(chunks: Strings, first: int, last: int, symbol_of: np.ndarray, symbols: np.ndarray) -> int:
    """Write the symbols of chunks `first` to `last - 1`, each followed by SEPARATOR; return their count."""
    count = 0
    for chunk in range(first, last):
        position, end = at(chunks.offsets, chunk), at(chunks.offsets, chunk + 1)
        while position < end:
            if len(symbol_of) == 256:
                unit, size = at(chunks.data, position), 1
            else:
                unit, size = character_at(chunks.data, position)
            put(symbols, count, at(symbol_of, unit))
            position += size
            count += 1
        put(symbols, count, SEPARATOR)
        count += 1
    return count


@inline
def _walk(
    states: np.ndarray, state: int, symbols: np.ndarray, start: int, end: int, matches: np.ndarray
) -> int:
    for position in range(end - 1, start - 1, -1):
        state = _step(states, state, at(symbols, position))
        put(matches, position, at(states, 4 * state + _LONGEST))
    return state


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
        _walk(states, _ROOT, symbols, 0, count, matches)
        return

    for stream in range(_STREAMS):
        streams[stream] = _ROOT
        streams[_STREAMS + stream] = (count if stream == _STREAMS - 1 else (stream + 1) * stretch) - 1
    safe_steps = stretch
    while safe_steps > 2:
        for _ in range(safe_steps):
            for stream in range(_STREAMS):
                state, position = at(streams, stream), at(streams, _STREAMS + stream)
                child = at(states, 4 * state + _BASE) + at(symbols, position)
                difference = at(states, 4 * child + _PARENT) ^ state
                missed = (difference | -difference) >> 63  # All ones or all zeros.
                put(matches, position, at(states, 4 * child + _LONGEST))
                put(streams, stream, child ^ (child ^ at(states, 4 * state + _FAIL)) & missed)
                put(streams, _STREAMS + stream, position - 1 - missed)
        for stream in range(_STREAMS):
            safe_steps = min(safe_steps, streams[_STREAMS + stream] + 1 - stream * stretch)

    for stream in range(_STREAMS):
        start = max(stream * stretch - automaton.longest_token, 0)
        _walk(states, streams[stream], symbols, start, streams[_STREAMS + stream] + 1, matches)


@kernel
def new_streams() -> np.ndarray:
    return np.empty(2 * _STREAMS, np.int64)
