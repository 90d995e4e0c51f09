"""One pass over a corpus with every tokenizer."""

import time
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from thundertok.analysis import bigrams
from thundertok.analysis.ends import EndCounter, count_word_ends
from thundertok.analysis.examples import ExamplePicker
from thundertok.analysis.groups import GroupNames
from thundertok.analysis.results import CorpusResult, Example
from thundertok.analysis.totals import BYTES, RESAMPLES, Totals, size_up
from thundertok.analysis.vocabulary import TokenKinds
from thundertok.baselines.loader import AnyTokenizer
from thundertok.corpus import Corpus, Tally
from thundertok.errors import ThunderTokError

_STEP = 2048  # Documents at a time, which bounds the matrix of bootstrap draws.


class Measurement:
    def __init__(
        self,
        name: str,
        tokenizers: Mapping[str, AnyTokenizer],
        vocabularies: Mapping[str, TokenKinds],
        seed: int,
    ) -> None:
        self._name = name
        self._tokenizers = tokenizers
        self._vocabularies = vocabularies
        self._ends = {name: EndCounter(t, vocabularies[name].spellings) for name, t in tokenizers.items()}
        self._random = np.random.default_rng(seed)
        self._picker = ExamplePicker(seed)
        self._tally = Tally()
        self._total = Totals(len(tokenizers))
        self._groups: dict[str, Totals] = {}
        self._seconds = dict.fromkeys(tokenizers, 0.0)
        self._samples: dict[str, list[np.ndarray]] = {name: [] for name in tokenizers}
        self._sample_bytes = 0

    def read(self, corpus: Corpus, by: str) -> None:
        names = GroupNames(by, self._name, "Pass --by with a coarser column, or --by '' for no groups.")
        for batch in corpus.documents((by,) if by else (), self._tally):
            for start in range(0, len(batch), _STEP):
                part = batch.slice(start, _STEP)
                values = part[by].to_pylist() if by else [None] * len(part)
                self._add(part["text"], names.of(values))
        if not self._total.documents:
            raise ThunderTokError(f"{self._name}: there is no text to measure. Pass a corpus that has some.")

    def _add(self, array: pa.Array, labels: list[str]) -> None:
        texts = array.to_pylist()
        places: dict[str, list[int]] = {}
        for place, (label, text) in enumerate(zip(labels, texts, strict=True)):
            places.setdefault(label, []).append(place)
            self._picker.offer(label, text)
        members = [(self._total, list(range(len(texts))))]
        for label, chosen in places.items():
            if label not in self._groups:
                self._groups[label] = Totals(len(self._tokenizers))
            members.append((self._groups[label], chosen))

        sizes = np.array([size_up(text) for text in texts])
        sampled = int(
            np.searchsorted(np.cumsum(sizes[:, BYTES]), bigrams.SAMPLE_BYTES - self._sample_bytes, "right")
        )
        self._sample_bytes += int(sizes[:sampled, BYTES].sum())
        lengths, word_ends = [], count_word_ends(array)
        for index, (name, tokenizer) in enumerate(self._tokenizers.items()):
            started = time.process_time()
            ids, offsets = tokenizer.encode_flat(array)
            self._seconds[name] += time.process_time() - started
            lengths.append(np.diff(offsets))
            encoded = np.split(ids, offsets[1:-1])
            self._samples[name] += map(np.copy, encoded[:sampled])
            is_altered = np.array(
                [tokenizer.decode(row) != text for row, text in zip(encoded, texts, strict=True)]
            )
            end_counts = self._ends[name].count(ids, offsets, word_ends)
            for totals, chosen in members:
                used = np.concatenate([encoded[place] for place in chosen])
                uses = np.bincount(used, minlength=tokenizer.vocab_size)
                totals.add_tokens(index, uses, is_altered[chosen].sum(), end_counts[chosen].sum(axis=0))

        rows = np.column_stack([sizes, *lengths])
        draws = self._random.poisson(size=(len(texts), RESAMPLES)).astype(float)
        for totals, chosen in members:
            totals.add_documents(rows[chosen], draws[chosen])

    def uses(self, name: str) -> np.ndarray:
        return self._total.uses(list(self._tokenizers).index(name), len(self._vocabularies[name]))

    def _bigram_bits_per_byte(self, name: str) -> float | None:
        bits = bigrams.held_out_bits(self._samples[name], self._tokenizers[name].vocab_size)
        return bits / self._sample_bytes if bits else None

    def result(self, reference: str) -> CorpusResult:
        total = self._total.summarize(self._name, self._vocabularies, reference)
        groups = sorted(self._groups) if len(self._groups) > 1 else []
        return CorpusResult(
            total=total,
            skipped_records=self._tally.skipped,
            groups=[self._groups[name].summarize(name, self._vocabularies, reference) for name in groups],
            megabytes_per_second={
                name: total.bytes / 1e6 / max(seconds, 1e-6) for name, seconds in self._seconds.items()
            },
            bigram_bits_per_byte={name: self._bigram_bits_per_byte(name) for name in self._tokenizers},
            multi_word_by_rank={
                name: vocabulary.multi_word_by_rank(self.uses(name))
                for name, vocabulary in self._vocabularies.items()
            },
            examples=[
                Example(
                    group=group, text=text, ids={name: t.encode(text) for name, t in self._tokenizers.items()}
                )
                for group, text in self._picker.chosen()
            ],
        )
