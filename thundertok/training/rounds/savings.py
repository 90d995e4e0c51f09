"""A score beyond the paper: what each use of a token saves over the best path that avoids it.

The paper's score assumes that a removed token is replaced by its own pieces. Often the neighbours can
shift instead, at little or no cost, and then the token is worth less than it seems.
"""

from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, inline, kernel, prefetch, put, subroutine
from thundertok.kernel.intrinsics import choose
from thundertok.kernel.lanes import (
    LANES,
    add_lanes,
    fill_lanes,
    first_lane,
    load_in_order,
    load_row,
    mask_lanes,
    max_lanes,
    place_in_row,
    prepend_lane,
    spread_greatest,
    store_row,
    subtract_lanes,
)
from thundertok.tokenizer.automaton import FALLBACK, SEPARATOR
from thundertok.tokenizer.viterbi import (
    ABSENT,
    LENGTH_BITS,
    MAX_LENGTH,
    Model,
    Path,
    block_capacity,
    length_of,
    new_path,
    next_block,
    packed_score,
    prefix_of,
    search,
    slide,
    trace,
)
from thundertok.training.rounds.lattice import Lattice, RoundModel, current_matches

_PART = 1024  # Units. The rows that the search has fetched are still in the cache for the way back.
_WINDOWS = 2048  # A power of two. Those of a longer chunk are computed again, a stretch at a time.
_DRIFT = 64  # The scores of so many units add up without overflow.


class _Scratch(NamedTuple):
    windows: np.ndarray  # A ring of those that the forward search met.
    onward: np.ndarray  # The score of the best path from each position to the end. It wraps at 32 bits.
    long_matches: np.ndarray  # Their positions, falling.
    detours: np.ndarray  # For each token of the path, the best packed score without it, less the path's.
    without: np.ndarray  # Row n, added to a token's, takes out its prefix of n units.


@kernel
def add_savings(lattice: Lattice, current: RoundModel, usage: np.ndarray) -> None:
    """For each token x on the best path of a chunk y, add f(y) and f(y) times its saving to `usage[x]`."""
    model, capacity = current.model, block_capacity(lattice.offsets)
    matches, path, scratch = np.empty(capacity, np.int32), new_path(capacity), _new_scratch(capacity)
    chunk = 0
    while chunk < len(lattice.counts):
        end, start = next_block(lattice.offsets, chunk), at(lattice.offsets, chunk)
        current_matches(lattice, chunk, end, current.token_of, matches)
        while chunk < end:  # Each part fetches rows ahead for the next.
            last = min(next_block(lattice.offsets, chunk, _PART), end)
            part = matches[at(lattice.offsets, chunk) - start :]
            count = at(lattice.offsets, last) - at(lattice.offsets, chunk)
            search(model, part, count, path, scratch.windows)
            first = trace(model, part, count, path)
            long_count = _search_backward(model, part, count, scratch)
            _find_near_detours(model, part, path, first, count, scratch, usage)
            _find_far_detours(model, part, path, first, long_count, scratch)
            _add_detours(model, path, first, count, scratch, lattice.counts, chunk, usage)
            chunk = last


@subroutine
def _add_detours(
    model: Model,
    path: Path,
    first: int,
    count: int,
    scratch: _Scratch,
    weights: np.ndarray,
    chunk: int,
    usage: np.ndarray,
) -> None:
    # A character that nothing else covers would become bytes, which is about two tokens more.
    most_for_a_character = -2 * at(model.scores, FALLBACK)
    for index in range(first, count):
        token, weight = at(path.tokens, index), at(weights, chunk)
        saving = -(at(scratch.detours, index) >> LENGTH_BITS)
        saving = choose(at(path.lengths, index) == 1, min(saving, most_for_a_character), saving)
        put(usage, 2 * token, at(usage, 2 * token) + weight)
        put(usage, 2 * token + 1, at(usage, 2 * token + 1) + weight * saving)
        chunk += token == SEPARATOR


