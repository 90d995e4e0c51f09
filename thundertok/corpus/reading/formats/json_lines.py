"""JSON Lines. Arrow parses whole blocks; Python looks only at the lines that Arrow refuses or finds null."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from thundertok.corpus.finding.names import JSON_SUFFIXES
from thundertok.corpus.reading.batches import as_batch, batch_of_rows, concatenate, invalid_rows, offsets
from thundertok.corpus.reading.fields import (
    ABSENT,
    BadRecord,
    check_record,
    column,
    holds_text,
    lookup,
    samples_of,
)
from thundertok.corpus.reading.formats.text import TextPiece
from thundertok.corpus.reading.head import Head
from thundertok.corpus.reading.piece import FilePiece, Tally
from thundertok.errors import ThunderTokError
from thundertok.storage.streams import read_start

LONGEST_FIRST_RECORD = 16 << 20
_FEW_LINES = 32


def pieces(head: Head) -> list[FilePiece] | None:
    """Decide by the name and the first line, and check that line's field."""
    whole = JsonLinesPiece(**head.piece_fields(), is_plain=len(head.options.fields) == 1)
    is_named = head.suffix in JSON_SUFFIXES
    lines = re.split("\r\n|\r|\n", head.text)
    number, line = next(((n, line.strip()) for n, line in enumerate(lines, 1) if line.strip()), (0, ""))
    if is_named and line == "{":
        raise ThunderTokError(
            f"{head.file.name}: is one JSON object, not records. Write an array, or one object on each line, "
            "as jq -c '.data[]' does."
            + " For source code, pass --whole-files."
            * (head.wants_text and not head.options.whole_files)
        )
    if not head.wants_text:  # Plain text has no fields.
        return [whole]
    is_cut = number == len(lines) and not head.is_whole and line.startswith('{"')
    if is_cut and is_named:  # Its fields are needed, and a record may be a book.
        more = read_start(head.file, LONGEST_FIRST_RECORD, head.compression, until=b"\n")
        lines = [line := more.decode(head.encoding, "replace").lstrip("\ufeff \r\n").partition("\n")[0]]
    if not isinstance(first := parse_line(line), dict):
        return whole.divide(head.piece_bytes) if is_named or (is_cut and head.suffix != ".txt") else None
    if head.suffix == ".txt" and lookup(first, head.options.fields[0]) is ABSENT:
        return None
    # One bad record can be skipped, but a whole head of them is a wrong field.
    records = [record for record in map(parse_line, lines[:100]) if isinstance(record, dict)] or [first]
    options = head.options_for(samples_of(records), whole.place(number))
    values = [lookup(record, name) for record in records for name in options.fields]
    if not any(value is None or holds_text(value) for value in values):
        check_record(first, options.fields, whole.place(number))
    is_plain = len(options.fields) == 1 and not any(isinstance(value, list) for value in values)
    whole = replace(whole, options=options, is_plain=is_plain)
    whole.row(number, first, Tally(), ())
    return whole.divide(head.piece_bytes)


@dataclass(frozen=True, kw_only=True)
class JsonLinesPiece(TextPiece):
    is_plain: bool = True  # The text is one field of strings.

    def _cleaned(self, block: bytes) -> bytes:
        return block

    def _record(self, line: str) -> Any:
        return parse_line(line)

    def _batch(
        self, lines: pa.Array, numbers: np.ndarray, tally: Tally, columns: Sequence[str]
    ) -> pa.RecordBatch:
        if not self.is_plain:
            return self._one_by_one(lines, numbers, tally, columns)
        arrays = _parse_block(lines, [*self.options.fields, *columns])
        if arrays is None:
            if len(lines) <= _FEW_LINES:
                return self._one_by_one(lines, numbers, tally, columns)
            step = -(-len(lines) // 8)
            parts = (slice(at, at + step) for at in range(0, len(lines), step))
            return concatenate([self._batch(lines[part], numbers[part], tally, columns) for part in parts])
        if arrays[0].null_count:
            # Arrow gives null both for a null, which is no text, and for a missing field, which is an error.
            nulls = arrays[0].is_null()
            rows = np.flatnonzero(nulls.to_numpy(zero_copy_only=False))
            again = self._one_by_one(lines.take(rows), numbers[rows], tally, columns)
            arrays = [
                pc.replace_with_mask(old, nulls, new) for old, new in zip(arrays, again.columns, strict=True)
            ]
        return as_batch(arrays, columns)

    def _one_by_one(
        self, lines: pa.Array, numbers: np.ndarray, tally: Tally, columns: Sequence[str]
    ) -> pa.RecordBatch:
        records = zip(numbers.tolist(), map(parse_line, lines.to_pylist()), strict=True)
        skipped = [None] * (1 + len(columns))
        return batch_of_rows([self.row(*record, tally, columns) or skipped for record in records], columns)


def parse_line(line: str) -> Any:
    """Its value, or else a `BadRecord`."""
    try:
        return json.loads(line)
    except json.JSONDecodeError as error:
        cause = f"{error.msg.removesuffix(' at')} at column {error.pos + 1}"
    except (ValueError, RecursionError):
        cause = "a number too long or nesting too deep"
    return BadRecord(f"not valid JSON ({cause}). Write one object on each line")


def _parse_block(lines: pa.Array, names: Sequence[str]) -> list[pa.Array] | None:
    """A column for each name, or None unless every line is one sound object."""
    # Arrow reads a stream of values and pays no heed to lines, so hold each line to one object first.
    trimmed = pc.ascii_trim_whitespace(lines)
    if not pc.all(pc.and_(pc.starts_with(trimmed, "{"), pc.ends_with(trimmed, "}"))).as_py():
        return None
    del trimmed
    bounds = offsets(lines)
    data = lines.buffers()[2][int(bounds[0]) : int(bounds[-1])]
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=data.size + 1),
            pyarrow.json.ParseOptions(pa.schema(_fields(names)), unexpected_field_behavior="ignore"),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != len(lines):
        return None
    batch = table.combine_chunks().to_batches()[0]
    arrays = [column(batch, name) for name in names]
    return None if any(invalid_rows(array) for array in arrays) else arrays


def _fields(names: Sequence[str]) -> list[pa.Field]:
    inner: dict[str, list[str]] = {}
    for head, _, rest in (name.partition(".") for name in names):
        inner.setdefault(head, []).extend([rest] if rest else [])
    return [
        pa.field(head, pa.struct(_fields(rests)) if rests else pa.large_string())
        for head, rests in inner.items()
    ]
