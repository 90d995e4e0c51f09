"""A score beyond the paper: what each use of a token saves over the best path that avoids it.

The paper's score assumes that a removed token is replaced by its own pieces. Often the neighbours can
shift instead, at little or no cost, and then the token is worth less than it seems.
"""

import numpy as np

from thundertok.kernel import at, inline, kernel, put
from thundertok.tokenizer.automaton import FALLBACK, SEPARATOR
from thundertok.tokenizer.viterbi import (
    Model,
    best_path,
    block_capacity,
    length_of,
    new_path,
    next_block,
    prefix_of,
)
from thundertok.training.rounds.lattice import Lattice, RoundModel, current_matches

_NEVER = -(1 << 60)


@kernel
def add_savings(lattice: Lattice, current: RoundModel, usage: np.ndarray) -> None:
    """For each token x on the best path of a chunk y, add f(y) and f(y) times its saving to `usage[x]`."""
    model, capacity = current.model, block_capacity(lattice.offsets)
    matches, path = np.empty(capacity, np.int32), new_path(capacity)
    scores, detours = np.empty(capacity + 1, np.int64), np.empty(capacity + 1, np.int64)
    chosen = np.empty(capacity + 1, np.int32)
    # A character that nothing else covers would become bytes, which is about two tokens more.
    most_for_a_character = -2 * at(model.scores, FALLBACK)
    chunk = 0
    while chunk < len(lattice.counts):
        count = current_matches(lattice, chunk, next_block(lattice.offsets, chunk), current.token_of, matches)
        first = best_path(model, matches, count, path)
        for position in range(count):
            put(chosen, position, -1)
            put(detours, position, _NEVER)
        position = best = 0
        for index in range(first, count):
            token = at(path.tokens, index)
            put(chosen, position, token)
            position, best = position + length_of(model, token), best + at(model.scores, token)
        _find_detours(model, matches, count, chosen, scores, detours)

        position = 0
        for index in range(first, count):
            token, weight = at(path.tokens, index), at(lattice.counts, chunk)
            saving = best - at(detours, position)
            if length_of(model, token) == 1:
                saving = min(saving, most_for_a_character)
            put(usage, 2 * token, at(usage, 2 * token) + weight)
            put(usage, 2 * token + 1, at(usage, 2 * token + 1) + weight * saving)
            position += length_of(model, token)
            chunk += token == SEPARATOR


@inline
def _find_detours(
    model: Model, matches: np.ndarray, count: int, chosen: np.ndarray, scores: np.ndarray, detours: np.ndarray
) -> None:
    """Where a token is `chosen`, set `detours` to the score of the best path without it there.

    `scores` first holds the best score up to each position, and is overwritten from the right with the
    best score from there on.
    """
    for position in range(count + 1):
        put(scores, position, _NEVER if position else 0)
    for position in range(count):
        token, length = at(matches, position), 0
        while length != 1:
            length = length_of(model, token)
            through = at(scores, position) + at(model.scores, token)
            put(scores, position + length, max(at(scores, position + length), through))
            token = prefix_of(model, token)

    put(scores, count, 0)
    next_start = count  # Of a chosen token, from the position on. `chosen` then links each to the next.
    for position in range(count - 1, -1, -1):
        own = at(chosen, position)
        if own >= 0:
            put(chosen, position, next_start)
            next_start = position
        token, length, best = at(matches, position), 0, _NEVER
        while length != 1:
            length = length_of(model, token)
            onward = at(model.scores, token) + at(scores, position + length)
            best, covered = max(best, onward), next_start
            while covered < position + length and token != own:
                put(detours, covered, max(at(detours, covered), at(scores, position) + onward))
                covered = at(chosen, covered)
            token = prefix_of(model, token)
        put(scores, position, best)
