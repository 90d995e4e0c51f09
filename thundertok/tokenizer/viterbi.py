"""The most likely segmentation, given the longest match at each position.

All tokens that start at a position are prefixes of the longest one. So each token has a row that holds
the scores of its prefixes by length, and a step of the search is one vector maximum of that row with a
window of the best scores ahead. There is no branch and no pointer to follow.

A score is a whole number of 1/256 nats, which makes sums exact in any order, here and in the floats
of `tokenizers`. It is packed above the token's length: of two equal paths the longer last token wins,
which is their rule too.
"""

from typing import NamedTuple

import numpy as np

from thundertok.kernel import inline, kernel
from thundertok.kernel.intrinsics import (
    BLANK,
    LANES,
    aligned_rows,
    at,
    fill_lanes,
    first_lane,
    load_lanes,
    max_lanes,
    prefetch,
    put,
    slide_lanes,
)
from thundertok.tokenizer.automaton import FALLBACK, TokenLinks

SCORE_SCALE = 256
# What `tokenizers` charges for a character that is no token, below the lowest score of the vocabulary.
FALLBACK_PENALTY = 10 * SCORE_SCALE

# The window holds scores relative to the current position. These two limits keep them within int32,
# and a token's own score, or the fallback's, within int16.
MAX_LENGTH = 127
MIN_SCORE = -117 * SCORE_SCALE

_LENGTH_BITS = 7
_ABSENT = -(1 << 30)
_NEVER = -(1 << 62)
_LOOK_AHEAD = 24
BLOCK_BYTES = 32768  # A block's buffers fit the second-level cache.


class Model(NamedTuple):
    """Scored tokens, indexed as the automaton matches them."""

    rows: np.ndarray  # rows[t, n - 1]: the score of the prefix of t that is n units long, or BLANK.
    links: np.ndarray  # Prefix link and length, packed like a score and a length.
    scores: np.ndarray
    longest_token: int


def build_model(links: TokenLinks, scores: np.ndarray) -> Model:
    """`scores` covers the stand-ins too."""
    packed = links.prefix_link << _LENGTH_BITS | links.lengths
    model = Model(aligned_rows(len(scores)), packed, scores.astype(np.int32), int(links.lengths.max()))
    _fill_rows(model)
    return model


@inline
def length_of(model: Model, token: int) -> int:
    return at(model.links, token) & MAX_LENGTH


@inline
def prefix_of(model: Model, token: int) -> int:
    return at(model.links, token) >> _LENGTH_BITS


@kernel
def _fill_rows(model: Model) -> None:
    for token in range(len(model.rows)):
        for lane in range(LANES):
            put(model.rows, token * LANES + lane, BLANK)
        prefix, length = token, 0
        while length != 1:
            length = length_of(model, prefix)
            if length <= LANES:
                put(model.rows, token * LANES + length - 1, at(model.scores, prefix))
            prefix = prefix_of(model, prefix)


class Path(NamedTuple):
    """Scratch space for `best_path`, and its result."""

    last_length: np.ndarray  # Of the last token on the best path to each position.
    far: np.ndarray  # A ring of best scores for positions beyond the window.
    tokens: np.ndarray


@kernel
def new_path(units: int) -> Path:
    return Path(np.empty(units + 1, np.uint8), np.empty(MAX_LENGTH + 1, np.int64), np.empty(units, np.int32))


@inline
def next_block(offsets: np.ndarray, first: int) -> int:
    """The end of the run of chunks from `first` that is handled at once. It is never empty."""
    last, limit = first + 1, at(offsets, first) + BLOCK_BYTES
    while last < len(offsets) - 1 and at(offsets, last + 1) <= limit:
        last += 1
    return last


@inline
def block_capacity(offsets: np.ndarray) -> int:
    """An upper bound on the units and separators of any block."""
    most = 2 * min(BLOCK_BYTES, offsets[-1] - offsets[0])
    for chunk in range(len(offsets) - 1):
        most = max(most, at(offsets, chunk + 1) - at(offsets, chunk) + 1)
    return most


@inline
def _search(model: Model, matches: np.ndarray, count: int, path: Path) -> None:
    absent, shifts, score_bits = fill_lanes(_ABSENT), fill_lanes(_LENGTH_BITS), fill_lanes(~MAX_LENGTH)
    window = absent  # Lane j: the best path found so far to position + 1 + j, less the best to position.
    best = reach = 0
    has_long_tokens = model.longest_token > LANES
    if has_long_tokens:
        path.far[:] = _NEVER

    for position in range(count):
        prefetch(model.rows, at(matches, min(position + _LOOK_AHEAD, count - 1)) * LANES)
        token = at(matches, position)
        window = max_lanes(window, load_lanes(model.rows, token * LANES, shifts, absent))
        incoming = absent
        if has_long_tokens:
            while length_of(model, token) > LANES:
                length = length_of(model, token)
                slot = position + length & MAX_LENGTH
                packed = best + (at(model.scores, token) << _LENGTH_BITS | length)
                put(path.far, slot, max(at(path.far, slot), packed))
                reach, token = max(reach, position + length), prefix_of(model, token)
            if reach > position + LANES:
                slot = position + LANES + 1 & MAX_LENGTH
                incoming = fill_lanes(max(at(path.far, slot) - best, _ABSENT))
                put(path.far, slot, _NEVER)
        winner = first_lane(window)
        put(path.last_length, position + 1, winner & MAX_LENGTH)
        best += winner & ~MAX_LENGTH
        window = slide_lanes(window, incoming, score_bits)


@inline
def best_path(model: Model, matches: np.ndarray, count: int, path: Path) -> int:
    """Segment `count` units. Returns the index from which `path.tokens[:count]` holds the tokens."""
    _search(model, matches, count, path)
    index = end = count
    while end > 0:
        length = at(path.last_length, end)
        end -= length
        token = at(matches, end)
        while length_of(model, token) > length:
            token = prefix_of(model, token)
        index -= 1
        put(path.tokens, index, token)
    return index


def with_stand_ins(scores: np.ndarray, lowest: int) -> np.ndarray:
    """Token scores preceded by those of the stand-ins."""
    stand_ins = np.zeros(2, np.int32)
    stand_ins[FALLBACK] = lowest - FALLBACK_PENALTY
    return np.concatenate([stand_ins, scores])
