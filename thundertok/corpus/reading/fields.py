"""Finding the text in a record, be it a Python object or a row of a table."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from thundertok.errors import ThunderTokError

ABSENT: Any = object()
_LIKELY_NAMES = ("text", "content", "body", "document", "sentence")


class BadRecord(Exception):
    """Reads "cause. Way out". Whoever catches it knows the place."""


class NoTextField(ThunderTokError):
    """A whole file of records has no text in the field that was asked for."""


def lookup(record: Any, name: str) -> Any:
    """The value of a field, or ABSENT. A key with a dot in it wins over nesting."""
    if not isinstance(record, Mapping):
        return None if record is None else ABSENT
    if name in record:
        return record[name]
    head, _, rest = name.partition(".")
    return lookup(record[head], rest) if rest and head in record else ABSENT


def text_of(record: Any, name: str) -> str | None:
    if isinstance(record, BadRecord):
        raise record
    if not isinstance(record, Mapping):
        raise BadRecord(f'expected a record with a field "{name}", found {type(record).__name__}. Mend it')
    text = lookup(record, name)
    if text is ABSENT:
        raise BadRecord(_no_field(name, dict(_record_leaves(record))))
    if text is not None and not isinstance(text, str):
        raise BadRecord(_not_text(name, type(text).__name__, dict(_record_leaves(record))))
    return text


def label_of(record: Any, name: str) -> str | None:
    """A further column of a record, as a string whatever its type."""
    value = lookup(record, name)
    if value is ABSENT or value is None:
        return None
    return value.encode(errors="replace").decode() if isinstance(value, str) else json.dumps(value)


def check_record(record: Any, name: str, place: str, other_way: str = "") -> None:
    """Of a record that stands for its whole file."""
    try:
        text_of(record, name)
    except BadRecord as problem:
        raise NoTextField(f"{place}: {problem}{other_way}.") from None


def check_schema(schema: pa.Schema, name: str, place: str) -> None:
    leaves = dict(_schema_leaves(schema))
    kinds = {leaf: _is_text(kind) for leaf, kind in leaves.items()}
    if name not in leaves:
        raise NoTextField(f"{place}: {_no_field(name, kinds)}.")
    if not kinds[name]:
        raise NoTextField(f"{place}: {_not_text(name, str(leaves[name]), kinds)}.")


def column(batch: pa.RecordBatch, name: str) -> pa.Array:
    """A column, perhaps nested, as large strings that are not yet validated. An absent one is all null."""
    table = pa.Table.from_batches([batch])
    while name not in table.column_names and any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    if name not in table.column_names:
        return pa.nulls(len(batch), pa.large_string())
    values = table.column(table.column_names.index(name))
    array = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    if pa.types.is_nested(array.type):
        labels = (None if value is None else json.dumps(value, default=str) for value in array.to_pylist())
        return pa.array(labels, pa.large_string())
    if str(array.type).endswith("_view") and pa.cpp_version_info.major < 18:  # It cannot cast them.
        array = pa.array(
            [value.as_buffer().to_pybytes() if value.is_valid else None for value in array], pa.large_binary()
        )
    return pc.cast(array, options=pc.CastOptions(pa.large_string(), allow_invalid_utf8=True))


def _is_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return _is_text(kind.value_type)
    return str(kind).removeprefix("large_").removesuffix("_view") in ("string", "binary", "null")


def _schema_leaves(fields: Any, prefix: str = "") -> Iterator[tuple[str, pa.DataType]]:
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from _schema_leaves(field.type, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, field.type


def _record_leaves(record: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, bool]]:
    for key, value in record.items():
        if isinstance(value, Mapping) and prefix.count(".") < 8:
            yield from _record_leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", isinstance(value, str)


def _no_field(name: str, is_text: dict[str, bool]) -> str:
    found = ", ".join(_printable(leaf) for leaf in list(is_text)[:12]) + (", …" if len(is_text) > 12 else "")
    return f'no field "{name}" (found: {found or "none"}). {_advice(name, is_text)}'


def _not_text(name: str, kind: str, is_text: dict[str, bool]) -> str:
    return f'the field "{name}" holds {kind}, not text. {_advice(name, is_text)}'


def _advice(name: str, is_text: dict[str, bool]) -> str:
    texts = [leaf for leaf in is_text if is_text[leaf]]
    likely = [
        leaf for word in (name.lower(), *_LIKELY_NAMES) for leaf in texts if word in leaf.lower().split(".")
    ]
    return (
        f"Pass --text-field {_printable((likely or texts)[0])}" if texts else "Name a field that holds text"
    )


def _printable(name: str) -> str:
    return name[:60] if name.isprintable() else ascii(name[:60])
