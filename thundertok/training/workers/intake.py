"""A worker's part in turning documents into shards: it reads some, and receives one range of hashes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from thundertok.corpus import Piece, Selection, Tally
from thundertok.training.chunks import HASHES, even_bounds, hash_range, sort_by_hash, split_by_hash
from thundertok.training.config import TrainConfig
from thundertok.training.cutting import Cutter
from thundertok.training.origins import Chunks, concatenate_chunks, merge_chunks
from thundertok.training.spill import MemoryBudget, SpillList
from thundertok.training.workers.memory import MemoryPlan

_WAVE_BYTES = 8 << 20


class Division(NamedTuple):
    """Which hashes each worker owns. With `shards`, their ranges are made of that many equal ones."""

    workers: int
    shards: int | None

    def _first_part(self, worker: int) -> int:
        return (self.shards or self.workers) * worker // self.workers

    def first_hash(self, worker: int) -> int:
        return HASHES * self._first_part(worker) // (self.shards or self.workers)

    def shards_of(self, worker: int) -> int | None:
        return self._first_part(worker + 1) - self._first_part(worker) if self.shards else None

    def split(self, wave: "Wave", workers: list[int]) -> list["Wave"]:
        parts = split_by_hash(wave.chunks, list(map(self.first_hash, workers)))
        return [wave._replace(chunks=part) for part in parts]


class Wave(NamedTuple):
    """The chunks of a few megabytes. In an exchange, the numbers become those of the whole team."""

    chunks: Chunks
    estimate_done: int  # In the unit of `Piece.size`.
    still_reading: int  # Workers.


def join_waves(parts: list[Wave]) -> Wave:
    chunks, done, reading = zip(*parts, strict=True)
    return Wave(concatenate_chunks(chunks), sum(done), sum(reading))


@dataclass
class Reading:
    """What was read. `chosen` counts the documents that the sample and the weights keep."""

    tally: Tally = field(default_factory=Tally)
    chosen: Tally = field(default_factory=Tally)
    group_bytes: Counter[str] = field(default_factory=Counter)  # Of the groups that are to be balanced.
    secrets: int = 0

    def __add__(self, other: "Reading") -> "Reading":
        return Reading(
            self.tally + other.tally,
            self.chosen + other.chosen,
            self.group_bytes + other.group_bytes,
            self.secrets + other.secrets,
        )


def read_waves(
    pieces: Sequence[Piece], selection: Selection, config: TrainConfig, reading: Reading
) -> Iterator[Wave]:
    """It counts into `reading`, and goes on with empty waves when the pieces are read."""
    tally, chosen, done = reading.tally, reading.chosen, 0
    cutter, columns = Cutter(config), [config.balance_by] if config.balance_by else []
    held: list[Chunks] = []
    sent_at = 0

    def take_held() -> Chunks:
        chunks = concatenate_chunks(held)
        held.clear()
        return chunks

    for piece in pieces:
        start = tally.bytes
        for batch in piece.batches(tally, columns=columns):
            repeats = selection.repeats(batch.column(0), piece.weight)
            held.append(cutter.count(batch.column(0), repeats, batch.column(1) if columns else piece.group))
            chosen.documents += int(np.count_nonzero(repeats))
            if tally.bytes - sent_at >= _WAVE_BYTES:
                sent_at = tally.bytes
                yield Wave(take_held(), done + min(tally.bytes - start, piece.size), 1)
        done += piece.size
    chosen.bytes, reading.group_bytes, reading.secrets = cutter.text_bytes, cutter.group_bytes, cutter.secrets
    while True:
        yield Wave(take_held(), done, 0)


class Inbox:
    """The chunks that a worker owns, in the order they came, each delivery sorted by hash."""

    def __init__(self, start: int, end: int, budget: MemoryBudget) -> None:
        self.start, self.end = start, end
        self._deliveries = SpillList(budget)
        self._bytes = 0

    def add(self, delivery: Chunks) -> None:
        chunks, hashes = sort_by_hash(delivery)
        self._deliveries.append(*chunks.arrays(), hashes)
        self._bytes += len(chunks.strings.data) + len(hashes)

    def shards(
        self, wanted: int | None, plan: MemoryPlan, most_pages: int
    ) -> Iterator[tuple[int, int, Chunks]]:
        """Hash ranges with their distinct chunks: as many as `wanted`, or more if memory demands it."""
        largest = plan.shard_bytes if wanted is None else plan.shard_limit
        count = max(wanted or 0, -(-self._bytes // largest))
        for start, end in pairwise(even_bounds(self.start, self.end, count) if count else []):
            # One delivery at a time, so that a spilled one is unmapped before the next is mapped.
            parts = (self._part(index, start, end) for index in range(len(self._deliveries)))
            yield start, end, merge_chunks(parts, most_pages)
        self._deliveries.clear()

    def _part(self, index: int, start: int, end: int) -> Chunks:
        *arrays, hashes = self._deliveries[index]
        return hash_range(Chunks.of_arrays(*arrays), hashes, start, end)

    def clear(self) -> None:
        self._deliveries.clear()
