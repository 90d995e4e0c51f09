"""BPE merges over text that is already in tokens, which the trainer of `tokenizers` cannot continue from.

All occurrences of a pair come into being at once: at the start, or in the merge that makes the newer of
its two tokens. So each such moment gives one sorted table of pairs and their places, and a pair's count
can only fall afterwards. Counts are therefore never updated. A heap holds the best unseen pair of each
table, and a pair is recounted when it comes to the top.
"""

import heapq
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from thundertok.kernel import kernel

GAP = -1  # Stands before, between and after the chunks, and where a token was merged into the one before.


class Stream(NamedTuple):
    """A doubly linked list of tokens. The place of a pair is the index of its left token."""

    tokens: np.ndarray
    before: np.ndarray
    after: np.ndarray


class _Pair(NamedTuple):
    """A heap entry. No two have the same tokens, so comparison never goes past `right`."""

    negated_count: int
    left: int
    right: int
    places: np.ndarray
    table: Iterator["_Pair"] | None  # The pairs that follow it, until it has been popped once.


def learn_merges(
    tokens: np.ndarray, spellings: list[bytes], size: int, allow: Callable[[int, int, np.ndarray], bool]
) -> list[tuple[int, int]]:
    """Merge the most frequent allowed pair, lowest ids first, until there are `size` tokens or no pairs.

    `tokens` is rewritten in place, and each new token is appended to `spellings`. `allow` gets the two ids
    and their places, and a pair that it allows is merged at once.
    """
    index = np.int32 if len(tokens) < 2**31 else np.int64
    count = len(tokens)
    stream = Stream(tokens, np.arange(-1, count - 1, dtype=index), np.arange(1, count + 1, dtype=index))
    known = set(spellings)
    heap: list[_Pair] = []
    merges = []

    def offer(table: Iterator[_Pair] | None) -> None:
        if table is not None and (best := next(table, None)) is not None:
            heapq.heappush(heap, best._replace(table=table))

    offer(_tabulate(stream, np.arange(count - 1, dtype=index)))
    while heap and len(spellings) < size:
        pair = heapq.heappop(heap)
        offer(pair.table)
        spelling = spellings[pair.left] + spellings[pair.right]
        if spelling in known:
            continue
        places = _surviving(stream, pair.places, pair.left, pair.right)
        if 0 < len(places) < -pair.negated_count:
            heapq.heappush(heap, _Pair(-len(places), pair.left, pair.right, places, None))
        elif len(places) and allow(pair.left, pair.right, places):
            offer(_tabulate(stream, _merge(stream, places, pair.left, len(spellings))))
            merges.append((pair.left, pair.right))
            spellings.append(spelling)
            known.add(spelling)
    return merges


def _tabulate(stream: Stream, places: np.ndarray) -> Iterator[_Pair]:
    """The pairs that stand at `places` now, most frequent first."""
    places = places[(stream.tokens[places] != GAP) & (stream.tokens[stream.after[places]] != GAP)]
    if not len(places):
        return iter(())
    keys = stream.tokens[places].astype(np.int64) << 32 | stream.tokens[stream.after[places]]
    places = places[np.argsort(keys, kind="stable")]
    keys.sort()
    bounds = np.flatnonzero(np.concatenate(([True], keys[1:] != keys[:-1], [True])))
    counts = np.diff(bounds)
    keys = keys[bounds[:-1]]
    return (
        _Pair(
            -int(counts[row]), *divmod(int(keys[row]), 1 << 32), places[bounds[row] : bounds[row + 1]], None
        )
        for row in np.argsort(-counts, kind="stable")
    )


@kernel
def _surviving(stream: Stream, places: np.ndarray, left: int, right: int) -> np.ndarray:
    """The places where the pair still stands, packed at the front of `places`."""
    kept = 0
    for place in places:
        if stream.tokens[place] == left and stream.tokens[stream.after[place]] == right:
            places[kept] = place
            kept += 1
    return places[:kept]


@kernel
def _merge(stream: Stream, places: np.ndarray, left: int, merged: int) -> np.ndarray:
    """Merge at the ascending `places`, and return the ascending places of the pairs that this makes."""
    made = np.empty(2 * len(places), places.dtype)
    count = 0
    for place in places:
        if stream.tokens[place] != left:  # In "aaa", the second pair went with the first.
            continue
        absorbed = stream.after[place]
        stream.tokens[place] = merged
        stream.tokens[absorbed] = GAP
        stream.after[place] = stream.after[absorbed]
        stream.before[stream.after[place]] = place
        if count == 0 or made[count - 1] != stream.before[place]:
            made[count] = stream.before[place]
            count += 1
        made[count] = place
        count += 1
    return made[:count]
