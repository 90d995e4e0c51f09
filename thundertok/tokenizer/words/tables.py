"""The phrases of a vocabulary, arranged to be found word by word."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from thundertok.kernel import inline
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import BASE, FAIL, FALLBACK, Automaton
from thundertok.tokenizer.characters import Tables, encode_by_characters
from thundertok.tokenizer.trie import automaton_of
from thundertok.tokenizer.vocabulary import Vocabulary

# Neither trie follows failure links, so the last two columns of a state hold other things.
PAYLOAD = FAIL
MOST_PARTS = (1 << 16) - 3  # With the root and the stand-ins, a part's state fits 16 bits.

# An *edge* is a way to reach the end of a word: from the top, a score, a kind, the number of earlier words
# that it covers, and a phrase's id or a word's row in the cache. Of two equal scores the larger edge wins.
SCORE_SHIFT, KIND_SHIFT, REACH_SHIFT = 28, 26, 24
WORD, WITH_TAIL, WITH_TIED_TAIL, PHRASE = range(4)
REACHES = 1 << KIND_SHIFT - REACH_SHIFT
NO_EDGE = -(1 << 62)

GAIN_SHIFT = 44
_MOST_GAIN = (1 << 63 - GAIN_SHIFT) - 1
_NO_PHRASE = -(1 << GAIN_SHIFT - 1)
_PAIR_BITS = 17
# What a byte in the table of pairs stands for: a gain of at most this.
GAIN_BOUNDS = frozen(np.array([-_MOST_GAIN, *range(-60 * 64, 194 * 64, 64), _MOST_GAIN], np.int32))


class WordTables(NamedTuple):
    """A phrase's *gain* is the score by which it beats the best tokens for all but its last part.

    `phrases` is a trie from the last part to the first. A state's payload is one int64: the largest gain at
    or below it, above the edge of the phrase that ends there. `parts` is a trie over bytes. A state's payload
    is the symbol of the part that ends there, or 0, and the largest gain of a phrase that ends in that part.
    """

    phrases: np.ndarray
    pairs: np.ndarray  # By `pair_slot`, a bound on the gains. It spares most visits to the trie.
    parts: np.ndarray
    byte_symbols: np.ndarray
    sizes: np.ndarray  # In bytes, by id.


def _pair_slots(before: Any, state: Any) -> Any:
    """For the last two parts of a phrase: the symbol of the first, and the state that the second leads to."""
    return (before << 16 | state) * 0x2545F4914F6CDD1D >> 64 - _PAIR_BITS & (1 << _PAIR_BITS) - 1


pair_slot = inline(_pair_slots)


@inline
def edge_in(payload: int) -> int:
    edge = payload << 64 - GAIN_SHIFT >> 64 - GAIN_SHIFT
    return NO_EDGE if edge == _NO_PHRASE else edge


def word_tables(vocabulary: Vocabulary, tables: Tables) -> WordTables | None:
    """None unless there are phrases, and each starts with a space, and so where a word does."""
    tokens, scores = vocabulary.tokens, vocabulary.scores.astype(np.int64)
    ids = [id_ for id_ in vocabulary.matched_ids().tolist() if tokens[id_].rfind(b" ") > 0]
    split = [tokens[id_].split(b" ") for id_ in ids]
    if not ids or any(words[0] for words in split) or vocabulary.byte_level or scores.max() > 0:
        return None
    numbers: dict[bytes, int] = {}
    units = np.array([numbers.setdefault(word, len(numbers)) for _, *words in split for word in words])
    if len(numbers) > MOST_PARTS:
        return None
    offsets = np.cumsum([0, *(len(words) - 1 for words in split)])

    stems = [tokens[id_][: -1 - len(words[-1])] for id_, words in zip(ids, split, strict=True)]
    gains = scores[ids] - _scores_at_least(stems, scores, tables)
    if gains.max() > _MOST_GAIN:
        return None
    reaches = np.minimum(np.diff(offsets), REACHES) - 1
    edges = scores[ids] << SCORE_SHIFT | PHRASE << KIND_SHIFT | reaches << REACH_SHIFT | ids

    by_parts = automaton_of(units, offsets, len(numbers))[0]
    state_gains, state_edges = (np.full(len(by_parts.states), none) for none in (-_MOST_GAIN, _NO_PHRASE))
    for members, states, are_ending in _walk(by_parts, units, offsets):
        np.maximum.at(state_gains, states, gains[members])
        state_edges[states[are_ending]] = edges[members[are_ending]]
    phrases = by_parts.states.copy()
    phrases.view(np.int64)[:, 1] = state_gains << GAIN_SHIFT | state_edges & (1 << GAIN_SHIFT) - 1

    symbols = by_parts.symbol_of.astype(np.int64)
    slots = _pair_slots(symbols[units[offsets[1:] - 2]], 1 + symbols[units[offsets[1:] - 1]])
    pairs = np.zeros(1 << _PAIR_BITS, np.uint8)
    np.maximum.at(pairs, slots, np.searchsorted(GAIN_BOUNDS, gains).astype(np.uint8))

    backwards = Strings.from_list([word[::-1] + b" " for word in numbers])
    by_bytes = automaton_of(*backwards, 256)[0]
    parts = by_bytes.states.copy()
    parts[:, PAYLOAD:] = 0, -_MOST_GAIN
    for members, states, are_ending in _walk(by_bytes, *backwards):
        ending = symbols[members[are_ending]]
        parts[states[are_ending], PAYLOAD:] = np.column_stack([ending, state_gains[1 + ending]])

    sizes = np.fromiter(map(len, tokens), np.int32, len(tokens))
    return WordTables(*map(frozen, (phrases, pairs, parts, by_bytes.symbol_of, sizes)))


def _walk(
    automaton: Automaton, units: np.ndarray, offsets: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each depth: the strings that reach it, their states, and which of them end there."""
    members = np.arange(len(offsets) - 1)
    states, positions = np.zeros(len(members), np.int64), offsets[1:] - 1
    while len(members):
        states = automaton.states[states, BASE] + automaton.symbol_of[units[positions]]
        goes_on = positions > offsets[members]
        yield members, states, ~goes_on
        members, states, positions = members[goes_on], states[goes_on], positions[goes_on] - 1


def _scores_at_least(texts: list[bytes], scores: np.ndarray, tables: Tables) -> np.ndarray:
    """Of the best tokens for each. A character that is no token is charged for each of its bytes."""
    ids, first_id = encode_by_characters(Strings.from_list(texts), tables)
    return np.add.reduceat(np.where(ids < 256, tables.model.scores[FALLBACK], scores[ids]), first_id[:-1])
