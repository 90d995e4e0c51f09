"""The most likely segmentation, given the longest match at each position.

All tokens that start at a position are prefixes of the longest one. So each token has a row that holds
the scores of its prefixes by length, and a step of the search is one vector maximum of that row with a
window of the best scores ahead. There is no branch and no pointer to follow.

A score is a whole number of 1/256 nats, which makes sums exact in any order, here and in the floats
of `tokenizers`. It is packed above the token's length: of two equal paths the longer last token wins,
which is their rule too.
"""

from typing import Any, NamedTuple

import numpy as np

from thundertok.kernel import inline, kernel
from thundertok.kernel.intrinsics import (
    LANES,
    aligned_rows,
    append_lane,
    at,
    fill_lanes,
    first_lane,
    load_lanes,
    mask_lanes,
    max_lanes,
    prefetch,
    put,
    spread_first,
    subtract_lanes,
)
from thundertok.tokenizer.automaton import FALLBACK, TokenLinks

SCORE_SCALE = 256
# What `tokenizers` charges for a character that is no token, below the lowest score of the vocabulary.
FALLBACK_PENALTY = 10 * SCORE_SCALE

# The window holds scores relative to the current position. These two limits keep them within int32.
MAX_LENGTH = 127
MIN_SCORE = -117 * SCORE_SCALE

LENGTH_BITS = 7
ABSENT = -(1 << 30)
_NEVER = -(1 << 62)
LOOK_AHEAD = 64  # Loops fetch for the unit this far ahead, so buffers have that much room to spare.
TOKENS_AHEAD = 24
BLOCK_BYTES = 32768  # A block's buffers fit the second-level cache.


class Model(NamedTuple):
    """Scored tokens, indexed as the automaton matches them."""

    rows: np.ndarray  # rows[t, n - 1]: the packed score of the prefix of t that is n units long, or ABSENT.
    links: np.ndarray  # Prefix link and length, packed like a score and a length.
    scores: np.ndarray
    longest_token: int


def build_model(links: TokenLinks, scores: np.ndarray) -> Model:
    """`scores` covers the stand-ins too."""
    packed = links.prefix_link << LENGTH_BITS | links.lengths
    model = Model(aligned_rows(len(scores)), packed, scores.astype(np.int32), int(links.lengths.max()))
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
        for lane in range(LANES):
            put(model.rows, token * LANES + lane, ABSENT)
        prefix, length = token, 0
        while length != 1:
            length = length_of(model, prefix)
            if length <= LANES:
                put(model.rows, token * LANES + length - 1, packed_score(model, prefix))
            prefix = prefix_of(model, prefix)


class Path(NamedTuple):
    """Scratch space for `best_path`, and its result."""

    steps: np.ndarray  # What the best score gains at each unit, packed with the length of its last token.
    far: np.ndarray  # A ring of best scores for positions beyond the window.
    tokens: np.ndarray


@kernel
def new_path(units: int) -> Path:
    return Path(np.empty(units, np.int32), np.empty(MAX_LENGTH + 1, np.int64), np.empty(units, np.int32))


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
def _slide(window: Any, incoming: Any) -> Any:
    """Move on by one unit."""
    gain = mask_lanes(spread_first(window), fill_lanes(~MAX_LENGTH))
    return subtract_lanes(append_lane(window, incoming), gain)


@inline
def _search(model: Model, matches: np.ndarray, count: int, path: Path) -> None:
    absent = fill_lanes(ABSENT)
    window = absent  # Lane j: the best path found so far to position + 1 + j, less the best to position.
    if model.longest_token <= LANES:
        for position in range(count):
            prefetch(model.rows, at(matches, position + LOOK_AHEAD) * LANES)
            window = max_lanes(window, load_lanes(model.rows, at(matches, position) * LANES))
            put(path.steps, position, first_lane(window))
            window = _slide(window, absent)
        return

    best = 0
    path.far[:] = _NEVER
    for position in range(count):
        prefetch(model.rows, at(matches, position + LOOK_AHEAD) * LANES)
        prefetch(model.links, at(matches, position + LOOK_AHEAD))
        token = at(matches, position)
        window = max_lanes(window, load_lanes(model.rows, token * LANES))
        while length_of(model, token) > LANES:
            slot = position + length_of(model, token) & MAX_LENGTH
            put(path.far, slot, max(at(path.far, slot), best + packed_score(model, token)))
            token = prefix_of(model, token)
        slot = position + LANES + 1 & MAX_LENGTH
        incoming = fill_lanes(max(at(path.far, slot) - best, ABSENT))
        put(path.far, slot, _NEVER)
        put(path.steps, position, first_lane(window))
        best += first_lane(window) & ~MAX_LENGTH
        window = _slide(window, incoming)


@inline
def best_path(model: Model, matches: np.ndarray, count: int, path: Path) -> int:
    """Segment `count` units. Returns the index from which `path.tokens[:count]` holds the tokens."""
    _search(model, matches, count, path)
    index = end = count
    while end > 0:  # Each token's match and length first, so that their links can be fetched ahead.
        length = at(path.steps, end - 1) & MAX_LENGTH
        end, index = end - length, index - 1
        put(path.tokens, index, at(matches, end) << LENGTH_BITS | length)
    for place in range(index, count):
        prefetch(model.links, at(path.tokens, place + TOKENS_AHEAD) >> LENGTH_BITS)
        token, length = at(path.tokens, place) >> LENGTH_BITS, at(path.tokens, place) & MAX_LENGTH
        while length_of(model, token) > length:
            token = prefix_of(model, token)
        put(path.tokens, place, token)
    return index


def with_stand_ins(scores: np.ndarray, lowest: int) -> np.ndarray:
    """Token scores preceded by those of the stand-ins."""
    stand_ins = np.zeros(2, np.int32)
    stand_ins[FALLBACK] = lowest - FALLBACK_PENALTY
    return np.concatenate([stand_ins, scores])
