"""Running totals of a group of documents, and the measures that follow from them.

Intervals come from a Poisson bootstrap: each resample takes each document a Poisson(1) number of times. That
needs no second pass and no memory per document. All tokenizers share the resamples, so changes are paired.
"""

import re
from collections.abc import Mapping

import numpy as np

from thundertok.analysis import ends
from thundertok.analysis.results import Group, Interval, Measures
from thundertok.analysis.vocabulary import TokenKinds, renyi_efficiency

RESAMPLES = 1000
MIN_DOCUMENTS = 5  # With fewer, a bootstrap interval is far too narrow to be of use.
MAX_UNSPACED = 0.2  # The share of characters in such scripts above which a "word" means little.

# A document is a row of these, then of its token count under each tokenizer.
BYTES, CHARACTERS, UNSPACED, WORDS, FIRST_TOKENIZER = range(5)

_UNSPACED = re.compile(
    "[\u0e00-\u109f"  # Thai, Lao, Tibetan, Myanmar
    "\u1780-\u17ff\u1950-\u19df\u1a20-\u1aaf\u1b00-\u1b7f"  # Khmer, the Tai scripts, Balinese
    "\u3040-\u30ff\uff66-\uff9f"  # kana
    "\u3400-\ua4cf\uf900-\ufaff\U00020000-\U0003ffff"  # Han, Yi
    "\ua980-\ua9df]+"  # Javanese
)


def size_up(text: str) -> tuple[int, int, int, int]:
    """The start of a document's row."""
    return len(text.encode()), len(text), sum(map(len, _UNSPACED.findall(text))), len(text.split())


class Totals:
    def __init__(self, tokenizers: int) -> None:
        self.documents = 0
        self._sums = np.zeros(FIRST_TOKENIZER + tokenizers, np.int64)
        self._resampled = np.zeros((RESAMPLES, FIRST_TOKENIZER + tokenizers))
        self._altered = np.zeros(tokenizers, np.int64)
        self._ends = np.zeros((tokenizers, len(ends.COLUMNS)), np.int64)
        # Sparse, as (ids, counts): there may be hundreds of groups, and each uses few of the tokens.
        self._uses = [(np.zeros(0, np.int64), np.zeros(0, np.int64))] * tokenizers

    def add_documents(self, rows: np.ndarray, draws: np.ndarray) -> None:
        """`draws[d, r]` is how often resample r takes document d."""
        self.documents += len(rows)
        self._sums += rows.sum(axis=0)
        self._resampled += draws.T @ rows.astype(float)

    def add_tokens(self, tokenizer: int, uses: np.ndarray, altered: int, end_counts: np.ndarray) -> None:
        uses = uses + self.uses(tokenizer, len(uses))
        self._uses[tokenizer] = np.flatnonzero(uses), uses[uses > 0]
        self._altered[tokenizer] += altered
        self._ends[tokenizer] += end_counts

    def uses(self, tokenizer: int, size: int) -> np.ndarray:
        """How often each id occurred."""
        ids, counts = self._uses[tokenizer]
        uses = np.zeros(size, np.int64)
        uses[ids] = counts
        return uses

    def summarize(self, name: str, vocabularies: Mapping[str, TokenKinds], reference: str) -> Group:
        spaced = bool(self._sums[UNSPACED] <= MAX_UNSPACED * self._sums[CHARACTERS])
        base = FIRST_TOKENIZER + list(vocabularies).index(reference)
        return Group(
            name=name,
            documents=self.documents,
            bytes=int(self._sums[BYTES]),
            words=int(self._sums[WORDS]),
            spaced=spaced,
            measures={
                label: self._measure(index, vocabulary, base, spaced)
                for index, (label, vocabulary) in enumerate(vocabularies.items())
            },
        )

    def _measure(self, tokenizer: int, vocabulary: TokenKinds, base: int, spaced: bool) -> Measures:
        column = FIRST_TOKENIZER + tokenizer
        tokens = self._sums[column]
        uses = self.uses(tokenizer, len(vocabulary))
        end_counts = self._ends[tokenizer]
        return Measures(
            tokens=int(tokens),
            fertility=_ratio(tokens, self._sums[WORDS]) if spaced else None,
            fertility_interval=self._interval(column, WORDS) if spaced else None,
            bytes_per_token=_ratio(self._sums[BYTES], tokens),
            change=_ratio(tokens - self._sums[base], self._sums[base]),
            change_interval=self._interval(column, base, shift=-1),
            multi_word=_ratio(uses[vocabulary.is_multi_word].sum(), tokens),
            incomplete=_ratio(uses[vocabulary.is_incomplete].sum(), tokens),
            byte_fallback=_ratio(uses[vocabulary.is_fallback].sum(), tokens),
            unused=vocabulary.share(uses == 0),
            renyi_efficiency=renyi_efficiency(uses),
            altered_documents=int(self._altered[tokenizer]),
            line_ends_inside=_ratio(end_counts[ends.LINE_ENDS_INSIDE], end_counts[ends.LINE_ENDS]),
            word_ends_inside=_ratio(end_counts[ends.WORD_ENDS_INSIDE], end_counts[ends.WORD_ENDS]),
        )

    def _interval(self, numerator: int, denominator: int, shift: float = 0) -> Interval | None:
        """The middle 95% of the ratio of two columns over the resamples."""
        resamples = self._resampled[self._resampled[:, denominator] > 0]
        if self.documents < MIN_DOCUMENTS or not len(resamples):
            return None
        low, high = np.quantile(resamples[:, numerator] / resamples[:, denominator], [0.025, 0.975]) + shift
        return float(low), float(high)


def _ratio(numerator: float, denominator: float) -> float | None:
    return float(numerator / denominator) if denominator else None
