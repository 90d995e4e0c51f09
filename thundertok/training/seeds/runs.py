"""A worker's candidates, as runs over texts, for the sieves to pass over again and again.

A word piece lies within one word, so only the distinct words need a suffix array: about a tenth of an
English text. Phrases are then listed from the shards. Where a phrase may start inside a word there are
too many for that, and the shards themselves are sorted.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from thundertok.kernel import at, kernel, put
from thundertok.kernel.strings import Strings, frozen
from thundertok.training.chunks import Counted
from thundertok.training.hashing import StringCounter
from thundertok.training.seeds.filters import SPACE, Rules
from thundertok.training.seeds.phrases import phrase_runs
from thundertok.training.seeds.suffixes import find_runs, join_chunks, thinned
from thundertok.training.workers.spill import MemoryBudget, SpillList

_STRETCH = 1 << 18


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
        for words in words_of(chunks):
            self._words.add(*words)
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
        for lot in find_runs(strings, text, self._rules):
            self._lots.append(lot)
            self._text_of_lot.append(len(self._texts) - 1)

    def of_shard(self, shard: int, chunks: Counted, stride: int = 1) -> Iterator[list[np.ndarray]]:
        """Pairs of a text and its runs. Those of all shards together hold every candidate's whole count.

        A `stride` gives a sample of one run in that many.
        """
        for lot in range(*(len(self._lots) * edge // self.shards_added for edge in (shard, shard + 1))):
            [text], [runs] = self._texts[self._text_of_lot[lot]], self._lots[lot]
            yield [text, runs if stride == 1 else thinned(runs, stride)]
        if self._rules.phrases and not self._rules.phrases_start_anywhere:
            text = frozen(join_chunks(chunks))
            yield from ([text, runs] for runs in phrase_runs(chunks, text, self._rules, stride))


def words_of(chunks: Counted) -> Iterator[Counted]:
    """The chunks cut before every space, some at a time, each word with the count of its chunk."""
    (data, bounds), position = chunks.strings, 0
    while position < len(data):
        offsets, counts = _cut_words(chunks, position, int(np.searchsorted(bounds, position, "right")) - 1)
        yield Counted(Strings.of(data, offsets), counts)
        position = int(offsets[-1])


@kernel
def _cut_words(chunks: Counted, start: int, chunk: int) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and counts of the words that begin in the stretch from `start`, a word of `chunk`."""
    data, bounds = chunks.strings
    end = min(start + _STRETCH, len(data))
    offsets, counts = np.empty(end - start + 1, np.int64), np.empty(end - start + 1, np.int64)
    size = 0
    while start < end:
        while at(bounds, chunk + 1) <= start:
            chunk += 1
        stop = min(at(bounds, chunk + 1), end)
        for position in range(start, stop):
            put(offsets, size, position)
            put(counts, size, at(chunks.counts, chunk))
            size += (at(data, position) == SPACE) | (position == start)
        start = stop
    while end < at(bounds, chunk + 1) and at(data, end) != SPACE:
        end += 1
    offsets[size] = end
    return offsets[: size + 1], counts[:size]
