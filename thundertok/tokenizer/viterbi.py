"""The most likely segmentation, given the longest match at each position.

All tokens that start at a position are prefixes of the longest one. So each token has a row that holds
the scores of its prefixes by length, and a step of the search is one vector maximum of that row with a
window of the best scores ahead. There is no pointer to follow, and no branch but for a token that is longer
than a row.

A score is a whole number of 1/256 nats, which makes sums exact in any order, here and in the floats
of `tokenizers`. It is packed above the token's length: of two equal paths the longer last token wins,
which is their rule too.
"""

from typing import Any, NamedTuple

import numpy as np

from thundertok.kernel import at, inline, kernel, prefetch, put, subroutine
from thundertok.kernel.lanes import (
    LANES,
    aligned_rows,
    append_lane,
    fill_lanes,
    first_lane,
    load_row,
    mask_lanes,
    max_lanes,
    place_in_row,
    spread_first,
    spread_greatest,
    store_row,
    subtract_lanes,
)
from thundertok.tokenizer.automaton import FALLBACK, SEPARATOR, TokenLinks

SCORE_SCALE = 256
# What `tokenizers` charges for a character that is no token, below the lowest score of the vocabulary.
FALLBACK_PENALTY = 10 * SCORE_SCALE

# The window holds scores relative to the current position. These two limits keep them within int32.
MAX_LENGTH = 127
MIN_SCORE = -117 * SCORE_SCALE

LENGTH_BITS = 7
ABSENT = -(1 << 30)
_NEVER = -(1 << 62)
LOOK_AHEAD = 192  # Loops fetch for the unit this far ahead, so buffers have that much room to spare.
TOKENS_AHEAD = 64
_LEAST_ABREAST = 512  # Units.
_TURN = 256  # Tokens of a path that go down their prefixes together.
BLOCK_BYTES = 65536  # Its start, for which nothing is fetched ahead, is then a small part of a block.


class Model(NamedTuple):
    """Scored tokens, indexed as the automaton matches them."""

    rows: np.ndarray  # Lane n - 1 of row t: the packed score of the prefix of t that has n units, or ABSENT.
    links: np.ndarray  # Prefix link and length, packed like a score and a length.
    scores: np.ndarray
    first_long: int  # The tokens from here on are longer than a row.


def long_ones_last(lengths: np.ndarray) -> np.ndarray:
    """The order in which a model needs the tokens of these lengths."""
    return np.argsort(lengths > LANES, kind="stable")


def build_model(links: TokenLinks, scores: np.ndarray) -> Model:
    """`scores` covers the stand-ins too."""
    packed = links.prefix_link << LENGTH_BITS | links.lengths
    first_long = int(np.count_nonzero(links.lengths <= LANES))
    model = Model(aligned_rows(len(scores)), packed, scores.astype(np.int32), first_long)
    _fill_rows(model)
    return model


@inline
def length_of(model: Model, token: int) -> int:
    return at(model.links, token) & MAX_LENGTH


@inline
def prefix_of(model: Model, token: int) -> int:
    return at(model.links, token) >> LENGTH_BITS


@inline
def packed_score(model: Model, token: int) -> int:
    return at(model.scores, token) << LENGTH_BITS | length_of(model, token)


@kernel
def _fill_rows(model: Model) -> None:
    for token in range(len(model.rows)):
        ahead = prefix_of(model, min(token + TOKENS_AHEAD, len(model.rows) - 1))
        prefetch(model.rows, ahead * LANES)
        prefetch(model.links, ahead)
        prefetch(model.scores, ahead)
        prefix = prefix_of(model, token)
        # A prefix is mostly the more frequent, so its row is there already.
        is_known = prefix < token and length_of(model, token) > 1
        row = load_row(model.rows, prefix * LANES) if is_known else fill_lanes(ABSENT)
        store_row(model.rows, token * LANES, row)
        prefix, length = token, 0
        while length != 1:
            length = length_of(model, prefix)
            if length <= LANES:
                put(model.rows, token * LANES + place_in_row(length - 1), packed_score(model, prefix))
            prefix = prefix_of(model, prefix)
            if is_known:
                break


class Path(NamedTuple):
    """Scratch space for `best_path`, and its result."""

    steps: np.ndarray  # What the best score gains at each unit, packed with the length of its last token.
    far: np.ndarray  # A ring of the best scores that long tokens reach.
    tokens: np.ndarray
    lengths: np.ndarray
    too_long: np.ndarray  # The places in `tokens` that still hold a longer token than the path's.


@kernel
def new_path(units: int) -> Path:
    steps, tokens, too_long = np.empty(units, np.int32), np.empty(units, np.int32), np.empty(_TURN, np.int64)
    return Path(steps, np.full(MAX_LENGTH + 1, _NEVER), tokens, np.empty(units, np.uint8), too_long)


@inline
def next_block(offsets: np.ndarray, first: int, size: int = BLOCK_BYTES) -> int:
    """The end of the run of chunks from `first` that is handled at once. It is never empty."""
    last, limit = first + 1, at(offsets, first) + size
    while last < len(offsets) - 1 and at(offsets, last + 1) <= limit:
        last += 1
    return last


