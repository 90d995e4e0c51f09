"""How each kind of value is cut and put together when workers exchange it."""

from bisect import bisect_left
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from thundertok.distributed.exchange import Peers
from thundertok.kernel import at, inline, kernel, put
from thundertok.kernel.strings import frozen
from thundertok.training.chunks import HASHES, Counted, merge, split_by_hash


def total(peers: Peers, value: Any) -> Any:
    """The sum over all workers, for the first one."""
    return peers.reduce(value, lambda parts: reduce(add, parts))


def own_slice(
    peers: Peers, table: np.ndarray, combine: Callable[[list[np.ndarray]], np.ndarray]
) -> np.ndarray:
    """This worker's rows of a table that all have. The slices follow one another as the workers do."""
    length = len(table)

    def split(rows: np.ndarray, workers: list[int]) -> list[np.ndarray]:
        starts = length * np.array(workers[:-1]) // peers.size
        return np.split(rows, starts[1:] - starts[0])

    return peers.exchange(table, split, combine)


def add_sketches(parts: list[np.ndarray]) -> np.ndarray:
    """A counter that is full stays so."""
    total, *others = parts
    for part in others:
        room = np.invert(total)
        total = np.add(total, np.minimum(room, part, out=room), out=room)
    return total


def own_strings(peers: Peers, counted: Counted) -> Counted:
    """The strings of this worker's range of hashes, with their counts over all workers."""

    def split(strings: Counted, workers: list[int]) -> list[Counted]:
        return split_by_hash(strings, [HASHES * worker // peers.size for worker in workers])

    return peers.exchange(counted, split, merge)


def own_sums(peers: Peers, seeds: np.ndarray, sums: np.ndarray, seed_count: int) -> np.ndarray:
    """Add up the pairs of `sums` of some `seeds`. Worker w of W gets a pair for each seed w, w + W, ...

    They travel as rows of a key and a pair, in the order of their owners. A pair that starts with 0 has none.
    """
    most = -(-seed_count // peers.size)

    def split(rows: np.ndarray, workers: list[int]) -> list[np.ndarray]:
        return np.split(rows, [bisect_left(rows[:, 0], most * worker) for worker in workers[1:-1]])

    def combine(parts: list[np.ndarray]) -> np.ndarray:
        if len(filled := [part for part in parts if len(part)]) < 2:
            return (filled or parts)[0]
        first = min(part[0, 0] for part in filled) // most * most
        end = (max(part[-1, 0] for part in filled) // most + 1) * most
        return rows_of(add_rows(filled, first, end - first), first)

    rows = peers.exchange(rows_by_owner(frozen(seeds), sums, peers.size, most), split, combine)
    return add_rows([rows], peers.rank * most, len(range(peers.rank, seed_count, peers.size)))


def add_rows(parts: list[np.ndarray], first: int, size: int) -> np.ndarray:
    """A pair for each of `size` keys from `first`."""
    sums = np.zeros((size, 2), np.int64)
    for rows in parts:
        _add_to(frozen(rows), first, sums)
    return sums


@kernel
def _add_to(rows: np.ndarray, first: int, sums: np.ndarray) -> None:
    for row in range(len(rows)):
        place = 2 * (at(rows, 3 * row) - first)
        put(sums, place, at(sums, place) + at(rows, 3 * row + 1))
        put(sums, place + 1, at(sums, place + 1) + at(rows, 3 * row + 2))


@inline
def _put_row(rows: np.ndarray, row: int, key: int, sums: np.ndarray, index: int) -> None:
    put(rows, 3 * row, key)
    put(rows, 3 * row + 1, at(sums, 2 * index))
    put(rows, 3 * row + 2, at(sums, 2 * index + 1))


@kernel
def rows_of(sums: np.ndarray, first: int) -> np.ndarray:
    rows, size = np.empty((len(sums) + 1, 3), np.int64), 0
    for index in range(len(sums)):
        _put_row(rows, size, first + index, sums, index)
        size += at(sums, 2 * index) != 0
    return rows[:size]


@kernel
def rows_by_owner(seeds: np.ndarray, sums: np.ndarray, owners: int, most: int) -> np.ndarray:
    places = np.zeros(owners + 1, np.int64)
    for index in range(len(seeds)):
        places[at(seeds, index) % owners + 1] += at(sums, 2 * index) != 0
    for owner in range(owners):
        places[owner + 1] += places[owner]
    rows = np.empty((places[owners], 3), np.int64)
    for index in range(len(seeds)):
        if at(sums, 2 * index):
            member, owner = divmod(at(seeds, index), owners)
            _put_row(rows, at(places, owner), owner * most + member, sums, index)
            put(places, owner, at(places, owner) + 1)
    return rows
