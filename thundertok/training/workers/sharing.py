"""How each kind of value is cut and put together when workers exchange it."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from thundertok.distributed.exchange import Peers
from thundertok.training.chunks import HASHES, Counted, merge, split_by_hash
from thundertok.training.seeds.sieve import SATURATED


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
    total = parts[0].copy()
    for part in parts[1:]:
        np.minimum(total, SATURATED - part, out=total)
        total += part
    return total


def own_strings(peers: Peers, counted: Counted) -> Counted:
    """The strings of this worker's range of hashes, with their counts over all workers."""

    def split(strings: Counted, workers: list[int]) -> list[Counted]:
        return split_by_hash(strings, [HASHES * worker // peers.size for worker in workers])

    return peers.exchange(counted, split, merge)


def own_sums(peers: Peers, seeds: np.ndarray, values: np.ndarray, seed_count: int) -> np.ndarray:
    """Add up the `values` of some `seeds`. Worker w of W gets a row for each of the seeds w, w + W, ..."""
    most = -(-seed_count // peers.size)
    members, owners = np.divmod(seeds.astype(np.int64), peers.size)
    order = np.argsort(owners.astype(np.uint16), kind="stable")
    rows = np.column_stack([(owners * most + members)[order], values[order]])

    def split(rows: np.ndarray, workers: list[int]) -> list[np.ndarray]:
        return np.split(rows, np.searchsorted(rows[:, 0] // most, workers[1:-1]))

    rows = peers.exchange(rows, split, _add_rows)
    sums = np.zeros((len(range(peers.rank, seed_count, peers.size)), values.shape[1]), np.int64)
    sums[rows[:, 0] - peers.rank * most] = rows[:, 1:]
    return sums


def _add_rows(parts: list[np.ndarray]) -> np.ndarray:
    """Each row starts with a key, which a part has at most once. Gives one row for each key.

    If the parts are in the order of their owners, so is the result.
    """
    if len(filled := [part for part in parts if len(part)]) < 2:
        return (filled or parts)[0]
    first, last = min(part[:, 0].min() for part in filled), max(part[:, 0].max() for part in filled)
    sums, is_used = (
        np.zeros((filled[0].shape[1] - 1, last - first + 1), np.int64),
        np.zeros(last - first + 1, bool),
    )
    for keys, *columns in (part.T for part in filled):
        places = keys - first
        is_used[places] = True
        for column, values in zip(sums, columns, strict=True):
            column[places] += values
    return np.column_stack([np.flatnonzero(is_used) + first, *(column[is_used] for column in sums)])
