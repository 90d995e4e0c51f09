"""Parquet files, divided by row groups. Only the wanted columns are fetched, and in few requests."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from uuid import UUID, uuid4

import pyarrow as pa
import pyarrow.parquet as pq

from thundertok.corpus.finding.names import TABLE_SUFFIXES
from thundertok.corpus.reading.fields import check_schema, samples_of
from thundertok.corpus.reading.head import Head
from thundertok.corpus.reading.piece import FilePiece, split_evenly
from thundertok.corpus.reading.tables import TablePiece, explaining_damage
from thundertok.storage.file import File
from thundertok.storage.reader import WHOLE
from thundertok.storage.streams import open_seekable

MAGIC = (b"PAR1\x15", b"PAR1\x00")
# A row group can only be read from its start, so each part passes over those before it. On this machine
# that is much quicker than training on them. From a server it would fetch them again.
_MOST_PARTS_OF_ROW_GROUP = 8
# Sizes in a Parquet footer are those after dictionary encoding, and may be far too small.
_MOST_ROWS = 4096
_CHUNK_BYTES = 8 << 20  # Of several columns, a chunk up to this size is read at once.
_MOST_WASTE = 0.14  # Of the wanted bytes: other columns that are fetched to save requests.


def pieces(head: Head) -> list[FilePiece] | None:
    file, options, opening = head.file, head.options, uuid4()
    if not head.data.startswith(b"PAR1" if head.suffix in TABLE_SUFFIXES else MAGIC):
        return None
    with explaining_damage(file, "Parquet"):
        footer = _footer(file, opening)
        if head.wants_text and footer.num_rows:
            options = head.options_for(samples_of(schema := footer.schema.to_arrow_schema()), file.name)
            check_schema(schema, options.fields, file.name)
    leaves = _leaves(footer, options.fields if head.wants_text else None)
    groups = list(map(footer.row_group, range(footer.num_row_groups)))
    sizes = [sum(group.column(leaf).total_uncompressed_size for leaf in leaves) for group in groups]
    most_parts = _MOST_PARTS_OF_ROW_GROUP if file.is_local and not head.is_sampled else 1
    found: list[FilePiece] = []
    first = size = rows = rows_before = 0
    for last, group in enumerate(groups, 1):
        size += sizes[last - 1]
        rows += group.num_rows
        # A file that can only be fetched whole is one piece.
        if last < len(groups) and (size + sizes[last] <= head.piece_bytes or not file.has_ranges):
            continue
        for part in split_evenly(rows, min(size // head.piece_bytes, most_parts)):
            fields = head.piece_fields(size=size * len(part) // rows, options=options, opening=opening)
            found.append(
                ParquetPiece(**fields, groups=range(first, last), rows=part, rows_before=rows_before)
            )
        first, size, rows, rows_before = last, 0, 0, rows_before + rows
    return found


@dataclass(frozen=True, kw_only=True)
class ParquetPiece(TablePiece):
    """`rows` count from the start of the first of `groups`, which has `rows_before` it in the file."""

    groups: range
    rows: range
    rows_before: int
    opening: UUID = field(compare=False)  # So that a later run in this process reads the footer anew.

    def tables(self, batch_bytes: int, names: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        step, at = min(max(1, batch_bytes * len(self.rows) // max(1, self.size)), _MOST_ROWS), 0
        with explaining_damage(self.file, "Parquet"):
            for batch in self._row_groups(step, names):
                if at + len(batch) > self.rows.start:
                    yield batch[max(0, self.rows.start - at) : self.rows.stop - at]
                at += len(batch)
                if at >= self.rows.stop:
                    return

    def _row_groups(self, step: int, names: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        """Arrow's `pre_buffer` holds a chunk of any size whole, and bridges only gaps of up to 8 KiB."""
        footer = _footer(self.file, self.opening) if self.file.has_ranges else None
        spans = _spans(footer, self.groups, names) if footer else []
        # A request runs forwards, and so must Arrow. Left alone, it hops between the columns that it reads.
        in_turn = not self.file.is_local and footer and len(_leaves(footer, names)) > 1
        options = {"buffer_size": _CHUNK_BYTES if in_turn else 1 << 20, "pre_buffer": False}
        with open_seekable(self.file, spans) as source:
            reader = pq.ParquetFile(source, metadata=footer, page_checksum_verification=True, **options)
            leaves = _leaves(reader.metadata, names)
            for groups in ([group] for group in self.groups) if in_turn else [self.groups]:
                yield from reader.reader.iter_batches(step, groups, leaves, use_threads=False)

    def place(self, number: int) -> str:
        return super().place(self.rows_before + self.rows.start + number)


@lru_cache(maxsize=4)
def _footer(file: File, opening: UUID) -> pq.FileMetaData:
    """It may take megabytes, so no piece carries it. A worker fetches it once for its pieces of a file."""
    with open_seekable(file, WHOLE) as source:
        return pq.read_metadata(source)


def _leaves(footer: pq.FileMetaData, names: Sequence[str] | None) -> list[int]:
    prefixes = ("",) if names is None else tuple(f"{name}." for name in names)
    paths = (footer.schema.column(leaf).path for leaf in range(footer.num_columns))
    return [leaf for leaf, path in enumerate(paths) if f"{path}.".startswith(prefixes)]


def _spans(footer: pq.FileMetaData, groups: range, names: Sequence[str] | None) -> list[range]:
    """Ranges of the file that cover the columns `names`, and the smallest gaps between them."""
    leaves, chunks = _leaves(footer, names), []
    for group in map(footer.row_group, groups):
        for chunk in map(group.column, leaves if group.num_rows else ()):
            start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
            chunks.append(range(start, start + chunk.total_compressed_size))
    chunks.sort(key=lambda chunk: chunk.start)
    waste, bridged = _MOST_WASTE * sum(map(len, chunks)), set()
    for gap, start in sorted((after.start - before.stop, after.start) for before, after in pairwise(chunks)):
        if (waste := waste - gap) >= 0:
            bridged.add(start)
    spans: list[range] = []
    for chunk in chunks:
        spans.append(range(spans.pop().start, chunk.stop) if spans and chunk.start in bridged else chunk)
    return spans
