"""Files that can only be read from their start, one record after another."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa

from thundertok.corpus import piece
from thundertok.corpus.fields import BadRecord, label_of, text_of
from thundertok.corpus.piece import TOO_LONG, Piece, Tally, as_batch, reject
from thundertok.errors import ThunderTokError
from thundertok.storage.file import File

_MOST_ROWS = 1 << 16


@dataclass(frozen=True, kw_only=True)
class RecordsPiece(Piece):
    file: File
    compression: str | None = None
    encoding: str = "utf-8"

    def _decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        rows: list[list[Any]] = []
        size = 0
        for number, record in self._records():
            try:
                text = self._text(record)
            except BadRecord as problem:
                reject(self.options, tally, partial(self._place, number), str(problem))
                continue
            rows.append([text, *(self._label(record, name) for name in columns)])
            size += len(text)
            if size >= batch_bytes or len(rows) == _MOST_ROWS:
                yield _batch(rows, columns)
                rows, size = [], 0
        if rows:
            yield _batch(rows, columns)

    def _text(self, record: Any) -> bytes:
        if isinstance(record, BadRecord):
            raise record
        try:
            text = (text_of(record, self.options.text_field) or "").encode()
        except UnicodeEncodeError as error:
            if error.object[error.start] == "\udcff":
                raise BadRecord(
                    f"not valid {self.encoding}. Name the file's encoding with --encoding"
                ) from None
            raise BadRecord("the text holds half of a surrogate pair. Mend it") from None
        if len(text) > piece.RECORD_LIMIT:
            raise BadRecord(TOO_LONG)
        return text

    def _label(self, record: Any, name: str) -> str | None:
        return label_of(record, name)

    def _damaged(self, number: int, problem: str) -> ThunderTokError:
        """For a fault after which the next record cannot be found, so that skipping is no way out."""
        return ThunderTokError(f"{self._place(number)}: {problem}.")

    @abstractmethod
    def _records(self) -> Iterator[tuple[int, Any]]:
        """The number of each record, and its fields or else a `BadRecord`."""

    @abstractmethod
    def _place(self, number: int) -> str:
        """Where the record `number` is."""


def _batch(rows: list[list[Any]], columns: Sequence[str]) -> pa.RecordBatch:
    return as_batch([pa.array(values, pa.large_string()) for values in zip(*rows, strict=True)], columns)
