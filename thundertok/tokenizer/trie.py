"""Builds the automaton: a trie of the reversed tokens, packed into a double array, with failure links."""

from typing import NamedTuple

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.kernel import at, inline, kernel, prefetch, put
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import (
    BASE,
    FAIL,
    FALLBACK,
    FIRST_CHARACTER_SYMBOL,
    FIRST_TOKEN,
    LONGEST,
    ROOT,
    SEPARATOR,
    SEPARATOR_SYMBOL,
    STATE_SHIFT,
    SYMBOL,
    UNKNOWN_SYMBOL,
    Automaton,
    TokenLinks,
    step,
)
from thundertok.tokenizer.scanner import CODE_POINTS, character_at

_FREE = -1
_MOST_STATES = 1 << 31 - STATE_SHIFT
_IS_STATE, _IS_BASE = 1, 2
_LOOK_AHEAD = 16
_SECOND_CHANCES = 12  # A slot that one family has passed over is offered again until it is so far behind.


class _Trie(NamedTuple):
    """Nodes in breadth-first order. The children of n are `first_child[n]` to `first_child[n + 1] - 1`.

    Siblings come in the order of the first token that passes through them. Going down by first
    children from `branch[t]`, for each token t where that is not ROOT, visits every node once.
    """

    symbol: np.ndarray
    first_child: np.ndarray
    token: np.ndarray  # The one that ends at the node, or FALLBACK.
    branch: np.ndarray


def build_automaton(tokens: Strings, by_bytes: bool) -> tuple[Automaton, TokenLinks]:
    """Token i is matched as `FIRST_TOKEN + i`. The tokens are distinct, and frequent ones come first."""
    units, offsets, frequency = _split_into_units(tokens, by_bytes)
    symbol_of = np.full(256 if by_bytes else CODE_POINTS, UNKNOWN_SYMBOL, np.int32)
    own = 256 if by_bytes else 0x80
    symbol_of[:own] = np.arange(own)
    # Frequent characters get small symbols, so that the children of a state lie close together.
    others = own + np.flatnonzero(frequency[own:])
    symbol_count = FIRST_CHARACTER_SYMBOL + len(others)
    others = others[np.argsort(-frequency[others], kind="stable")]
    symbol_of[others] = np.arange(FIRST_CHARACTER_SYMBOL, symbol_count)

    room = len(units) + 2
    trie = _Trie(*(np.zeros(size, np.int32) for size in (room, room, room, len(offsets) - 1)))
    node_count = _grow_trie(units, offsets, symbol_of, symbol_count, trie)
    del units
    slots, capacity, used = np.zeros(node_count, np.int32), 2 * node_count + 4 * symbol_count, 0
    while not used:
        used = _assign_slots(trie, symbol_count, slots, np.zeros(capacity, np.uint8))
        capacity *= 2
    if used > _MOST_STATES:
        raise ThunderTokError(
            f"these {len(offsets) - 1:,} tokens need {used:,} states to be matched, and {_MOST_STATES:,} is "
            "the most. Lower seeds or max_token_characters (--set KEY=N)."
        )

    states = np.empty((used, 4), np.int32)
    lengths = np.concatenate([[1, 1], np.diff(offsets)]).astype(np.uint8)
    links = TokenLinks(np.zeros(len(lengths), np.int32), lengths)
    _link_states(trie, slots, symbol_count, states, links.prefix_link)
    symbol_of <<= STATE_SHIFT
    return Automaton(frozen(states), frozen(symbol_of), int(lengths.max()), len(lengths) - 1), links


def lengths_in_units(tokens: Strings, by_bytes: bool) -> np.ndarray:
    return np.diff(_split_into_units(tokens, by_bytes)[1])


