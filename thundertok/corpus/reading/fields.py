"""Finding the text in a record, be it a Python object or a row of a table."""

import json
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from thundertok.errors import ThunderTokError

ABSENT: Any = object()
LIKELY_NAMES = ("text", "content", "body", "document", "sentence", "paragraphs", "messages", "conversations")
_OF_A_TURN = ("content", "value", "text")
_BETWEEN = "\n\n"  # Fields, paragraphs and turns.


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


def text_of(record: Any, names: Sequence[str]) -> str | None:
    if isinstance(record, BadRecord):
        raise record
    if not isinstance(record, Mapping):
        raise BadRecord(
            f'expected a record with a field "{names[0]}", found {type(record).__name__}. Mend it'
        )
    if len(names) > 1:
        return _BETWEEN.join(filter(None, (text_of(record, [name]) for name in names)))
    if (value := lookup(record, name := names[0])) is None or isinstance(value, str):
        return value
    if value is not ABSENT and (text := _joined(value)) is not None:
        return text
    kinds = {leaf: holds_text(each) for leaf, each in leaves_of(record)}
    raise BadRecord(
        _no_field(name, kinds) if value is ABSENT else _not_text(name, type(value).__name__, kinds)
    )


def holds_text(value: Any) -> bool:
    return isinstance(value, str) or bool(_joined(value))


def _joined(value: Any, depth: int = 3) -> str | None:
    """The text of a list of paragraphs, or of a chat's turns and their parts. None for any other value."""
    if not isinstance(value, list | tuple) or not depth:
        return None
    texts = []
    for item in value:
        if isinstance(item, Mapping):  # A call of a tool, or a picture, has none of these keys.
            if item.keys().isdisjoint((*_OF_A_TURN, "role", "type")):
                return None
            item = next((item[key] for key in _OF_A_TURN if item.get(key)), None)
        if not isinstance(item, str | None) and (item := _joined(item, depth - 1)) is None:
            return None
        texts.append(item)
    return _BETWEEN.join(filter(None, texts))


def label_of(record: Any, name: str) -> str | None:
    """A further column of a record, as a string whatever its type."""
    value = lookup(record, name)
    if value is ABSENT or value is None:
        return None
    return value.encode(errors="replace").decode() if isinstance(value, str) else json.dumps(value)


def check_record(record: Any, names: Sequence[str], place: str, other_way: str = "") -> None:
    """Of a record that stands for its whole file."""
    try:
        text_of(record, names)
    except BadRecord as problem:
        raise NoTextField(f"{place}: {problem}{other_way}.") from None


def check_schema(schema: pa.Schema, names: Sequence[str], place: str) -> None:
    leaves = dict(_schema_leaves(schema))
    kinds = {leaf: holds_text(_example(kind)) for leaf, kind in leaves.items()}
    for name in names:
        if name not in leaves:
            raise NoTextField(f"{place}: {_no_field(name, kinds)}.")
        if not kinds[name]:
            raise NoTextField(f"{place}: {_not_text(name, str(leaves[name]), kinds)}.")


def samples_of(source: pa.Schema | Iterable[Mapping[Any, Any]]) -> dict[str, list[Any]]:
    """Some values of each field, from records, or made up from the types of a schema."""
    if isinstance(source, pa.Schema):
        return {leaf: [_example(kind)] for leaf, kind in _schema_leaves(source)}
    samples: dict[str, list[Any]] = {}
    for leaf, value in (pair for record in islice(source, 100) for pair in leaves_of(record)):
        samples.setdefault(leaf, []).append(value)
    return samples


def is_plain(schema: pa.Schema, names: Sequence[str]) -> bool:
    """Whether the text is one column of strings, which Arrow can hand over as it is."""
    return len(names) == 1 and not pa.types.is_nested(dict(_schema_leaves(schema)).get(names[0], pa.null()))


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


def _example(kind: pa.DataType) -> Any:
    if pa.types.is_struct(kind):
        return {field.name: _example(field.type) for field in kind}
    if hasattr(kind, "value_type"):
        return _example(kind.value_type) if pa.types.is_dictionary(kind) else [_example(kind.value_type)]
    is_text = str(kind).removeprefix("large_").removesuffix("_view") in ("string", "binary", "null")
    return "some words" if is_text else 0


def _schema_leaves(fields: Any, prefix: str = "") -> Iterator[tuple[str, pa.DataType]]:
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from _schema_leaves(field.type, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, field.type


def leaves_of(record: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, Mapping) and prefix.count(".") < 8:
            yield from leaves_of(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _no_field(name: str, is_text: dict[str, bool]) -> str:
    found = ", ".join(printable(leaf) for leaf in list(is_text)[:12]) + (", …" if len(is_text) > 12 else "")
    return f'no field "{name}" (found: {found or "none"}). {_advice(name, is_text)}'


def _not_text(name: str, kind: str, is_text: dict[str, bool]) -> str:
    return f'the field "{name}" holds {kind}, not text. {_advice(name, is_text)}'


def _advice(name: str, is_text: dict[str, bool]) -> str:
    texts = [leaf for leaf in is_text if is_text[leaf]]
    likely = [
        leaf for word in (name.lower(), *LIKELY_NAMES) for leaf in texts if word in leaf.lower().split(".")
    ]
    return (
        f"Pass --text-field {shlex.quote(printable(likely[0]))}"
        if likely
        else "Name the field with --text-field"
    )


def printable(name: str) -> str:
    return name[:60] if name.isprintable() else ascii(name[:60])
