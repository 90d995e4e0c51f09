"""Parquet files, split by row groups. Only the wanted columns are fetched, and in few requests."""

import io
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from thundertok.corpus.fields import check_schema
from thundertok.corpus.parquet_footer import Excerpt, chunk_ranges, excerpts_of
from thundertok.corpus.piece import Cutting, Piece, ReadOptions
from thundertok.corpus.tables import TablePiece, explaining_damage, open_seekable, split_evenly
from thundertok.storage.file import File
from thundertok.storage.reader import Reader

# A row group can only be read from its start, so each part passes over those before it. On this machine
# that is much quicker than training on them. From a server it would fetch them again.
_MOST_PARTS_OF_ROW_GROUP = 8
# Sizes in a Parquet footer are those after dictionary encoding, and may be far too small.
_MOST_ROWS = 4096
_HELD_BYTES = 8 << 20  # A longer column chunk is streamed.
_MOST_WASTE = 0.14  # Of the wanted bytes: other columns that are fetched to save requests.


@dataclass(frozen=True, kw_only=True)
class ParquetPiece(TablePiece):
    """`rows` count from the start of the first of `groups`, which has `rows_before` it in the file."""

    file: File
    groups: range
    rows: range
    rows_before: int
    excerpt: Excerpt | None

    def _batches(self, batch_bytes: int, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        step = min(max(1, batch_bytes * len(self.rows) // max(1, self.size)), _MOST_ROWS)
        with explaining_damage(self.file, "Parquet"), ExitStack() as stack:
            if self.excerpt and self.file.has_ranges and set(names) <= set(self.excerpt.names):
                footer, groups = self.excerpt.footer(), range(len(self.groups))
            else:
                source = stack.enter_context(open_seekable(self.file))
                footer, groups = pq.read_metadata(source), self.groups
            if self.file.has_ranges:
                source = stack.enter_context(_Chunks(self.file, chunk_ranges(footer, groups, names)))
            reader = pq.ParquetFile(
                source,
                metadata=footer,
                buffer_size=1 << 20,
                pre_buffer=False,
                page_checksum_verification=True,
            )
            at = 0
            for batch in reader.iter_batches(step, groups, list(dict.fromkeys(names)), use_threads=False):
                if at + len(batch) > self.rows.start:
                    yield batch[max(0, self.rows.start - at) : self.rows.stop - at]
                at += len(batch)
                if at >= self.rows.stop:
                    return

    def _place(self, number: int) -> str:
        return f"{self.file.name}, row {self.rows_before + self.rows.start + number}"


def parquet_pieces(file: File, options: ReadOptions, cutting: Cutting) -> Iterator[Piece]:
    with explaining_damage(file, "Parquet"), open_seekable(file) as source:
        reader = pq.ParquetFile(source)
        footer, schema = reader.metadata, reader.schema_arrow
    if not footer.num_rows:
        return
    check_schema(schema, options.text_field, file.name)
    leaf = [footer.schema.column(i).path for i in range(footer.num_columns)].index(options.text_field)
    groups = [footer.row_group(i) for i in range(footer.num_row_groups)]
    sizes = [group.column(leaf).total_uncompressed_size for group in groups]
    excerpt_of = excerpts_of(footer, schema, (options.text_field, *cutting.columns))
    is_cheap = file.is_local or (cutting.by_old_rules and file.has_ranges)
    most_parts = _MOST_PARTS_OF_ROW_GROUP if is_cheap and not cutting.whole_row_groups else 1
    first = size = rows = rows_before = 0
    for last, group in enumerate(groups, 1):
        size += sizes[last - 1]
        rows += group.num_rows
        # A file that can only be fetched whole is one piece.
        if last < len(groups) and (size + sizes[last] <= cutting.piece_bytes or not file.has_ranges):
            continue
        for part in split_evenly(rows, min(size // cutting.piece_bytes, most_parts)):
            yield ParquetPiece(
                file=file,
                groups=range(first, last),
                rows=part,
                rows_before=rows_before,
                excerpt=excerpt_of(range(first, last)),
                size=size * len(part) // rows,
                options=options,
            )
        first, size, rows, rows_before = last, 0, 0, rows_before + rows


class _Chunks(io.RawIOBase):
    """A file of which Arrow reads the column `chunks`, hopping between them. They are fetched in order.

    Short chunks share requests, and are held until they have been read. A long one has its own request.
    """

    def __init__(self, file: File, chunks: Sequence[range]) -> None:
        self._file, self._position = file, 0
        self._chunks = sorted(chunks, key=lambda chunk: chunk.start)
        short = [chunk for chunk in self._chunks if len(chunk) <= _HELD_BYTES]
        self._unfetched, self._shared = (
            short[::-1],
            Reader(file, _spans(short, _MOST_WASTE * sum(map(len, chunks)))),
        )
        self._open: dict[range, Any] = {}

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size or 0)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        start, stop = self._position, self._position + size
        at = bisect_right(self._chunks, start, key=lambda chunk: chunk.start)
        chunk = self._chunks[at - 1] if at else range(0)
        while self._unfetched and self._unfetched[-1].start <= start:
            fetched = self._unfetched.pop()
            self._open[fetched] = _read(self._shared, fetched)
        if stop > chunk.stop or (chunk not in self._open and len(chunk) <= _HELD_BYTES):
            data = _read(self._shared, range(start, stop))  # Arrow allows for old writers' wrong sizes.
        elif len(chunk) <= _HELD_BYTES:
            data = self._open[chunk][start - chunk.start : stop - chunk.start]
        else:
            data = _read(self._open.setdefault(chunk, Reader(self._file, [chunk])), range(start, stop))
        if stop >= chunk.stop:
            self._release(chunk)
        self._position += len(data)
        return data

    def close(self) -> None:
        for chunk in list(self._open):
            self._release(chunk)
        self._shared.close()
        super().close()

    def _release(self, chunk: range) -> None:
        if isinstance(source := self._open.pop(chunk, None), Reader):
            source.close()


def _read(reader: Reader, span: range) -> bytes:
    parts, left = [], len(span)
    reader.seek(span.start)
    while left and (part := reader.read(left)):
        parts.append(part)
        left -= len(part)
    return b"".join(parts)


def _spans(chunks: Sequence[range], waste: float) -> list[range]:
    """Ranges that cover the sorted `chunks`, and the smallest gaps between them, up to `waste` in all."""
    bridged = set()
    for gap, start in sorted((after.start - before.stop, after.start) for before, after in pairwise(chunks)):
        if (waste := waste - gap) >= 0:
            bridged.add(start)
    spans: list[range] = []
    for chunk in chunks:
        spans.append(range(spans.pop().start, chunk.stop) if spans and chunk.start in bridged else chunk)
    return spans
