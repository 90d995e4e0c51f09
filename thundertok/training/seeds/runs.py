"""A worker's candidates, as runs over texts, for the sieves to pass over again and again.

A word piece lies within one word, so only the distinct words are sorted: about a twentieth of an English
text. Phrases are then listed from the shards. Where a phrase may start inside a word there are too many for
that, and the shards themselves are sorted.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from pydivsufsort import divsufsort

from thundertok.kernel.strings import frozen
from thundertok.training.chunks import Counted
from thundertok.training.counter import StringCounter
from thundertok.training.seeds.filters import WHOLE, Rules
from thundertok.training.seeds.phrases import phrase_runs
from thundertok.training.seeds.suffixes import find_ranges, runs_of_ranges
from thundertok.training.seeds.texts import join_chunks
from thundertok.training.seeds.words import sort_roughly, words_of
from thundertok.training.spill import MemoryBudget, SpillList


class Runs:
    def __init__(self, rules: Rules, budget: MemoryBudget, shard_bytes: int) -> None:
        self._rules, self._shard_bytes = rules, shard_bytes
        self._texts, self._lots = SpillList(budget), SpillList(budget)
        self.clear()

    def clear(self) -> None:
        self._words, self.shards_added = StringCounter(), 0
        self._text_of_lot: list[int] = []
        self._texts.clear()
        self._lots.clear()

    def add(self, chunks: Counted, is_last: bool) -> None:
        """Take a shard. Words are gathered over shards, until they make a shard's worth themselves."""
        self.shards_added += 1
        if self._rules.phrases_start_anywhere:
            # A shard is larger than planned if it holds long chunks, or if `--shards` asks for few.
            offsets = chunks.strings.offsets
            marks = np.arange(0, offsets[-1], self._shard_bytes * 5 // 4 + 1)
            for first, last in pairwise(
                sorted({*np.searchsorted(offsets, marks).tolist(), len(offsets) - 1})
            ):
                self._sort(chunks.part(first, last))
            return
        for spans, counts in words_of(chunks):
            self._words.add_spans(spans, counts)
            if self._words.text_bytes >= self._shard_bytes:
                self._sort_words()
        if is_last:
            self._sort_words()

    def _sort_words(self) -> None:
        words, self._words = Counted(*self._words.totals()), StringCounter()
        self._sort(words)

    def _sort(self, strings: Counted) -> None:
        text = join_chunks(strings)
        self._texts.append(text)
        if self._rules.phrases_start_anywhere:
            suffixes = divsufsort(text)
        else:
            suffixes = sort_roughly(text, by_bytes=self._rules.partial_characters != WHOLE)
        for lot in find_ranges(strings, text, suffixes, self._rules):
            self._lots.append(lot)
            self._text_of_lot.append(len(self._texts) - 1)

    def of_shard(
        self, shard: int, chunks: Counted, stride: int = 1
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pairs of a text and its runs. Those of all shards together hold every candidate's whole count.

        A `stride` gives a sample of one run in that many.
        """
        for lot in range(*(len(self._lots) * edge // self.shards_added for edge in (shard, shard + 1))):
            [text], [ranges] = self._texts[self._text_of_lot[lot]], self._lots[lot]
            yield from ((text, runs) for runs in runs_of_ranges(text, ranges, self._rules, stride))
        if self._rules.phrases and not self._rules.phrases_start_anywhere:
            text = frozen(join_chunks(chunks))
            yield from ((text, runs) for runs in phrase_runs(chunks, text, self._rules, stride))
