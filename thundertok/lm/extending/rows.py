"""Documents and chats as rows in the new ids."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from thundertok.corpus.reading.fields import BadRecord
from thundertok.errors import ThunderTokError
from thundertok.lm.data.chat import Chat
from thundertok.lm.data.examples import Examples
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.extending.vocabulary import Extension
from thundertok.lm.extending.workload import Document, texts_of
from thundertok.utils.resources import usable_cores

_OLD_PROMPT_EVERY = 4


class Row(NamedTuple):
    """Ids, and whether each is predicted."""

    ids: np.ndarray
    learned: np.ndarray

    @classmethod
    def of(cls, ids: Sequence[int] | np.ndarray, learned: Sequence[bool] | bool = True) -> "Row":
        return cls(np.array(ids, np.int32), np.broadcast_to(np.array(learned, bool), len(ids)))

    def cut(self, start: int, end: int | None = None) -> "Row":
        return Row(self.ids[start:end], self.learned[start:end])


def joined(rows: Iterable[Row]) -> Row:
    return Row(*map(np.concatenate, zip(Row.of([]), *rows, strict=True)))


def packed(documents: Sequence[Document], copy: TokenizerCopy) -> Row:
    """End to end, as in a token stream. Of a chat, a model that has a template learns the answers."""
    chat = Chat(copy) if copy.chat_template else None
    texts = ["\n\n".join(texts_of(each)) if isinstance(each, str) or not chat else "" for each in documents]
    ids, bounds = copy.tokenizer.encode_flat(texts, usable_cores())
    start, end = Row.of([copy.start_id]), Row.of([copy.eos_id] * (copy.start_id != copy.eos_id))
    rows = []
    for number, document in enumerate(documents):
        if isinstance(document, str) or not chat:
            rows += [start, Row.of(ids[bounds[number] : bounds[number + 1]]), end]
            continue
        try:
            rows += [Row.of(*row) for row in chat.rows(document)]
        except BadRecord as problem:
            raise ThunderTokError(
                f"the chat that starts {texts_of(document)[0][:40]!r}: {problem}."
            ) from None
    return joined(rows)


def sampled_row(text: str, copy: TokenizerCopy) -> Row:
    """A sample stops in the middle of its text, so the start of the next must not be learned as its end."""
    ids = copy.tokenizer.encode_parts(copy.tokenizer.at_specials(text))
    return Row.of(ids, [False] + [True] * (len(ids) - 1))


def windows(text: Row, copy: TokenizerCopy, length: int, most: int | None = None) -> list[Row]:
    """Rows of up to `length` targets, each with the BOS token if there is one. They span all of `text`."""
    opening, step = Row.of(copy.opening), length - len(copy.opening)
    rows = []
    for start in range(0, len(text.ids) - 1, step):
        row = text.cut(start, start + step + 1)
        row = Row(row.ids, np.concatenate([[False], row.learned[1:]]))
        if row.learned.any():
            rows.append(
                joined([opening._replace(learned=~opening.learned), row])
                if row.ids[0] != copy.bos_id
                else row
            )
    if most is None or most >= len(rows):
        return rows
    return [rows[number * len(rows) // most] for number in range(most)]


def in_old_ids(row: Row, extension: Extension) -> Row:
    runs = groupby(zip(row.ids.tolist(), row.learned.tolist(), strict=True), lambda pair: pair[1])
    return joined(Row.of(extension.in_old_ids([id_ for id_, _ in run]), learned) for learned, run in runs)


def with_old_prompts(rows: Sequence[Row], extension: Extension, length: int, seed: int) -> list[Row]:
    """Some rows start in the old ids, as a server that keeps the old pattern reads much of a prompt."""
    rows, random = list(rows), np.random.default_rng(seed)
    for number in range(0, len(rows), _OLD_PROMPT_EVERY):
        row = rows[number]
        end = max(int(row.learned.argmax()), int(random.integers(len(row.ids) // 3 + 1)))
        changed = joined([Row.of(extension.in_old_ids(row.ids[:end].tolist()), False), row.cut(end)])
        if (changed := changed.cut(0, length + 1)).learned.any():
            rows[number] = changed
    return rows


def as_examples(rows: Sequence[Row]) -> Examples:
    ends = np.cumsum([0, *(len(row.ids) for row in rows)])
    return Examples(*joined(rows), np.column_stack([ends[:-1], ends[1:]]), np.arange(len(rows)) + 1)
