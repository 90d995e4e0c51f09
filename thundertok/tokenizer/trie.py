"""Builds the automaton: a trie of the reversed tokens, packed into a double array, with failure links."""

from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, inline, kernel
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import (
    BASE,
    FAIL,
    FALLBACK,
    FIRST_TOKEN,
    LEAF,
    LONGEST,
    PARENT,
    ROOT,
    SEPARATOR,
    Automaton,
    TokenLinks,
    step,
)
from thundertok.tokenizer.scanner import CODE_POINTS

_FREE = -1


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
    symbol_count = FIRST_TOKEN + len(alphabet)
    symbol_of = np.zeros(256 if by_bytes else CODE_POINTS, np.int32)
    symbol_of[alphabet] = np.arange(FIRST_TOKEN, symbol_count)

    room = len(units) + 2
    trie = _Trie(*(np.zeros(size, np.int32) for size in (room, room, room, len(offsets) - 1)))
    node_count = _grow_trie(symbol_of[units], offsets, symbol_count, trie)
    slots, capacity, used = np.zeros(node_count, np.int32), 2 * node_count + 4 * symbol_count, 0
    while not used:
        used = _assign_slots(trie, symbol_count, slots, np.zeros(capacity, bool))
        capacity *= 2

    states = np.empty((used, 4), np.int32)
    states[:] = (_FREE, LEAF, ROOT, FALLBACK)
    states[ROOT, BASE], states[1 : 1 + symbol_count, PARENT] = 1, ROOT
    states[1 + SEPARATOR, LONGEST] = SEPARATOR
    lengths = np.concatenate([[1, 1], np.diff(offsets)]).astype(np.uint8)
    links = TokenLinks(np.zeros(len(lengths), np.int32), lengths)
    _link_states(trie, slots, states, links.prefix_link)
    return Automaton(frozen(states), frozen(symbol_of), int(lengths.max())), links


@kernel
def _character_offsets(tokens: Strings) -> np.ndarray:
    offsets = np.empty(len(tokens.offsets), np.int64)
    offsets[0] = count = 0
    for token in range(len(offsets) - 1):
        for position in range(tokens.offsets[token], tokens.offsets[token + 1]):
            count += at(tokens.data, position) & 0xC0 != 0x80
        offsets[token + 1] = count
    return offsets


@kernel
def _grow_trie(symbols: np.ndarray, offsets: np.ndarray, symbol_count: int, trie: _Trie) -> int:
    """Add one depth at a time, as a radix sort would. Returns the number of nodes.

    `members` lists the tokens that go on below the current depth, and `ends` where each node's run ends.
    """
    token_count = len(offsets) - 1
    members, next_members = np.empty(token_count, np.int32), np.empty(token_count, np.int32)
    ends, next_ends = np.empty(token_count + 1, np.int32), np.empty(token_count + 1, np.int32)
    upcoming = np.empty(token_count, np.int32)  # Each member's next symbol; negated if it is its last.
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
            position = at(offsets, at(members, member) + 1) - depth
            upcoming[member] = at(symbols, position) * (
                1 - 2 * (position == at(offsets, at(members, member)))
            )

        last, start, member_count = node_count, 0, 0
        for node in range(first, last):
            trie.first_child[node], end = node_count, at(ends, node - first)
            for member in range(start, end):
                symbol = abs(at(upcoming, member))
                if child_of[symbol] < trie.first_child[node]:
                    if node == ROOT or member > start:
                        trie.branch[members[member]] = node_count
                    trie.symbol[node_count], child_of[symbol], filled[symbol] = symbol, node_count, 0
                    node_count += 1
                if upcoming[member] < 0:
                    trie.token[child_of[symbol]] = FIRST_TOKEN + members[member]
                else:
                    filled[symbol] += 1
            for child in range(trie.first_child[node], node_count):
                symbol = at(trie.symbol, child)
                filled[symbol], member_count = member_count, member_count + filled[symbol]
                next_ends[child - last] = member_count
            for member in range(start, end):
                if upcoming[member] > 0:
                    next_members[filled[upcoming[member]]] = members[member]
                    filled[upcoming[member]] += 1
            start = end
        first, members, next_members, ends, next_ends = last, next_members, members, next_ends, ends
    trie.first_child[node_count] = node_count
    return node_count


@inline
def _find_base(trie: _Trie, first: int, last: int, taken: np.ndarray, cursors: np.ndarray, limit: int) -> int:
    """A base at which the nodes `first` to `last - 1` are all free, or `limit`.

    Families of about the same size share a cursor that only moves on, which keeps the search linear.
    The holes that large families leave are filled by small ones.
    """
    size = 0
    while 1 << size < last - first:
        size += 1
    for slot in range(cursors[size], limit):
        base, child = slot - at(trie.symbol, first), first
        while child < last and not taken[base + at(trie.symbol, child)]:
            child += 1
        if child == last:
            cursors[size] = slot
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
        taken[slot] = True
    for child in range(trie.first_child[ROOT], trie.first_child[ROOT + 1]):
        slots[child] = 1 + trie.symbol[child]

    limit, top = len(taken) - symbol_count, 1
    for token in range(len(trie.branch)):
        node = at(trie.branch, token)
        while node != ROOT and trie.first_child[node] < trie.first_child[node + 1]:
            first, last = at(trie.first_child, node), at(trie.first_child, node + 1)
            base = _find_base(trie, first, last, taken, cursors, limit)
            if base == limit:
                return 0
            for child in range(first, last):
                slots[child] = base + trie.symbol[child]
                taken[slots[child]] = True
            node, top = first, max(top, base)
    return top + symbol_count


@kernel
def _link_states(trie: _Trie, slots: np.ndarray, states: np.ndarray, prefix_link: np.ndarray) -> None:
    """Fill the states in breadth-first order, since a failure link leads to a shallower one."""
    for node in range(len(slots)):
        state = at(slots, node)
        for child in range(trie.first_child[node], trie.first_child[node + 1]):
            slot, fail, longest = at(slots, child), ROOT, FALLBACK
            if node != ROOT:
                fail = step(states, at(states, 4 * state + FAIL), at(trie.symbol, child))
                longest = at(states, 4 * fail + LONGEST)
                if states[fail, BASE] == LEAF:
                    fail = at(states, 4 * fail + FAIL)
            if trie.token[child] != FALLBACK:
                prefix_link[trie.token[child]] = longest
                longest = at(trie.token, child)
            states[slot, PARENT], states[slot, FAIL], states[slot, LONGEST] = state, fail, longest
            grandchild = at(trie.first_child, child)
            if grandchild < trie.first_child[child + 1]:
                states[slot, BASE] = slots[grandchild] - trie.symbol[grandchild]
