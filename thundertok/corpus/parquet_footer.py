"""The part of a Parquet footer that one piece needs.

A footer describes every row group of its file and may take megabytes, and Arrow cannot cut one down. So a
piece carries a few numbers for each of its column chunks, from which the worker writes a footer of its own.
The field numbers below are those of parquet.thrift, and the encoding is Thrift's compact protocol.
"""

import io
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

_TYPES = ("BOOLEAN", "INT32", "INT64", "INT96", "FLOAT", "DOUBLE", "BYTE_ARRAY", "FIXED_LEN_BYTE_ARRAY")
# Arrow gives one name to the two kinds of LZ4, so such a file keeps its own footer.
_CODECS = {"UNCOMPRESSED": 0, "SNAPPY": 1, "GZIP": 2, "BROTLI": 4, "ZSTD": 6}
_I32, _I64, _BINARY, _LIST, _STRUCT = 5, 6, 8, 9, 12
_MAGIC = b"PAR1"


class _Chunk(NamedTuple):
    type: int = 0
    codec: int = 0
    values: int = 0
    uncompressed_bytes: int = 0
    stored_bytes: int = 0
    data_offset: int = 0
    dictionary_offset: int = 0


@dataclass(frozen=True)
class Excerpt:
    """`numbers` holds for each row group its rows, and then a `_Chunk` for each of `leaves`."""

    names: tuple[str, ...]
    leaves: tuple[int, ...]
    width: int  # The leaves of the whole schema.
    created_by: str  # Arrow works around the faults of some writers.
    empty_footer: bytes = field(repr=False)  # That of a file with this schema and no rows.
    numbers: bytes = field(repr=False)

    def footer(self) -> pq.FileMetaData:
        numbers, groups, total = iter(array("q", self.numbers)), [], 0
        unread = _column(_Chunk())
        for rows in numbers:
            chunks = {leaf: _column(_Chunk(*(next(numbers) for _ in _Chunk._fields))) for leaf in self.leaves}
            columns = _list(_STRUCT, [chunks.get(leaf, unread) for leaf in range(self.width)])
            groups.append(_struct((1, _LIST, columns), (2, _I64, _integer(0)), (3, _I64, _integer(rows))))
            total += rows
        writer = _varint(len(self.created_by.encode())) + self.created_by.encode()
        # A field that comes again replaces the first, so these go in before the empty footer's last byte.
        footer = self.empty_footer[:-1] + _struct(
            (3, _I64, _integer(total)), (4, _LIST, _list(_STRUCT, groups)), (6, _BINARY, writer)
        )
        return pq.read_metadata(pa.BufferReader(_MAGIC + footer + len(footer).to_bytes(4, "little") + _MAGIC))


def excerpts_of(
    footer: pq.FileMetaData, schema: pa.Schema, names: tuple[str, ...]
) -> Callable[[range], Excerpt | None]:
    """A function from row groups to their excerpt for the columns `names`, or None if there can be none."""
    leaves = _leaves(footer, names)
    empty = _empty_footer(footer, schema, leaves)

    def excerpt(groups: range) -> Excerpt | None:
        numbers = array("q")
        for group in map(footer.row_group, groups):
            numbers.append(group.num_rows)
            for chunk in map(group.column, leaves):
                if chunk.compression not in _CODECS:
                    return None
                numbers.extend(_numbers_of(chunk))
        return Excerpt(names, leaves, footer.num_columns, footer.created_by or "", empty, numbers.tobytes())

    return excerpt if empty else lambda groups: None


def chunk_ranges(footer: pq.FileMetaData, groups: range, names: Sequence[str]) -> list[range]:
    """Where the columns `names` of some row groups are in the file."""
    leaves, ranges = _leaves(footer, names), []
    for group in map(footer.row_group, groups):
        for chunk in map(group.column, leaves if group.num_rows else ()):
            start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
            ranges.append(range(start, start + chunk.total_compressed_size))
    return ranges


def _leaves(footer: pq.FileMetaData, names: Sequence[str]) -> tuple[int, ...]:
    prefixes = tuple(f"{name}." for name in names)
    paths = (footer.schema.column(leaf).path for leaf in range(footer.num_columns))
    return tuple(leaf for leaf, path in enumerate(paths) if f"{path}.".startswith(prefixes))


def _empty_footer(footer: pq.FileMetaData, schema: pa.Schema, leaves: Sequence[int]) -> bytes:
    """Nothing, unless Arrow stores the wanted leaves just as the file does."""
    try:
        pq.write_metadata(schema.remove_metadata(), written := io.BytesIO())
        ours, theirs = pq.read_metadata(written).schema, footer.schema
    except (pa.ArrowException, OSError):
        return b""
    is_same = len(ours) == len(theirs) and all(
        ours.column(leaf).equals(theirs.column(leaf)) and ours.column(leaf).path == theirs.column(leaf).path
        for leaf in leaves
    )
    return written.getvalue()[len(_MAGIC) : -4 - len(_MAGIC)] if is_same else b""


def _numbers_of(chunk: Any) -> _Chunk:
    return _Chunk(
        _TYPES.index(chunk.physical_type),
        _CODECS[chunk.compression],
        chunk.num_values,
        chunk.total_uncompressed_size,
        chunk.total_compressed_size,
        chunk.data_page_offset,
        chunk.dictionary_page_offset or 0,
    )


def _column(chunk: _Chunk) -> bytes:
    metadata = _struct(
        (1, _I32, _integer(chunk.type)),
        (2, _LIST, _list(_I32, [])),  # The encodings, which each page names again.
        (3, _LIST, _list(_BINARY, [])),  # The path, which the schema has.
        (4, _I32, _integer(chunk.codec)),
        (5, _I64, _integer(chunk.values)),
        (6, _I64, _integer(chunk.uncompressed_bytes)),
        (7, _I64, _integer(chunk.stored_bytes)),
        (9, _I64, _integer(chunk.data_offset)),
        *[(11, _I64, _integer(chunk.dictionary_offset))] * bool(chunk.dictionary_offset),
    )
    return _struct((2, _I64, _integer(0)), (3, _STRUCT, metadata))


def _struct(*fields: tuple[int, int, bytes]) -> bytes:
    return b"".join(bytes([kind]) + _integer(number) + value for number, kind, value in fields) + b"\0"


def _list(kind: int, items: Sequence[bytes]) -> bytes:
    return bytes([0xF0 | kind]) + _varint(len(items)) + b"".join(items)


def _integer(value: int) -> bytes:
    return _varint(value << 1 ^ value >> 63)


def _varint(value: int) -> bytes:
    digits = bytearray()
    while value > 0x7F:
        digits.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*digits, value])
