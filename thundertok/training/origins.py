"""Chunks with where they came from, and merging them so that copies of a document add no evidence."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, kernel, prefetch, put
from thundertok.kernel.strings import Strings, frozen
from thundertok.training.chunks import Counted, concatenate, narrowed
from thundertok.training.counter import StringCounter
from thundertok.training.hashing import hash_strings

GROUP, PAGE, SEEN = range(3)
COLUMNS = ("group", "page", "seen")
SIZE_BITS = 8
_SIZES_AN_OCTAVE = 4
_LOOK_AHEAD = 16


class Chunks(NamedTuple):
    """Chunks with their counts, in which every copy and weight has its part, and a row of `origins` each.

    GROUP is the hash of a group's name, and PAGE stands for a document. SEEN is how often the chunk occurs
    if each distinct document counts once. On its way to a shard, a chunk has a row for each of its first
    few pages. In the shard it has one for each group, with the lowest page, which no order of reading can
    change. That of the lowest group holds all of its SEEN, and the others come after all such rows.
    """

    counted: Counted
    origins: np.ndarray

    @classmethod
    def of_arrays(
        cls, data: np.ndarray, offsets: np.ndarray, counts: np.ndarray, flat: np.ndarray
    ) -> "Chunks":
        return cls(Counted(Strings(data, offsets), counts), flat.reshape(len(counts), len(COLUMNS)))

    def arrays(self) -> list[np.ndarray]:
        return [*self.strings, self.counted.counts, self.origins.ravel()]

    def stored(self) -> list[np.ndarray]:
        """Like `Counted.stored`."""
        groups, pages, seen = self.origins.T
        names = np.unique(groups)
        numbers = narrowed(np.asarray(np.searchsorted(names, groups)))
        return [*self.counted.stored(), names, numbers, pages.copy(), narrowed(seen)]

    @classmethod
    def from_stored(cls, *arrays: np.ndarray) -> "Chunks":
        *counted, names, numbers, pages, seen = arrays
        origins = np.empty((len(pages), len(COLUMNS)), np.int64)
        origins[:, GROUP], origins[:, PAGE], origins[:, SEEN] = names[numbers], pages, seen
        return cls(Counted.from_stored(*counted), origins)

    @property
    def strings(self) -> Strings:
        return self.counted.strings

    def part(self, first: int, last: int) -> "Chunks":
        return Chunks(self.counted.part(first, last), self.origins[first:last])

    def take(self, indices: np.ndarray) -> "Chunks":
        return Chunks(self.counted.take(indices), self.origins.take(indices, 0))

    def as_seen(self, weights: Mapping[int, int]) -> Counted:
        """Each chunk of a shard once, with its SEEN times its group's weight, if that has one."""
        distinct = int(np.count_nonzero(self.origins[:, SEEN]))
        seen = self.origins[:distinct, SEEN].copy()
        for weight in set(weights.values()):
            groups = [group for group in weights if weights[group] == weight]
            seen[np.isin(self.origins[:distinct, GROUP], groups)] *= weight
        return Counted(self.counted.part(0, distinct).strings, frozen(seen))


def pages_of(documents: Strings) -> np.ndarray:
    """The hash of each, with the logarithm of its size in the lowest bits."""
    return hash_strings(documents) >> SIZE_BITS << SIZE_BITS | size_class(np.diff(documents.offsets))


def size_class(size: np.ndarray | int) -> np.ndarray:
    return (_SIZES_AN_OCTAVE * np.log2(np.maximum(size, 1))).astype(np.int64)


def concatenate_chunks(parts: Sequence[Chunks]) -> Chunks:
    origins = np.concatenate([np.empty((0, len(COLUMNS)), np.int64), *(part.origins for part in parts)])
    return Chunks(concatenate([part.counted for part in parts]), origins)


