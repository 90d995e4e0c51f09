"""A worker's lattices, and what it sums over them before the workers add their sums up."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import FIRST_TOKEN, Automaton, TokenLinks
from thundertok.training.origins import Chunks
from thundertok.training.rounds.labels import WEIGHT_UNIT, Labels
from thundertok.training.rounds.lattice import Lattice, RoundModel, add_usage, build_lattice
from thundertok.training.rounds.places import (
    Unsettled,
    add_marks,
    add_places,
    keys_of,
    mark_prefixes,
    new_table,
)
from thundertok.training.rounds.savings import add_savings
from thundertok.training.samples import ChunkSample, whole
from thundertok.training.spill import MemoryBudget, SpillList


class Matcher(NamedTuple):
    seeds: Strings
    automaton: Automaton
    links: TokenLinks
    group_ids: np.ndarray
    long_page: int | None


def unit_of(weights: np.ndarray | None, sample: ChunkSample | None) -> int:
    """What one occurrence adds to a sum. Fractions leave less room in 64 bits, so they are not the rule."""
    return 1 if weights is None and sample is None else WEIGHT_UNIT


class Lattices:
    """One for each shard. A method that takes `shards` goes through those numbers."""

    def __init__(self, budget: MemoryBudget) -> None:
        self._lattices, self._labels, self._keys = (SpillList(budget) for _ in range(3))

    def clear(self) -> None:
        for store in (self._lattices, self._labels, self._keys):
            store.clear()

    def add(self, chunks: Chunks, matcher: Matcher) -> None:
        lattice = build_lattice(chunks.counted, matcher.automaton)
        self._lattices.append(*lattice.stored())
        self._labels.append(*Labels.of(chunks, matcher.group_ids))
        if matcher.long_page is not None:
            self._keys.append(*keys_of(chunks, matcher.long_page))
        self._bits = lattice.bits

    def _lattice(self, shard: int) -> Lattice:
        packed, sizes, counts = self._lattices[shard]
        return Lattice.from_stored(packed, sizes, counts, self._bits)

    def marks(self, shards: Iterable[int], links: TokenLinks) -> np.ndarray:
        marks = np.zeros((len(links.lengths), 2), np.int64)
        for shard in shards:
            pages, lines = self._keys[shard]
            add_marks(self._lattice(shard), pages, lines, marks)
        mark_prefixes(marks, frozen(links.prefix_link))
        return marks[FIRST_TOKEN:]

    def places(self, shards: Iterable[int], links: TokenLinks, seeds: np.ndarray, wanted: int) -> np.ndarray:
        """It follows `marks`, and frees what the two need."""
        table, unsettled = new_table(len(seeds), wanted), Unsettled.of(seeds, links.prefix_link)
        for shard in shards:
            pages, lines = self._keys[shard]
            add_places(self._lattice(shard), pages, lines, unsettled, table)
        self._keys.clear()
        return table

    def usage(
        self,
        shards: Iterable[int],
        model: RoundModel,
        with_savings: bool,
        weights: np.ndarray | None,
        sample: ChunkSample | None,
        group_tokens: np.ndarray,
    ) -> np.ndarray:
        """Two sums for each token of the model, in `unit_of`. Without savings it adds to `group_tokens`."""
        usage = np.zeros((len(model.model.rows), 2), np.int64)
        for shard in shards:
            lattice, labels = self._lattice(shard), Labels(*self._labels[shard])
            groups, copies = labels.groups, labels.copies if len(labels.copies) else lattice.counts
            counts = lattice.counts
            if sample is not None:
                taken, times = sample.draw(counts, labels.lots, groups)
                lattice, counts, copies = lattice.take(taken), counts[taken] * times, copies[taken]
                groups = groups[taken] if len(groups) else groups
            weighted = whole(counts * (unit_of(weights, sample) if weights is None else weights[groups]))
            lattice = lattice._replace(counts=frozen(weighted))
            if with_savings:
                add_savings(lattice, model, usage)
                continue
            ids = add_usage(lattice, frozen(copies.astype(np.int64)), model, usage)
            if len(groups):
                np.add.at(group_tokens, groups, whole(ids * counts))
        return usage[FIRST_TOKEN:]
