"""A score beyond the paper: what each use of a token saves over the best path that avoids it.

The paper's score assumes that a removed token is replaced by its own pieces. Often the neighbours can
shift instead, at little or no cost, and then the token is worth less than it seems.
"""

import numpy as np

from thundertok.kernel import at, inline, kernel, prefetch, put
from thundertok.kernel.intrinsics import (
    LANES,
    add_lanes,
    append_lane,
    fill_lanes,
    first_lane,
    load_lanes,
    mask_lanes,
    max_lanes,
    prepend_lane,
    spread_greatest,
    subtract_lanes,
)
from thundertok.tokenizer.automaton import FALLBACK, SEPARATOR
from thundertok.tokenizer.viterbi import (
    ABSENT,
    LENGTH_BITS,
    MAX_LENGTH,
    TOKENS_AHEAD,
    Model,
    Path,
    best_path,
    block_capacity,
    length_of,
    new_path,
    next_block,
    packed_score,
    prefix_of,
)
from thundertok.training.rounds.lattice import Lattice, RoundModel, current_matches

_BLOCK = 1024  # Units. The rows that the search has fetched are still in the cache for two more passes.


@kernel
def add_savings(lattice: Lattice, current: RoundModel, usage: np.ndarray) -> None:
    """For each token x on the best path of a chunk y, add f(y) and f(y) times its saving to `usage[x]`."""
    model, capacity = current.model, block_capacity(lattice.offsets)
    matches, path = np.empty(capacity, np.int32), new_path(capacity)
    onward, detours = np.empty(capacity, np.int32), np.empty(capacity, np.int32)
    # Added to a row from `MAX_LENGTH - n` on, this takes out the token of n units.
    without = np.zeros(MAX_LENGTH + LANES, np.int32)
    without[MAX_LENGTH - 1] = ABSENT
    # A character that nothing else covers would become bytes, which is about two tokens more.
    most_for_a_character = -2 * at(model.scores, FALLBACK)
    chunk = 0
    while chunk < len(lattice.counts):
        last = next_block(lattice.offsets, chunk, _BLOCK)
        count = current_matches(lattice, chunk, last, current.token_of, matches)
        first = best_path(model, matches, count, path)
        _search_backward(model, matches, count, onward)
        detours[first:count] = ABSENT
        _find_detours(model, matches, path, first, count, onward, without, detours)
        for index in range(first, count):
            prefetch(usage, 2 * at(path.tokens, index + TOKENS_AHEAD))
            token, weight = at(path.tokens, index), at(lattice.counts, chunk)
            saving = -(at(detours, index) >> LENGTH_BITS)
            if length_of(model, token) == 1:
                saving = min(saving, most_for_a_character)
            put(usage, 2 * token, at(usage, 2 * token) + weight)
            put(usage, 2 * token + 1, at(usage, 2 * token + 1) + weight * saving)
            chunk += token == SEPARATOR


@inline
def _difference(onward: np.ndarray, position: int, other: int) -> int:
    """The scores in `onward` wrap at 32 bits, but those of two near positions differ by less."""
    return at(onward, position) - at(onward, other) << 32 >> 32


@inline
def _search_backward(model: Model, matches: np.ndarray, count: int, onward: np.ndarray) -> None:
    """Write the score of the best path from each position to the end, packed with a length of 0."""
    zero = window = fill_lanes(0)  # Lane j: the best from position + 1 + j, less that from position + 1.
    best = 0
    onward[count : count + LANES] = 0  # The last windows reach this far.
    for position in range(count - 1, -1, -1):
        token = at(matches, position)
        gain = spread_greatest(add_lanes(window, load_lanes(model.rows, token * LANES)))
        while length_of(model, token) > LANES:
            rest = _difference(onward, position + length_of(model, token), position + 1)
            gain = max_lanes(gain, fill_lanes(packed_score(model, token) + rest))
            token = prefix_of(model, token)
        gain = mask_lanes(gain, fill_lanes(~MAX_LENGTH))
        best += first_lane(gain)
        put(onward, position, best)
        window = prepend_lane(subtract_lanes(window, gain), zero)


@inline
def _find_detours(
    model: Model,
    matches: np.ndarray,
    path: Path,
    first: int,
    count: int,
    onward: np.ndarray,
    without: np.ndarray,
    detours: np.ndarray,
) -> None:
    """For each token of the path, raise `detours` to the best packed score without it, less the path's.

    Such a path covers the token's first unit with another token. Those that start earlier are in the
    window of the forward search, which is why that is run again.
    """
    absent = window = fill_lanes(ABSENT)
    start = 0
    for index in range(first, count):
        own = at(path.tokens, index)
        end = start + length_of(model, own)
        others = load_lanes(model.rows, at(matches, start) * LANES)
        others = max_lanes(window, add_lanes(others, load_lanes(without, MAX_LENGTH - (end - start))))
        rests = subtract_lanes(load_lanes(onward, start + 1), fill_lanes(at(onward, start)))
        put(detours, index, max(at(detours, index), first_lane(spread_greatest(add_lanes(others, rests)))))

        so_far = 0  # The best score up to the position, less that up to `start`.
        for position in range(start, end):
            token = at(matches, position)
            window = max_lanes(window, load_lanes(model.rows, token * LANES))
            while length_of(model, token) > LANES:
                reach = position + length_of(model, token)
                if position > start or token != own:
                    through = so_far + packed_score(model, token) + _difference(onward, reach, start)
                    covered, place = (index, start) if position == start else (index + 1, end)
                    while place < reach:
                        put(detours, covered, max(at(detours, covered), through))
                        covered, place = covered + 1, place + length_of(model, at(path.tokens, covered))
                token = prefix_of(model, token)
            gain = at(path.steps, position) & ~MAX_LENGTH
            window, so_far = subtract_lanes(append_lane(window, absent), fill_lanes(gain)), so_far + gain
        start = end
