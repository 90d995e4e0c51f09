"""A worker's part in turning documents into shards: it reads some, and receives one range of hashes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from thundertok.corpus import Piece, Selection, Tally
from thundertok.training.chunks import even_bounds, hash_range, sort_by_hash, split_by_hash
from thundertok.training.config import TrainConfig
from thundertok.training.cutting import Chunks, Cutter, concatenate_chunks, merge_chunks
from thundertok.training.workers.memory import MemoryPlan
from thundertok.training.workers.spill import MemoryBudget, SpillList

_WAVE_BYTES = 8 << 20


class Reading(NamedTuple):
    """How far a worker has read. `chosen` counts the documents that the sample and the weights keep."""

    tally: Tally
    chosen: Tally
    estimate_done: int  # In the unit of `Piece.size`.
    finished: bool
    group_bytes: Counter[str]  # Of the groups that are to be balanced. It is empty until the end.


def read_waves(
    pieces: Sequence[Piece], selection: Selection, bounds: Sequence[int], config: TrainConfig
) -> Iterator[list[Chunks | Reading]]:
    """The chunks of a few megabytes at a time, split by owner, and then the progress. It never ends."""
    tally, chosen, done = Tally(), Tally(), 0
    cutter, columns = Cutter(config), [config.balance_by] if config.balance_by else []
    held: list[Chunks] = []
    sent_at = 0
    for piece in pieces:
        start = tally.bytes
        for batch in piece.records(tally, columns=columns):
            repeats = selection.repeats(batch.column(0), piece.weight)
            held.append(cutter.count(batch.column(0), repeats, batch.column(1) if columns else piece.group))
            chosen.documents += int(np.count_nonzero(repeats))
            chosen.bytes += int(np.diff(held[-1].strings.offsets) @ held[-1].counted.counts)
            if tally.bytes - sent_at >= _WAVE_BYTES:
                progress = Reading(
                    tally, chosen, done + min(tally.bytes - start, piece.size), False, Counter()
                )
                parts, held, sent_at = split_by_hash(concatenate_chunks(held), bounds), [], tally.bytes
                yield [*parts, progress]
        done += piece.size
    while True:
        parts, held = split_by_hash(concatenate_chunks(held), bounds), []
        yield [*parts, Reading(tally, chosen, done, True, cutter.group_bytes)]


class Inbox:
    """The chunks that a worker owns, in the order they came, each delivery sorted by hash."""

    def __init__(self, start: int, end: int, budget: MemoryBudget) -> None:
        self.start, self.end = start, end
        self._deliveries = SpillList(budget)
        self._bytes = 0

    def add(self, parts: Sequence[Chunks]) -> None:
        chunks, hashes = sort_by_hash(concatenate_chunks(parts))
        self._deliveries.append(*chunks.arrays(), hashes)
        self._bytes += len(chunks.strings.data) + len(hashes)

    def shards(self, wanted: int | None, plan: MemoryPlan) -> Iterator[tuple[int, int, Chunks]]:
        """Hash ranges with their distinct chunks: as many as `wanted`, or more if memory demands it."""
        largest = plan.shard_bytes if wanted is None else plan.shard_limit
        count = max(wanted or 0, -(-self._bytes // largest))
        for start, end in pairwise(even_bounds(self.start, self.end, count) if count else []):
            # One delivery at a time, so that a spilled one is unmapped before the next is mapped.
            parts = (self._part(index, start, end) for index in range(len(self._deliveries)))
            yield start, end, merge_chunks(parts)
        self._deliveries.clear()

    def _part(self, index: int, start: int, end: int) -> Chunks:
        *arrays, hashes = self._deliveries[index]
        return hash_range(Chunks.of_arrays(*arrays), hashes, start, end)

    def clear(self) -> None:
        self._deliveries.clear()
