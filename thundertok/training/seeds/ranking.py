"""Ranks strings by falling count, and then by their bytes."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.kernel import at, inline, kernel, put
from thundertok.training.chunks import Counted, concatenate


def most_frequent(counted: Counted, wanted: int, least: int = 0) -> Counted:
    """The first `wanted` with a count of `least` or more."""
    if 0 < wanted < len(counted.counts):
        least = max(least, int(np.partition(counted.counts, -wanted)[-wanted]))
    counted = counted.take(np.flatnonzero(counted.counts >= least))
    table = pa.table({"count": counted.counts, "string": counted.strings.to_arrow()})
    order = pc.sort_indices(table, [("count", "descending"), ("string", "ascending")])
    return counted.take(order.to_numpy()[:wanted])


def merge_ranked(parts: Sequence[Counted], wanted: int) -> Counted:
    """The first `wanted` of some parts that are ranked already."""
    whole = concatenate(parts)
    bounds = np.cumsum([0, *(len(part.counts) for part in parts)]).tolist()
    orders = [np.arange(first, last) for first, last in pairwise(bounds)]
    while len(orders) > 1:
        pairs = zip(orders[::2], orders[1::2], strict=False)
        orders = [*(_merge(whole, *pair) for pair in pairs), *orders[len(orders) & ~1 :]]
    return whole.take(orders[0][:wanted])


@inline
def _ranks_before(counted: Counted, left: int, right: int) -> bool:
    (data, offsets), counts = counted
    if at(counts, left) != at(counts, right):
        return at(counts, left) > at(counts, right)
    place, end, other, other_end = (
        at(offsets, left),
        at(offsets, left + 1),
        at(offsets, right),
        at(offsets, right + 1),
    )
    while place < end and other < other_end and at(data, place) == at(data, other):
        place, other = place + 1, other + 1
    return other < other_end and (place == end or at(data, place) < at(data, other))


@kernel
def _merge(counted: Counted, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    merged, from_left = np.empty(len(left) + len(right), np.int64), 0
    for index in range(len(merged)):
        from_right = index - from_left
        takes_left = from_right == len(right) or (
            from_left < len(left) and _ranks_before(counted, at(left, from_left), at(right, from_right))
        )
        put(merged, index, at(left, from_left) if takes_left else at(right, from_right))
        from_left += takes_left
    return merged
