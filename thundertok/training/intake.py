"""A worker's part in turning documents into shards: it reads some, and receives one range of hashes."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from thundertok.corpus import Piece, Selection, Tally
from thundertok.strings import Strings
from thundertok.training.chunks import (
    Counted,
    concatenate,
    count_chunks,
    even_bounds,
    hash_range,
    merge,
    sort_by_hash,
    split_by_hash,
)
from thundertok.training.memory import Plan
from thundertok.training.shelf import Room, Shelf

_WAVE_BYTES = 8 << 20


class Reading(NamedTuple):
    """How far a worker has read. `chosen` counts the documents that the sample and the weights keep."""

    tally: Tally
    chosen: Tally
    estimate_done: int  # In the unit of `Piece.size`.
    finished: bool


def read_waves(
    pieces: Sequence[Piece], selection: Selection, bounds: Sequence[int]
) -> Iterator[list[Counted | Reading]]:
    """The chunks of a few megabytes at a time, split by owner, and then the progress. It never ends."""
    tally, chosen, done = Tally(), Tally(), 0
    held: list[Counted] = []
    sent_at = 0
    for piece in pieces:
        start = tally.bytes
        for documents in piece.read(tally):
            repeats = selection.repeats(documents, piece.weight)
            held.append(count_chunks(documents, repeats))
            chosen.documents += int(np.count_nonzero(repeats))
            chosen.bytes += int(np.diff(held[-1].strings.offsets) @ held[-1].counts)
            if tally.bytes - sent_at >= _WAVE_BYTES:
                progress = Reading(tally, chosen, done + min(tally.bytes - start, piece.size), False)
                parts, held, sent_at = split_by_hash(concatenate(held), bounds), [], tally.bytes
                yield [*parts, progress]
        done += piece.size
    while True:
        parts, held = split_by_hash(concatenate(held), bounds), []
        yield [*parts, Reading(tally, chosen, done, True)]


class Inbox:
    """The chunks that a worker owns, in the order they came, each delivery sorted by hash."""

    def __init__(self, start: int, end: int, room: Room) -> None:
        self.start, self.end = start, end
        self._deliveries = Shelf(room)
        self._bytes = 0

    def add(self, parts: Sequence[Counted]) -> None:
        chunks, hashes = sort_by_hash(concatenate(parts))
        self._deliveries.append(*chunks.strings, chunks.counts, hashes)
        self._bytes += len(chunks.strings.data) + len(hashes)

    def shards(self, wanted: int | None, plan: Plan) -> Iterator[tuple[int, int, Counted]]:
        """Hash ranges with their distinct chunks: as many as `wanted`, or more if memory demands it."""
        largest = plan.shard_bytes if wanted is None else plan.shard_limit
        count = max(wanted or 0, -(-self._bytes // largest))
        for start, end in pairwise(even_bounds(self.start, self.end, count) if count else []):
            # One delivery at a time, so that a spilled one is unmapped before the next is mapped.
            yield start, end, merge(self._part(index, start, end) for index in range(len(self._deliveries)))
        self._deliveries.clear()

    def _part(self, index: int, start: int, end: int) -> Counted:
        data, offsets, counts, hashes = self._deliveries[index]
        return hash_range(Counted(Strings(data, offsets), counts), hashes, start, end)

    def clear(self) -> None:
        self._deliveries.clear()
