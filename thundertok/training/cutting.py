"""Documents to their distinct chunks, without the special tokens, keys and addresses in them."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.errors import ThunderTokError
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.sensitive import SECRET_PATTERN, random_spans
from thundertok.training.chunks import Counted
from thundertok.training.config import TrainConfig, pretokenizer_of, specials_of
from thundertok.training.hashing import hash_strings
from thundertok.training.origins import Chunks, merge_occurrences, pages_of
from thundertok.training.scripts import scripts_of
from thundertok.training.sentences import sentence_ends

MOST_GROUPS = 4096
NO_VALUE = "(no value)"  # The group of the documents that lack the column.
_PAGES_OF_A_COMMON_CHUNK = 8


def most_pages(config: TrainConfig) -> int:
    """Up to how many distinct documents a chunk's copies are told from its other occurrences."""
    return max(config.min_count, _PAGES_OF_A_COMMON_CHUNK)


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


class _Texts(NamedTuple):
    """Stretches of documents, in any order."""

    strings: Strings
    rows: np.ndarray  # The document that each is of.

    def array(self) -> pa.Array:
        return self.strings.to_arrow().view(pa.large_string())

    def without(self, pattern: str) -> "_Texts":
        """Each match leaves one text more."""
        if not (matches := self.strings.search(pattern)).any():
            return self
        parts = pc.split_pattern_regex(self.array().filter(matches), pattern)
        rows = self.rows[matches][pc.list_parent_indices(parts).to_numpy()]
        texts = pa.concat_arrays([self.array().filter(~matches), parts.flatten()])
        return _Texts(Strings.from_arrow(texts), np.concatenate([self.rows[~matches], rows]))

    def cut_at(self, positions: np.ndarray) -> "_Texts":
        data, offsets = self.strings
        starts = np.sort(np.concatenate([offsets[:-1], positions]), kind="stable")
        rows = self.rows[np.searchsorted(offsets[:-1], starts, "right") - 1]
        return _Texts(Strings.of(data, np.append(starts, offsets[-1])), rows)

    def without_spans(self, spans: np.ndarray) -> "_Texts":
        if not len(spans):
            return self
        parts = self.cut_at(spans)
        is_outside = np.searchsorted(spans, parts.strings.offsets[:-1], "right") % 2 == 0
        return _Texts(Strings.from_arrow(parts.array().filter(is_outside)), parts.rows[is_outside])


def public_stretches(texts: pa.Array, left_out: str) -> tuple[pa.Array, np.ndarray]:
    """What lies between keys, addresses and the matches of `left_out`, and the number of each one's text."""
    rest = _Texts(Strings.from_arrow(texts), np.arange(len(texts)))
    rest = (rest.without(left_out) if left_out else rest).without(SECRET_PATTERN)
    rest = rest.without_spans(random_spans(rest.strings, with_capitals=False))
    return rest.array(), rest.rows


class Cutter:
    """Cuts batches of documents, and adds up their bytes and the secrets that it leaves out."""

    def __init__(self, config: TrainConfig) -> None:
        self._config, self._pretokenizer = config, pretokenizer_of(config)
        self._specials = special_pattern(config)
        self.group_bytes: Counter[str] = Counter()  # Empty unless the config balances.
        self.text_bytes = self.secrets = 0

    def count(self, documents: pa.Array, repeats: np.ndarray, groups: pa.Array | str = "") -> Chunks:
        """Document i counts `repeats[i]` times. `groups` names the group of each, or of all."""
        names, numbers = self._groups_of(documents, groups)
        origins = np.ones((len(documents), 3), np.int64)
        origins[:, :2] = np.column_stack([group_ids(names)[numbers], pages_of(Strings.from_arrow(documents))])
        repeats = _first_copies(origins, repeats)

        rows = np.flatnonzero(repeats)
        texts = _Texts(Strings.from_arrow(documents if repeats.all() else documents.take(rows)), rows)
        if self._specials:
            texts = texts.without(self._specials)
        texts = texts._replace(strings=self._pretokenizer.normalize_all(texts.strings))
        self._add_bytes(names, numbers[texts.rows], np.diff(texts.strings.offsets) * repeats[texts.rows])
        if self._config.drop_secrets:
            texts = self._without_secrets(texts, repeats)
        if self._config.split_sentences:
            texts = texts.cut_at(sentence_ends(texts.strings))

        chunks, first_chunk = self._pretokenizer.chunks_of(texts.strings)
        rows = np.repeat(texts.rows, np.diff(first_chunk))
        occurrences = Chunks(Counted(chunks, frozen(repeats[rows])), origins.take(rows, 0))
        return merge_occurrences(occurrences, most_pages(self._config))

    def _groups_of(self, documents: pa.Array, groups: pa.Array | str) -> tuple[list[str], np.ndarray]:
        """Some names, and the number of each document's among them."""
        if self._config.balance == "auto":
            encoded = scripts_of(Strings.from_arrow(documents))
        elif isinstance(groups, str):
            return [groups if self._config.balance else ""], np.zeros(len(documents), np.int64)
        else:
            encoded = groups.fill_null(NO_VALUE).dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def _add_bytes(self, names: list[str], numbers: np.ndarray, sizes: np.ndarray) -> None:
        self.text_bytes += int(sizes.sum())
        if self._config.balance:
            totals = np.zeros(len(names), np.int64)
            np.add.at(totals, numbers, sizes)
            self.group_bytes += dict(zip(names, totals.tolist(), strict=True))
            check_group_count(len(self.group_bytes), self._config)

    def _without_secrets(self, texts: _Texts, repeats: np.ndarray) -> _Texts:
        rest = texts.without(SECRET_PATTERN)
        spans = random_spans(rest.strings, with_capitals=False)
        with_key = rest.rows[np.searchsorted(rest.strings.offsets, spans[::2], "right") - 1]
        self.secrets += int(repeats[rest.rows].sum() - repeats[texts.rows].sum() + repeats[with_key].sum())
        return rest.without_spans(spans)


def _first_copies(origins: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """Gives all the repeats of equal documents of a group to one of them."""
    _, firsts, numbers = np.unique(origins[:, 0] + origins[:, 1], return_index=True, return_inverse=True)
    merged = np.zeros_like(repeats)
    np.add.at(merged, firsts[numbers], repeats)
    return merged


def special_pattern(config: TrainConfig) -> str:
    """Matches the special tokens that a learned one could contain, if there are any.

    A model never sees them as text, so training leaves them out. The cuts split all the others.
    """
    whole = filter(pretokenizer_of(config).can_hold, specials_of(config).tokens)
    return "|".join(map(re.escape, sorted(whole, key=len, reverse=True)))