@inline
def block_capacity(offsets: np.ndarray) -> int:
    """An upper bound on the units and separators of any block, and room to look ahead."""
    most = 2 * min(BLOCK_BYTES, offsets[-1] - offsets[0])
    for chunk in range(len(offsets) - 1):
        most = max(most, at(offsets, chunk + 1) - at(offsets, chunk) + 1)
    return most + LOOK_AHEAD


@inline
def slide(window: Any, step: Any, incoming: Any) -> Any:
    """Move on by one unit, at which the best score changes by the first lane of `step`."""
    gain = mask_lanes(spread_first(step), fill_lanes(~MAX_LENGTH))
    return subtract_lanes(append_lane(window, incoming), gain)


@inline
def _step(model: Model, matches: np.ndarray, position: int, window: Any, path: Path, windows: Any) -> Any:
    prefetch(model.rows, at(matches, position + LOOK_AHEAD) * LANES)
    if windows is not None:
        store_row(windows, (position & len(windows) - 1) * LANES, window)
    window = max_lanes(window, load_row(model.rows, at(matches, position) * LANES))
    put(path.steps, position, first_lane(window))
    return window


@inline
def next_long(model: Model, matches: np.ndarray, position: int, count: int) -> int:
    """The first position from here on whose match is longer than a row, or `count`."""
    if model.first_long == len(model.rows):
        return count
    while position < count and first_lane(spread_greatest(load_row(matches, position))) < model.first_long:
        position += LANES
    while position < count and at(matches, position) < model.first_long:
        position += 1
    return min(position, count)


@inline
def _chunk_after_middle(matches: np.ndarray, start: int, end: int) -> int:
    """Where the first chunk in the second half starts, or `end` if there is none near enough to pay."""
    middle = (start + end + 1) >> 1
    for position in range(middle, min(end - _LEAST_ABREAST, middle + _LEAST_ABREAST)):
        if at(matches, position) == SEPARATOR:
            return position + 1
    return end


@subroutine
def search(model: Model, matches: np.ndarray, count: int, path: Path, windows: Any) -> None:
    """Fill `path.steps`. `windows` is None, or a ring of rows for the window that each position meets."""
    absent = fill_lanes(ABSENT)
    window = absent  # Lane j: the best path found so far to position + 1 + j, less the best to position.
    start = 0
    while start < count:
        end = next_long(model, matches, start, count)
        # A step waits for the one before. So a later chunk goes on beside it, in a window of its own.
        middle, later = _chunk_after_middle(matches, start, end), absent
        for position in range(middle, end):
            window = _step(model, matches, start, window, path, windows)
            later = _step(model, matches, position, later, path, windows)
            window, later, start = slide(window, window, absent), slide(later, later, absent), start + 1
        for position in range(start, middle):
            window = _step(model, matches, position, window, path, windows)
            window = slide(window, window, absent)
        if middle < end:
            window = later

        start, best = end, 0
        while start <= end < count:  # Until the end of every long token has entered the window.
            token = at(matches, start)
            while token >= model.first_long:
                reach = start + length_of(model, token)
                slot, end = reach & MAX_LENGTH, max(end, reach - LANES - 1)
                put(path.far, slot, max(at(path.far, slot), best + packed_score(model, token)))
                token = prefix_of(model, token)
            slot = start + LANES + 1 & MAX_LENGTH
            window = _step(model, matches, start, window, path, windows)
            window = slide(window, window, fill_lanes(max(at(path.far, slot) - best, ABSENT)))
            put(path.far, slot, _NEVER)
            best += at(path.steps, start) & ~MAX_LENGTH
            start += 1


@subroutine
def trace(model: Model, matches: np.ndarray, count: int, path: Path) -> int:
    """Follow the steps back. Returns the index from which `path.tokens[:count]` holds the tokens."""
    index = end = count
    while end > 0:
        left, last = 0, index
        while end > 0 and index > last - _TURN:
            length = at(path.steps, end - 1) & MAX_LENGTH
            end, index = end - length, index - 1
            prefetch(model.links, at(matches, end))
            put(path.tokens, index, at(matches, end))
            put(path.lengths, index, length)
        for place in range(index, last):
            put(path.too_long, left, place)
            left += length_of(model, at(path.tokens, place)) > at(path.lengths, place)
        while left:  # In turns, as a loop for each token would be mispredicted.
            turns, left = left, 0
            for turn in range(turns):
                place = at(path.too_long, turn)
                token = prefix_of(model, at(path.tokens, place))
                put(path.tokens, place, token)
                put(path.too_long, left, place)
                left += length_of(model, token) > at(path.lengths, place)
    return index


@inline
def best_path(model: Model, matches: np.ndarray, count: int, path: Path) -> int:
    """Segment `count` units. Returns the index from which `path.tokens[:count]` holds the tokens."""
    search(model, matches, count, path, None)
    return trace(model, matches, count, path)


def with_stand_ins(scores: np.ndarray, lowest: int) -> np.ndarray:
    """Token scores preceded by those of the stand-ins."""
    stand_ins = np.zeros(2, np.int32)
    stand_ins[FALLBACK] = lowest - FALLBACK_PENALTY
    return np.concatenate([stand_ins, scores])