@kernel
def _split_into_units(tokens: Strings, by_bytes: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The code points or bytes, the offset of each token's among them, and how often each occurs."""
    data, bounds = tokens
    units, offsets = np.empty(bounds[-1] - bounds[0], np.int32), np.empty(len(bounds), np.int64)
    frequency = np.zeros(CODE_POINTS, np.int32)
    offsets[0] = count = 0
    for token in range(len(bounds) - 1):
        position, end = at(bounds, token), at(bounds, token + 1)
        while position < end:
            unit, size = (at(data, position), 1) if by_bytes else character_at(data, position)
            put(units, count, unit)
            put(frequency, unit, at(frequency, unit) + 1)
            position, count = position + size, count + 1
        put(offsets, token + 1, count)
    return units[:count], offsets, frequency


@kernel
def _grow_trie(
    units: np.ndarray, offsets: np.ndarray, symbol_of: np.ndarray, symbol_count: int, trie: _Trie
) -> int:
    """Add one depth at a time, as a radix sort would. Returns the number of nodes.

    `members` lists the tokens that go on below the current depth, and `ends` where each node's run ends.
    """
    token_count = len(offsets) - 1
    members, next_members = np.empty(token_count, np.int32), np.empty(token_count, np.int32)
    ends, next_ends = np.empty(token_count + 1, np.int32), np.empty(token_count + 1, np.int32)
    upcoming = np.empty(token_count, np.int32)  # Each member's next symbol, doubled, and 1 if it is its last.
    child_of, filled = np.empty(symbol_count, np.int32), np.empty(symbol_count, np.int32)
    for symbol in range(symbol_count):
        child_of[symbol] = ROOT
    for token in range(token_count):
        members[token] = token
    ends[0] = member_count = token_count
    first, node_count, depth = ROOT, 1, 0

    while first < node_count:
        depth += 1
        for member in range(member_count):
            prefetch(offsets, at(members, min(member + 2 * _LOOK_AHEAD, member_count - 1)))
            prefetch(units, at(offsets, at(members, min(member + _LOOK_AHEAD, member_count - 1)) + 1) - depth)
            position = at(offsets, at(members, member) + 1) - depth
            is_last = position == at(offsets, at(members, member))
            put(upcoming, member, 2 * at(symbol_of, at(units, position)) + is_last)

        last, start, member_count = node_count, 0, 0
        for node in range(first, last):
            first_child, end = node_count, at(ends, node - first)
            put(trie.first_child, node, first_child)
            if end - start == 1 and node != ROOT:  # As most are.
                token, is_last = at(members, start), at(upcoming, start) & 1
                put(trie.symbol, node_count, at(upcoming, start) >> 1)
                put(trie.token, node_count, (FIRST_TOKEN + token) * is_last)
                put(next_members, member_count, token)
                member_count += 1 - is_last
                put(next_ends, node_count - last, member_count)
                start, node_count = end, node_count + 1
                continue
            for member in range(start, end):
                symbol = at(upcoming, member) >> 1
                if at(child_of, symbol) < first_child:
                    if node == ROOT or member > start:
                        put(trie.branch, at(members, member), node_count)
                    put(trie.symbol, node_count, symbol)
                    put(child_of, symbol, node_count)
                    put(filled, symbol, 0)
                    node_count += 1
                if at(upcoming, member) & 1:
                    put(trie.token, at(child_of, symbol), FIRST_TOKEN + at(members, member))
                else:
                    put(filled, symbol, at(filled, symbol) + 1)
            for child in range(first_child, node_count):
                symbol = at(trie.symbol, child)
                size = at(filled, symbol)
                put(filled, symbol, member_count)
                member_count += size
                put(next_ends, child - last, member_count)
            for member in range(start, end):
                if not at(upcoming, member) & 1:
                    symbol = at(upcoming, member) >> 1
                    put(next_members, at(filled, symbol), at(members, member))
                    put(filled, symbol, at(filled, symbol) + 1)
            start = end
        first, members, next_members, ends, next_ends = last, next_members, members, next_ends, ends
    trie.first_child[node_count] = node_count
    return node_count


@inline
def _find_base(trie: _Trie, first: int, last: int, taken: np.ndarray, cursors: np.ndarray, limit: int) -> int:
    """An unused base at which the nodes `first` to `last - 1` are all free, or `limit`.

    Families of about the same size share a cursor that only moves on, which keeps the search linear.
    The holes that large families leave are filled by small ones.
    """
    size = 0
    while 1 << size < last - first:
        size += 1
    while at(taken, at(cursors, size)) & _IS_STATE:
        put(cursors, size, at(cursors, size) + 1)
    for slot in range(at(cursors, size), limit):
        base, child = slot - at(trie.symbol, first), first
        if at(taken, base) & _IS_BASE | at(taken, slot) & _IS_STATE:
            continue
        while child < last and not at(taken, base + at(trie.symbol, child)) & _IS_STATE:
            child += 1
        if child == last:
            put(cursors, size, max(at(cursors, size), slot - _SECOND_CHANCES))
            return base
    return limit


@kernel
def _assign_slots(trie: _Trie, symbol_count: int, slots: np.ndarray, taken: np.ndarray) -> int:
    """Give each node its state. Returns how many states there are, or 0 if `taken` is too short.

    Going token by token puts the states of frequent tokens together, and those of one token in a row.
    Matching is bound by cache misses, so this order matters more than anything in its loop.
    """
    cursors = np.empty(32, np.int64)
    for size in range(len(cursors)):
        cursors[size] = 1 + symbol_count
    for slot in range(1 + symbol_count):
        taken[slot] = _IS_STATE
    taken[1] |= _IS_BASE
    for child in range(trie.first_child[ROOT], trie.first_child[ROOT + 1]):
        slots[child] = 1 + trie.symbol[child]

    limit, top, last_token = len(taken) - symbol_count, 1, len(trie.branch) - 1
    for token in range(last_token + 1):
        # The nodes of a token lie far apart, and each is found through the one before.
        node = at(trie.branch, min(token + _LOOK_AHEAD, last_token))
        prefetch(trie.first_child, node)
        for depth in range(1, 4):
            node = at(trie.branch, min(token + _LOOK_AHEAD - 4 * depth, last_token))
            for _ in range(depth):
                node = at(trie.first_child, node)
            prefetch(trie.first_child, node)
            prefetch(trie.symbol, node)
            prefetch(slots, node)

        node = at(trie.branch, token)
        while node != ROOT and at(trie.first_child, node) < at(trie.first_child, node + 1):
            first, last = at(trie.first_child, node), at(trie.first_child, node + 1)
            base = _find_base(trie, first, last, taken, cursors, limit)
            if base == limit:
                return 0
            put(taken, base, at(taken, base) | _IS_BASE)
            for child in range(first, last):
                slot = base + at(trie.symbol, child)
                put(slots, child, slot)
                put(taken, slot, at(taken, slot) | _IS_STATE)
            node, top = first, max(top, base)
    return top + symbol_count


@kernel
def _link_states(
    trie: _Trie, slots: np.ndarray, symbol_count: int, states: np.ndarray, prefix_link: np.ndarray
) -> None:
    """Fill the states in breadth-first order, since a failure link leads to a shallower one."""
    for slot in range(len(states)):
        state = slot << STATE_SHIFT
        put(states, state + SYMBOL, slot - 1 << STATE_SHIFT if 0 < slot <= symbol_count else _FREE)
        put(states, state + LONGEST, SEPARATOR if slot - 1 == SEPARATOR_SYMBOL else FALLBACK)
        put(states, state + BASE, 1 << STATE_SHIFT)
        put(states, state + FAIL, ROOT)

    # The link of each node's parent, at this depth and the next. A depth has at most one node a token.
    fails, next_fails = np.zeros(len(prefix_link), np.int32), np.empty(len(prefix_link), np.int32)
    first, last = at(trie.first_child, ROOT), at(trie.first_child, ROOT + 1)
    while first < last:  # One depth at a time, so that all that is read is known some nodes ahead.
        for node in range(first, last):
            prefetch(states, at(fails, min(node + 2 * _LOOK_AHEAD, last - 1) - first))
            ahead = min(node + _LOOK_AHEAD, last - 1)
            base = at(states, at(fails, ahead - first) + BASE)
            prefetch(states, base + (at(trie.symbol, ahead) << STATE_SHIFT))
            prefetch(states, at(slots, ahead) << STATE_SHIFT)
            prefetch(prefix_link, at(trie.token, ahead))
            state, symbol = at(slots, node) << STATE_SHIFT, at(trie.symbol, node) << STATE_SHIFT
            fail = step(states, at(fails, node - first), symbol) if first > 1 else ROOT
            token, child = at(trie.token, node), at(trie.first_child, node)
            put(states, state + SYMBOL, symbol)
            put(states, state + LONGEST, token or at(states, fail + LONGEST))
            if token:
                put(prefix_link, token, at(states, fail + LONGEST))
            if child < at(trie.first_child, node + 1):
                put(states, state + BASE, at(slots, child) - at(trie.symbol, child) << STATE_SHIFT)
                put(states, state + FAIL, fail)
            else:
                put(states, state + BASE, at(states, fail + BASE))
                put(states, state + FAIL, at(states, fail + FAIL))
            for sibling in range(child, at(trie.first_child, node + 1)):
                put(next_fails, sibling - last, fail)
        first, last, fails, next_fails = last, at(trie.first_child, last), next_fails, fails
