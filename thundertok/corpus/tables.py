"""What files of rows have in common, and Arrow files, which are split by record batches."""

import shutil
import tempfile
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from thundertok.corpus import piece
from thundertok.corpus.fields import check_schema, column
from thundertok.corpus.piece import (
    TOO_LONG,
    Piece,
    ReadOptions,
    Tally,
    as_batch,
    invalid_rows,
    lengths,
    reject,
)
from thundertok.corpus.streams import open_bytes
from thundertok.errors import ThunderTokError
from thundertok.storage.file import File
from thundertok.storage.reader import WHOLE

# An Arrow stream can only be read from its start, so each part passes over those before it. That is much
# quicker than training on them, but only while the parts are few.
_MOST_PARTS_OF_STREAM = 256


@dataclass(frozen=True, kw_only=True)
class TablePiece(Piece):
    def _decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        count = 0
        for batch in self._batches(batch_bytes, [self.options.text_field, *columns]):
            texts = column(batch, self.options.text_field)
            problems = dict.fromkeys(invalid_rows(texts), "not valid utf-8. Mend it")
            problems |= dict.fromkeys(np.flatnonzero(lengths(texts) > piece.RECORD_LIMIT).tolist(), TOO_LONG)
            records = as_batch([texts, *(column(batch, name) for name in columns)], columns)
            for row in sorted(problems):
                reject(self.options, tally, partial(self._place, count + row + 1), problems[row])
            count += len(batch)
            yield records.filter(~np.isin(np.arange(len(batch)), list(problems))) if problems else records

    @abstractmethod
    def _batches(self, batch_bytes: int, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """The rows as they are stored, with at least those of the columns `names` that exist."""

    @abstractmethod
    def _place(self, number: int) -> str:
        """Where this piece's row `number` is, counting from 1."""


@dataclass(frozen=True, kw_only=True)
class ArrowPiece(TablePiece):
    """Record batches from `start` to `stop`, of the Arrow file format or of the stream format."""

    file: File
    is_stream: bool
    compression: str | None = None
    start: int = 0
    stop: int | None = None

    def _batches(self, batch_bytes: int, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return self._between(self.start, self.stop)

    def _between(self, start: int, stop: int | None) -> Iterator[pa.RecordBatch]:
        with _open_arrow(self.file, self.is_stream, self.compression) as reader:
            if self.is_stream:
                yield from islice(reader, start, stop)
            else:
                yield from map(reader.get_batch, range(reader.num_record_batches)[start:stop])

    def _place(self, number: int) -> str:
        if self.start and self.options.on_error == "skip":
            return f"{self.file.name}, row {number} after record batch {self.start}"
        return f"{self.file.name}, row {sum(map(len, self._between(0, self.start))) + number}"


def arrow_pieces(
    file: File, options: ReadOptions, piece_bytes: int, is_stream: bool, compression: str | None
) -> Iterator[Piece]:
    make = partial(ArrowPiece, file=file, options=options, is_stream=is_stream, compression=compression)
    size = file.size or piece_bytes
    with _open_arrow(file, is_stream, compression) as reader:
        check_schema(reader.schema, options.text_field, file.name)
        if size <= piece_bytes or compression or not (file.is_local if is_stream else file.has_ranges):
            yield make(size=size)
            return
        count = sum(1 for _ in reader) if is_stream else reader.num_record_batches
    parts = -(-size // piece_bytes)
    for part in split_evenly(count, min(parts, _MOST_PARTS_OF_STREAM) if is_stream else parts):
        yield make(start=part.start, stop=part.stop, size=size * len(part) // count)


def split_evenly(count: int, parts: int) -> list[range]:
    """At most `parts` ranges, none empty, that cover `range(count)`."""
    parts = max(1, min(parts, count))
    return [range(a, b) for a, b in pairwise(count * i // parts for i in range(parts + 1)) if a < b]


@contextmanager
def _open_arrow(file: File, is_stream: bool, compression: str | None) -> Iterator[Any]:
    source: AbstractContextManager[Any]
    with explaining_damage(file, "Arrow"):
        if file.is_local and not compression:
            source = pa.memory_map(
                file.url
            )  # So that batches and columns that are passed over are never read.
        else:
            source = open_bytes(file, compression) if is_stream else open_seekable(file)
        with source as stream:
            opener = pa.ipc.open_stream if is_stream else pa.ipc.open_file
            yield opener(stream, options=pa.ipc.IpcReadOptions(use_threads=False))


@contextmanager
def open_seekable(file: File) -> Iterator[Any]:
    """A file that can only be fetched whole is copied to this machine first."""
    with open_bytes(file, spans=() if file.has_ranges else WHOLE) as stream:
        if file.has_ranges:
            yield stream
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(stream, copy, 1 << 20)
            copy.seek(0)
            yield copy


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
