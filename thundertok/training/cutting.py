"""Documents to their distinct chunks, and where each chunk came from if the recipe asks."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.errors import ThunderTokError
from thundertok.kernel.strings import Strings, frozen
from thundertok.training.chunks import Counted, concatenate
from thundertok.training.config import TrainConfig, pretokenizer_of, specials_of
from thundertok.training.counter import StringCounter
from thundertok.training.hashing import hash_strings

MOST_GROUPS = 4096
NO_VALUE = "(no value)"  # The group of the documents that lack the column.
GROUP, PAGE = range(2)


class Chunks(NamedTuple):
    """Chunks with their counts. `origins` has no columns, or a GROUP and a PAGE for each chunk.

    A group is the hash of its name, and a chunk is listed once for each group that has it. A page is the
    hash of a document: of all that have the chunk, the lowest, which no order of reading can change.
    """

    counted: Counted
    origins: np.ndarray

    @classmethod
    def of_arrays(
        cls, data: np.ndarray, offsets: np.ndarray, counts: np.ndarray, flat: np.ndarray
    ) -> "Chunks":
        origins = flat.reshape(len(counts), len(flat) // max(len(counts), 1))
        return cls(Counted(Strings(data, offsets), counts), origins)

    def arrays(self) -> list[np.ndarray]:
        return [*self.strings, self.counted.counts, self.origins.ravel()]

    @property
    def strings(self) -> Strings:
        return self.counted.strings

    def part(self, first: int, last: int) -> "Chunks":
        return Chunks(self.counted.part(first, last), self.origins[first:last])

    def take(self, indices: np.ndarray) -> "Chunks":
        return Chunks(self.counted.take(indices), self.origins[indices])


def concatenate_chunks(parts: Sequence[Chunks]) -> Chunks:
    origins = [part.origins for part in parts if len(part.origins)] or [np.empty((0, 0), np.int64)]
    return Chunks(concatenate([part.counted for part in parts]), np.concatenate(origins))


def merge_chunks(parts: Iterable[Chunks]) -> Chunks:
    """Each distinct chunk once, or once for each group, with the sum of its counts."""
    counter, rows = StringCounter(), []
    for counted, origins in parts:
        numbers = counter.add(*counted)
        if origins.size:
            rows.append(np.column_stack([origins, numbers, counted.counts]))
    distinct = Counted(*counter.totals())
    if not rows:
        return Chunks(distinct, np.empty((len(distinct.counts), 0), np.int64))
    groups, pages, numbers, counts = np.concatenate(rows).T
    names, group_numbers = np.unique(groups, return_inverse=True)
    keys = numbers * len(names) + group_numbers
    order = np.argsort(keys)
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    strings = distinct.take(numbers[order[firsts]]).strings
    origins = np.column_stack([groups[order[firsts]], np.minimum.reduceat(pages[order], firsts)])
    return Chunks(Counted(strings, frozen(np.add.reduceat(counts[order], firsts))), origins)


def group_ids(names: Iterable[str]) -> np.ndarray:
    return hash_strings(Strings.from_list([name.encode(errors="backslashreplace") for name in names]))


def check_group_count(count: int, config: TrainConfig) -> None:
    if count > MOST_GROUPS:
        column = config.balance_by
        cause = f'the column "{column}" has more values' if column else "there are more CORPUS arguments"
        raise ThunderTokError(
            f"--balance takes up to {MOST_GROUPS:,} groups, and {cause}. "
            "Pass --balance-by a column that names the language or the kind of text."
        )


class Cutter:
    """Cuts batches of documents, and adds up the bytes of each group that is to be balanced."""

    def __init__(self, config: TrainConfig) -> None:
        self._config, self._pretokenizer = config, pretokenizer_of(config)
        self._specials = special_pattern(config)
        self.group_bytes: Counter[str] = Counter()

    def count(self, documents: pa.Array, repeats: np.ndarray, groups: pa.Array | str = "") -> Chunks:
        """Document i counts `repeats[i]` times. `groups` names the group of each, or of all."""
        rows = np.flatnonzero(repeats)  # The document that each text is of.
        texts = documents if len(rows) == len(documents) else documents.take(rows)
        if self._specials and pc.any(pc.match_substring_regex(texts, self._specials)).as_py():
            parts = pc.split_pattern_regex(texts, self._specials)
            texts, rows = parts.flatten(), rows[pc.list_parent_indices(parts).to_numpy()]
        strings = self._pretokenizer.normalize_all(Strings.from_arrow(texts))
        chunks, first_chunk = self._pretokenizer.chunks_of(strings)

        origins = np.zeros((len(rows), 2 * (self._config.balance or self._config.min_places > 1)), np.int64)
        if origins.size:
            origins[:, PAGE] = hash_strings(Strings.from_arrow(documents))[rows]
        if self._config.balance:
            names = pa.repeat(groups, len(rows)) if isinstance(groups, str) else groups.take(rows)
            origins[:, GROUP] = self._add_to_groups(names, np.diff(strings.offsets) * repeats[rows])
        sizes = np.diff(first_chunk)
        counted = Counted(chunks, frozen(np.repeat(repeats[rows], sizes)))
        return merge_chunks([Chunks(counted, np.repeat(origins, sizes, axis=0))])

    def _add_to_groups(self, names: pa.Array, sizes: np.ndarray) -> np.ndarray:
        encoded = names.fill_null(NO_VALUE).dictionary_encode()
        distinct, numbers = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        totals = np.zeros(len(distinct), np.int64)
        np.add.at(totals, numbers, sizes)
        self.group_bytes += dict(zip(distinct, totals.tolist(), strict=True))
        check_group_count(len(self.group_bytes), self._config)
        return group_ids(distinct)[numbers]


def special_pattern(config: TrainConfig) -> str:
    """Matches the special tokens that a learned one could contain, if there are any.

    A model never sees them as text, so training leaves them out. The cuts split all the others.
    """
    whole = filter(pretokenizer_of(config).can_hold, specials_of(config).tokens)
    return "|".join(map(re.escape, sorted(whole, key=len, reverse=True)))