@kernel
def _new_scratch(units: int) -> _Scratch:
    without = np.zeros((MAX_LENGTH + 1, LANES), np.int32)
    for length in range(1, LANES + 1):
        put(without, length * LANES + place_in_row(length - 1), ABSENT)
    columns = np.empty((3, units), np.int32)
    windows = np.empty((_WINDOWS, LANES), np.int32)
    return _Scratch(windows, columns[0], columns[1], columns[2], without)


@inline
def _difference(onward: np.ndarray, position: int, other: int) -> int:
    """The scores in `onward` wrap at 32 bits, but those of two near positions differ by less."""
    return at(onward, position) - at(onward, other) << 32 >> 32


@subroutine
def _search_backward(model: Model, matches: np.ndarray, count: int, scratch: _Scratch) -> int:
    """Fill `onward`, packed with a length of 0, and `long_matches`. Returns how many of those there are."""
    onward, long_count = scratch.onward, 0
    store_row(onward, count, fill_lanes(0))  # The last windows reach this far.
    for end in range(count, 0, -_DRIFT):
        base = fill_lanes(at(onward, end))
        window = subtract_lanes(load_in_order(onward, end), base)  # Lane j: from position + 1 + j.
        for position in range(end - 1, max(end - _DRIFT, 0) - 1, -1):
            token = at(matches, position)
            best = spread_greatest(add_lanes(window, load_row(model.rows, token * LANES)))
            if token >= model.first_long:
                put(scratch.long_matches, long_count, position)
                long_count += 1
                while token >= model.first_long:
                    rest = _difference(onward, position + length_of(model, token), end)
                    best = max_lanes(best, fill_lanes(packed_score(model, token) + rest))
                    token = prefix_of(model, token)
            best = mask_lanes(best, fill_lanes(~MAX_LENGTH))
            put(onward, position, first_lane(add_lanes(best, base)))
            window = prepend_lane(window, best)
    return long_count


@subroutine
def _find_near_detours(
    model: Model,
    matches: np.ndarray,
    path: Path,
    first: int,
    count: int,
    scratch: _Scratch,
    usage: np.ndarray,
) -> None:
    """A path without a token covers its first unit with another, from the window or the row there."""
    onward = scratch.onward
    window, start, index = fill_lanes(ABSENT), 0, first
    for stretch in range(0, count, _WINDOWS):
        end = min(stretch + _WINDOWS, count)
        for position in range(stretch, end * (count > _WINDOWS)):
            store_row(scratch.windows, (position - stretch) * LANES, window)
            window = max_lanes(window, load_row(model.rows, at(matches, position) * LANES))
            window = slide(window, fill_lanes(at(path.steps, position)), fill_lanes(ABSENT))
        while start < end:
            prefetch(usage, 2 * at(path.tokens, index))
            length = at(path.lengths, index)
            others = load_row(model.rows, at(matches, start) * LANES)
            others = add_lanes(others, load_row(scratch.without, length * LANES))
            others = max_lanes(others, load_row(scratch.windows, (start - stretch) * LANES))
            rests = subtract_lanes(load_in_order(onward, start + 1), fill_lanes(at(onward, start)))
            put(scratch.detours, index, first_lane(spread_greatest(add_lanes(others, rests))))
            start, index = start + length, index + 1


@inline
def _find_far_detours(
    model: Model, matches: np.ndarray, path: Path, index: int, long_count: int, scratch: _Scratch
) -> None:
    """Raise the detours of the tokens whose first unit a long token covers."""
    start = 0
    for turn in range(long_count - 1, -1, -1):
        position = at(scratch.long_matches, turn)
        while start + at(path.lengths, index) <= position:
            start, index = start + at(path.lengths, index), index + 1
        so_far = 0  # The best score up to the position, less that up to `start`.
        for place in range(start, position):
            so_far += at(path.steps, place) & ~MAX_LENGTH
        token = at(matches, position)
        while token >= model.first_long:
            reach = position + length_of(model, token)
            if position > start or token != at(path.tokens, index):
                through = so_far + packed_score(model, token) + _difference(scratch.onward, reach, start)
                covered, place = index, start
                while place < reach:
                    if place >= position:
                        put(scratch.detours, covered, max(at(scratch.detours, covered), through))
                    covered, place = covered + 1, place + at(path.lengths, covered)
            token = prefix_of(model, token)
