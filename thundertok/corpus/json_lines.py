"""JSON Lines. Arrow parses whole blocks; Python looks only at the lines that Arrow refuses or finds null."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from thundertok.corpus.fields import BadRecord, column, label_of, text_of
from thundertok.corpus.lines import Reject, TextPiece
from thundertok.corpus.piece import as_batch, concatenate, invalid_rows, offsets

_FEW_LINES = 32


@dataclass(frozen=True, kw_only=True)
class JsonLinesPiece(TextPiece):
    def _parse(
        self, lines: pa.Array, numbers: np.ndarray, columns: Sequence[str], bad: Reject
    ) -> pa.RecordBatch:
        arrays = _parse_block(lines, [self.options.text_field, *columns])
        if arrays is None:
            if len(lines) <= _FEW_LINES:
                return self._parse_each(lines, numbers, columns, bad)
            step = -(-len(lines) // 8)
            parts = (slice(at, at + step) for at in range(0, len(lines), step))
            return concatenate([self._parse(lines[part], numbers[part], columns, bad) for part in parts])
        if arrays[0].null_count:
            # Arrow gives null both for a null, which is no text, and for a missing field, which is an error.
            nulls = arrays[0].is_null()
            rows = np.flatnonzero(nulls.to_numpy(zero_copy_only=False))
            again = self._parse_each(lines.take(rows), numbers[rows], columns, bad)
            arrays = [
                pc.replace_with_mask(old, nulls, new) for old, new in zip(arrays, again.columns, strict=True)
            ]
        return as_batch(arrays, columns)

    def _parse_each(
        self, lines: pa.Array, numbers: np.ndarray, columns: Sequence[str], bad: Reject
    ) -> pa.RecordBatch:
        rows: list[list[Any]] = []
        for line, number in zip(lines.to_pylist(), numbers.tolist(), strict=True):
            try:
                record = parse_line(line)
                text = _encode(text_of(record, self.options.text_field))
                rows.append([text, *(label_of(record, name) for name in columns)])
            except BadRecord as problem:
                bad(number, str(problem))
                rows.append([None] * (1 + len(columns)))
        return as_batch([pa.array(values, pa.large_string()) for values in zip(*rows, strict=True)], columns)


def parse_line(line: str) -> Any:
    try:
        return json.loads(line)
    except json.JSONDecodeError as error:
        cause = f"{error.msg.removesuffix(' at')} at column {error.pos + 1}"
    except (ValueError, RecursionError):
        cause = "a number too long or nesting too deep"
    raise BadRecord(f"not valid JSON ({cause}). Write one object on each line")


def _encode(text: str | None) -> bytes | None:
    try:
        return None if text is None else text.encode()
    except UnicodeEncodeError:
        raise BadRecord("the text holds half of a surrogate pair. Mend it") from None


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
