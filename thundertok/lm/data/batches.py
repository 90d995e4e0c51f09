"""Which rows make up each step. That depends on the seed and the step alone, so a run resumes anywhere."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol

import numpy as np

IGNORED = -100  # A target that is not learned.
_REQUESTS = 16


class Rows(Protocol):
    """Row i is the inputs and, for each, the id that is to follow it."""

    is_remote: bool

    def __len__(self) -> int: ...

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]: ...


class Batch(NamedTuple):
    """Rows padded on the right, where causal attention does not see it. `tokens` leaves the padding out."""

    inputs: np.ndarray
    targets: np.ndarray
    tokens: int


def shuffled(position: int, count: int, seed: int) -> int:
    """The row at `position` in an endless run of passes, each a permutation of `count` rows of its own.

    The permutation is a Feistel network, walked until it lands below `count`: it takes no memory.
    """
    cycle, index = divmod(position, count)
    half = max(1, ((count - 1).bit_length() + 1) // 2)
    mask = (1 << half) - 1
    while True:
        left, right = index >> half, index & mask
        for round_ in range(4):
            digest = hashlib.blake2b(b"%d %d %d %d" % (seed, cycle, round_, right), digest_size=8).digest()
            left, right = right, left ^ (int.from_bytes(digest) & mask)
        index = left << half | right
        if index < count:
            return index


def rows_of_step(step: int, count: int, batch_size: int, seed: int, rank: int, workers: int) -> list[int]:
    """One rank's part of a step, counted from 0."""
    positions = range(step * batch_size, (step + 1) * batch_size)[rank::workers]
    return [shuffled(position, count, seed) for position in positions]


def pad(rows: Sequence[tuple[np.ndarray, np.ndarray]]) -> Batch:
    """No rows give a batch with nothing to learn, which keeps a rank in step with the others."""
    shape = max(1, len(rows)), max([2, *(len(inputs) for inputs, _ in rows)])
    inputs, targets = np.zeros(shape, np.int64), np.full(shape, IGNORED, np.int64)
    for number, (given, wanted) in enumerate(rows):
        inputs[number, : len(given)], targets[number, : len(given)] = given, wanted
    return Batch(inputs, targets, sum(len(given) for given, _ in rows))


def load(rows: Rows, steps: Iterable[Sequence[int]], micro_batch_size: int) -> Iterator[list[Batch]]:
    """The micro-batches of each step. Those of the next step are read while this one is computed."""
    with ThreadPoolExecutor(_REQUESTS) as requests, ThreadPoolExecutor(1) as ahead:

        def read(indices: Sequence[int]) -> list[Batch]:
            found = list((requests.map if rows.is_remote else map)(rows.__getitem__, indices))
            return [pad(found[at : at + micro_batch_size]) for at in range(0, len(found), micro_batch_size)]

        current = None
        for indices in steps:
            following = ahead.submit(read, indices)
            if current:
                yield current.result()
            current = following
        if current:
            yield current.result()
