"""Exact counts of the candidates that pass the sieves, in bounded memory however many do."""

import math
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.training.chunks import Counted
from thundertok.training.counter import StringCounter
from thundertok.training.seeds.ranking import merge_ranked
from thundertok.training.seeds.sieve import BEYOND_ALL, Sieves, next_survivors
from thundertok.utils.allocator import return_free_memory

# In the counter. The copies made on the way to the driver take about twice as much again.
_BYTES_A_SEED = 120
_LEAST_BYTES = 16 << 20
_BYTES_A_STRING = 32  # Besides its text.


def capacity(seeds: int) -> int:
    """It is the same on every node, since each receives about as much as the others send."""
    return max(_BYTES_A_SEED * seeds, _LEAST_BYTES)


class Survivors:
    """One worker's counts of the survivors that sort up to `last`, which falls whenever memory is full."""

    def __init__(self, sieves: Sieves, seeds: int) -> None:
        self._sieves, self._capacity = sieves, capacity(seeds)
        self._counter = StringCounter()

    @property
    def last(self) -> bytes:
        return self._sieves.last.tobytes()

    def add(self, text: np.ndarray, runs: np.ndarray) -> None:
        index = 0
        while index < len(runs):
            spans, counts, index = next_survivors(text, runs, index, self._sieves)
            self._counter.add_spans(spans, counts)
            while self._counter.text_bytes + _BYTES_A_STRING * len(self._counter) > self._capacity:
                self._drop_the_last_third()

    def _drop_the_last_third(self) -> None:
        held, self._counter = self.totals(), StringCounter()
        sample = sorted(held.strings.to_arrow()[:: len(held.counts) // 1024 + 1].to_pylist())
        self._sieves = self._sieves.between(self._sieves.after.tobytes(), sample[2 * (len(sample) - 1) // 3])
        held = up_to(held, self.last)
        self._counter.add(*held)
        del held
        return_free_memory()

    def totals(self) -> Counted:
        return Counted(*self._counter.totals())


def up_to(counted: Counted, last: bytes) -> Counted:
    """The strings that do not sort after `last`."""
    if last == BEYOND_ALL:
        return counted
    within = pc.less_equal(counted.strings.to_arrow(), pa.scalar(last, pa.large_binary()))
    return counted.take(np.flatnonzero(within.to_numpy(zero_copy_only=False)))


def best_of_partitions(best_of_each: Callable[[int], list[Counted]], partitions: int, wanted: int) -> Counted:
    """The `wanted` most frequent strings, fetching little more than that from the ranked partitions.

    A hash deals the strings out, so each partition nearly always holds about its share of the best.
    """
    share = wanted // partitions
    count = share + 6 * math.isqrt(share) + 16
    while True:
        parts = best_of_each(count)
        best = parts[0] if partitions == 1 else merge_ranked(parts, wanted)
        cut_short = [_rank_of_last(part) for part in parts if len(part.counts) == count]
        if not cut_short or (len(best.counts) == wanted and min(cut_short) >= _rank_of_last(best)):
            return best
        count *= 2


def _rank_of_last(ranked: Counted) -> tuple[int, bytes]:
    return -int(ranked.counts[-1]), ranked.strings.to_arrow()[-1].as_py()