def merge_occurrences(chunks: Chunks, most_pages: int) -> Chunks:
    """Leaves a chunk one row for each group and page. The last of `most_pages` takes the higher ones too.

    Within a group, no two of the documents may be equal.
    """
    numbers = StringCounter().add(*chunks.counted)
    counts, origins = chunks.counted.counts.copy(), chunks.origins.copy()
    keys, order = _with_groups(numbers, origins), np.argsort(origins[:, PAGE])
    kept = np.flatnonzero(_fold(keys, order, most_pages, False, counts, origins))
    return Chunks(Counted(chunks.counted.take(kept).strings, frozen(counts[kept])), origins.take(kept, 0))


def merge_chunks(parts: Iterable[Chunks], most_pages: int) -> Chunks:
    """A shard. A chunk on `most_pages` or more is not rare, and its whole count stands for its SEEN."""
    counter = StringCounter()
    rows = [(counter.add(*counted), counted.counts.copy(), origins.copy()) for counted, origins in parts]
    distinct = Counted(*counter.totals())
    if not len(distinct.counts):
        return concatenate_chunks([])
    numbers, counts, origins = map(np.concatenate, zip(*rows, strict=True))
    del rows
    numbers, order = numbers.astype(np.int64), np.argsort(origins[:, PAGE])

    on_pages = np.flatnonzero(_fold(numbers, order, most_pages, True, np.zeros_like(counts), origins))
    seen = np.zeros(len(distinct.counts), np.int64)
    np.add.at(seen, numbers[on_pages], origins[on_pages, SEEN])
    seen = np.where(np.bincount(numbers[on_pages]) < most_pages, seen, distinct.counts)

    keys = _with_groups(numbers, origins)
    leaders = np.flatnonzero(_fold(keys, order, 1, True, counts, origins))
    kept = np.empty_like(leaders)
    kept[keys[leaders]] = leaders
    is_first = np.diff(numbers[kept], prepend=-1) != 0
    kept = np.concatenate([kept[is_first], kept[~is_first]])
    origins = origins.take(kept, 0)
    origins[: len(seen), SEEN], origins[len(seen) :, SEEN] = seen, 0
    strings = distinct.strings if len(kept) == len(seen) else distinct.take(numbers[kept]).strings
    return Chunks(Counted(strings, frozen(counts[kept])), origins)


def _with_groups(numbers: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Numbers the pairs of a chunk and a group in their order, from 0 and with no gap."""
    groups = origins[:, GROUP]
    if (groups == groups[:1]).all():
        return numbers.astype(np.int64)
    names = np.unique(groups)
    pairs = numbers.astype(np.int64) * len(names) + np.searchsorted(names, groups)
    return np.unique(pairs, return_inverse=True)[1]


@kernel
def _fold(
    keys: np.ndarray, order: np.ndarray, most: int, are_copies: bool, counts: np.ndarray, origins: np.ndarray
) -> np.ndarray:
    """Add each row to the first with its key and page, going by rising page. Gives a mask of those firsts."""
    latest, pages = np.empty(len(keys), np.int64), np.zeros(len(keys), np.int64)
    is_first, width = np.zeros(len(keys), np.uint8), len(COLUMNS)
    for turn in range(len(order)):
        ahead = at(order, min(turn + 2 * _LOOK_AHEAD, len(order) - 1))
        prefetch(keys, ahead)
        ahead = at(keys, at(order, min(turn + _LOOK_AHEAD, len(order) - 1)))
        prefetch(latest, ahead)
        prefetch(pages, ahead)
        row = at(order, turn)
        key = at(keys, row)
        first = at(latest, key)
        if at(pages, key) == 0 or (
            at(pages, key) < most and at(origins, width * first + PAGE) != at(origins, width * row + PAGE)
        ):
            put(latest, key, row)
            put(pages, key, at(pages, key) + 1)
            put(is_first, row, 1)
        else:
            put(counts, first, at(counts, first) + at(counts, row))
            seen, more = at(origins, width * first + SEEN), at(origins, width * row + SEEN)
            put(origins, width * first + SEEN, max(seen, more) if are_copies else seen + more)
    return is_first
