"""Segments a shard under the current vocabulary, and sums what the score needs.

The vocabulary only shrinks, so text is matched against the seeds once. In each round a table takes
every seed to its longest prefix that is still there. The lattice itself is never written again.
"""

import math
from typing import NamedTuple

import numpy as np

from thundertok.kernel import inline, kernel
from thundertok.machine import at, prefetch, put
from thundertok.strings import Strings, frozen
from thundertok.tokenizer.automaton import (
    FIRST_TOKEN,
    SEPARATOR,
    Automaton,
    TokenLinks,
    find_matches,
    new_streams,
    read_symbols,
)
from thundertok.tokenizer.viterbi import (
    FALLBACK_PENALTY,
    Model,
    best_path,
    block_capacity,
    build_model,
    new_path,
    next_block,
    with_stand_ins,
)
from thundertok.training.chunks import Counted

DROPPED = 1  # In place of a log-probability.
LOG_SCALE = 1 << 16  # S(x) is summed in fixed point, so that the order of the terms cannot matter.


class Lattice(NamedTuple):
    """Chunk i has the positions `offsets[i]` to `offsets[i + 1] - 1`, the last of them a SEPARATOR."""

    longest_match: np.ndarray
    offsets: np.ndarray
    counts: np.ndarray


class RoundModel(NamedTuple):
    """The seeds that take part in a round, renumbered without gaps.

    A dropped character still takes part, as the path through its bytes.
    """

    model: Model
    token_of: np.ndarray  # For each match, the token that is its longest remaining prefix.
    seed_of: np.ndarray  # For each token after the stand-ins.


def taking_part(links: TokenLinks, log_probabilities: np.ndarray) -> np.ndarray:
    return (log_probabilities != DROPPED) | (links.lengths[FIRST_TOKEN:] == 1)


def build_round_model(links: TokenLinks, log_probabilities: np.ndarray) -> RoundModel:
    seed_of = np.flatnonzero(taking_part(links, log_probabilities))
    kept = np.concatenate([np.arange(FIRST_TOKEN), FIRST_TOKEN + seed_of])
    token_of = np.full(len(links.lengths), -1, np.int32)
    token_of[kept] = np.arange(len(kept))
    _follow_prefixes(token_of, frozen(links.prefix_link))

    lowest, scores = min(int(log_probabilities.min()), 0), log_probabilities[seed_of]
    scores[scores == DROPPED] = lowest - FALLBACK_PENALTY
    remaining = TokenLinks(token_of[links.prefix_link[kept]], links.lengths[kept])
    return RoundModel(build_model(remaining, with_stand_ins(scores, lowest)), token_of, seed_of)


@kernel
def _follow_prefixes(token_of: np.ndarray, prefix_link: np.ndarray) -> None:
    for seed in range(len(token_of)):
        prefix = seed
        while at(token_of, prefix) < 0:
            prefix = at(prefix_link, prefix)
        token_of[seed] = at(token_of, prefix)


def build_lattice(chunks: Counted, automaton: Automaton) -> Lattice:
    data, offsets = chunks.strings
    units = len(data) if len(automaton.symbol_of) == 256 else _count_characters(data)
    longest_match, bounds = np.empty(units + len(offsets) - 1, np.int32), np.zeros(len(offsets), np.int64)
    _match_chunks(chunks.strings, automaton, longest_match, bounds)
    return Lattice(frozen(longest_match), frozen(bounds), frozen(chunks.counts.copy()))


def _count_characters(data: np.ndarray) -> int:
    return int(np.count_nonzero(data.view(np.int8) >= -0x40))


@kernel
def _match_chunks(
    chunks: Strings, automaton: Automaton, longest_match: np.ndarray, bounds: np.ndarray
) -> None:
    symbols, streams = np.empty(block_capacity(chunks.offsets), np.int32), new_streams()
    chunk = 0
    while chunk < len(bounds) - 1:
        start = bounds[chunk]
        count = read_symbols(chunks, chunk, next_block(chunks.offsets, chunk), automaton.symbol_of, symbols)
        find_matches(automaton, symbols, count, longest_match[start:], streams)
        for position in range(count):
            if at(symbols, position) == SEPARATOR:
                chunk += 1
                bounds[chunk] = start + position + 1


@inline
def current_matches(
    lattice: Lattice, first: int, last: int, token_of: np.ndarray, matches: np.ndarray
) -> int:
    """Write the longest remaining token at each position of chunks `first` to `last - 1`."""
    start = at(lattice.offsets, first)
    count = at(lattice.offsets, last) - start
    for position in range(count):
        put(matches, position, at(token_of, at(lattice.longest_match, start + position)))
    return count


@kernel
def add_usage(lattice: Lattice, current: RoundModel, usage: np.ndarray) -> None:
    """For each token x on the best path of a chunk y, add f(y) and f(y)·log f(y) to `usage[x]`."""
    capacity = block_capacity(lattice.offsets)
    matches, path = np.empty(capacity, np.int32), new_path(capacity)
    chunk = 0
    while chunk < len(lattice.counts):
        last = next_block(lattice.offsets, chunk)
        count = current_matches(lattice, chunk, last, current.token_of, matches)
        index = best_path(current.model, matches, count, path)
        while chunk < last:
            weight = at(lattice.counts, chunk)
            weighted_log = 0 if weight == 1 else weight * int(math.log(weight) * LOG_SCALE + 0.5)
            while at(path.tokens, index) != SEPARATOR:
                prefetch(usage, 2 * at(path.tokens, min(index + 16, count - 1)))
                token = at(path.tokens, index)
                put(usage, 2 * token, at(usage, 2 * token) + weight)
                put(usage, 2 * token + 1, at(usage, 2 * token + 1) + weighted_log)
                index += 1
            index += 1
            chunk += 1
