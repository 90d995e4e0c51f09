"""What Parquet, Arrow and Ray Datasets have in common: a column of strings never becomes Python objects."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from thundertok.corpus.reading import piece
from thundertok.corpus.reading.batches import as_batch, invalid_rows, lengths
from thundertok.corpus.reading.fields import BadRecord, column, is_plain, text_of
from thundertok.corpus.reading.piece import BATCH_BYTES, TOO_LONG, FilePiece, ReadOptions, Tally, reject
from thundertok.errors import ThunderTokError
from thundertok.storage.file import File

_NOT_UTF8 = "not valid utf-8. Mend it"


@dataclass(frozen=True, kw_only=True)
class TablePiece(FilePiece):
    unit = "row"

    @abstractmethod
    def tables(self, batch_bytes: int, names: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        """The rows as they are stored, with at least those of the columns `names` that exist, or all."""

    def records(self) -> Iterator[tuple[int, Any]]:
        rows = (row for batch in self.tables(BATCH_BYTES, None) for row in _rows(batch))
        return enumerate(map(_as_written, rows), 1)

    def decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        tables = self.tables(batch_bytes, [*self.options.fields, *columns])
        return decode_tables(tables, self.options, tally, self.place, columns)


def _rows(batch: pa.RecordBatch) -> list[Any]:
    try:
        return batch.to_pylist()
    except UnicodeDecodeError:
        half = len(batch) // 2
        return _rows(batch[:half]) + _rows(batch[half:]) if half else [BadRecord(_NOT_UTF8)]


def _as_written(value: Any, is_row: bool = True) -> Any:
    """A struct has every field that any row gives it. Where it is null, the object did not have it."""
    if isinstance(value, dict):
        return {key: _as_written(each, False) for key, each in value.items() if is_row or each is not None}
    return [_as_written(each, False) for each in value] if isinstance(value, list) else value


def _joined(batch: pa.RecordBatch, names: Sequence[str]) -> tuple[pa.Array, dict[int, str]]:
    texts, problems = [], {}
    for row, record in enumerate(_rows(batch)):
        try:
            texts.append(text_of(record, names))
        except BadRecord as problem:
            texts.append(None)
            problems[row] = str(problem)
    return pa.array(texts, pa.large_string()), problems


def decode_tables(
    tables: Iterable[pa.RecordBatch],
    options: ReadOptions,
    tally: Tally,
    place: Callable[[int], str],
    columns: Sequence[str],
) -> Iterator[pa.RecordBatch]:
    count = 0
    for batch in tables:
        if is_plain(batch.schema, options.fields):
            texts = column(batch, options.fields[0])
            problems = dict.fromkeys(invalid_rows(texts), _NOT_UTF8)
        else:
            texts, problems = _joined(batch, options.fields)
        problems |= dict.fromkeys(np.flatnonzero(lengths(texts) > piece.RECORD_LIMIT).tolist(), TOO_LONG)
        records = as_batch([texts, *(column(batch, name) for name in columns)], columns)
        for row in sorted(problems):
            reject(options, tally, partial(place, count + row + 1), problems[row])
        count += len(batch)
        yield records.filter(~np.isin(np.arange(len(batch)), list(problems))) if problems else records


@contextmanager
def explaining_damage(file: File, kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise ThunderTokError(
            f"{file.name}: the {kind} file is damaged or cut short ({cause}). Fetch or write it again."
        ) from None
