"""Reading instruction data: conversations, or prompts with answers, in JSON Lines, JSON or Parquet."""

import io
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from thundertok.corpus import ReadOptions
from thundertok.corpus.fields import BadRecord
from thundertok.corpus.files import find_all_files
from thundertok.corpus.json_lines import parse_line
from thundertok.corpus.streams import compression_of, open_bytes
from thundertok.errors import ThunderTokError
from thundertok.storage.file import File

Messages = list[dict[str, str]]

_PROMPTS, _ANSWERS = ("instruction", "question", "prompt"), ("output", "response", "answer", "completion")
_ROLES = {"system": "system", "user": "user", "human": "user", "assistant": "assistant", "gpt": "assistant"}


class Fields(NamedTuple):
    """Where a record that is no conversation has its prompt and its answer, if not in the usual fields."""

    prompt: str | None = None
    answer: str | None = None


def files_of(locations: Sequence[str], without: Sequence[File] = (), whole_files: bool = False) -> list[File]:
    files = {file.identity: file for file in find_all_files(locations, whole_files)}
    for file in without:
        files.pop(file.identity, None)
    return sorted(files.values(), key=lambda file: file.name)


def read_conversations(
    files: Sequence[File],
    options: ReadOptions,
    fields: Fields,
    reject: Callable[[str, str], None],
    setting: str = "--{}-field",
) -> Iterator[tuple[str, Messages]]:
    """Each conversation, and the place where it stands. One that is marked as not chosen has no messages.

    `reject` gets the place and the problem of a bad record. `setting` is how the user names a field.
    """
    for file in files:
        for place, record in _records(file, options):
            try:
                parsed = parse_line(record) if isinstance(record, str) else record
                messages = _messages(parsed, fields, setting)
            except BadRecord as problem:
                reject(place, str(problem))
            else:
                yield place, messages


def _records(file: File, options: ReadOptions) -> Iterator[tuple[str, Any]]:
    with open_bytes(file, spans=()) as stream:
        head = stream.read(16)
    with open_bytes(file, compression_of(head)) as stream:
        if head.startswith(b"PAR1"):
            try:
                table = pq.ParquetFile(stream if file.has_ranges else pa.BufferReader(stream.read()))
                rows = (row for batch in table.iter_batches(1024) for row in batch.to_pylist())
                yield from ((f"{file.name}, row {number}", row) for number, row in enumerate(rows, 1))
            except (pa.ArrowException, OSError, UnicodeError) as error:
                raise ThunderTokError(f"{file.name}: damaged Parquet ({error}). Fetch it again.") from None
            return
        text, is_first = io.TextIOWrapper(stream, options.encoding or "utf-8", "thundertok-mark"), True
        for number, line in enumerate(text, 1):
            if not (line := line.removeprefix("\ufeff").strip()):
                continue
            if is_first and line.startswith("["):
                yield from _array(file, line + text.read())
                return
            is_first = False
            yield f"{file.name}, line {number}", line


def _array(file: File, text: str) -> Iterator[tuple[str, Any]]:
    try:
        records = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ThunderTokError(
            f"{file.name}: not a JSON array ({error}). Mend it, or write one object on each line."
        ) from None
    yield from ((f"{file.name}, record {number}", record) for number, record in enumerate(records, 1))


def _messages(record: Any, fields: Fields, setting: str) -> Messages:
    if not isinstance(record, dict):
        raise BadRecord(f"expected an object, found {type(record).__name__}. Mend it")
    if record.get("chosen") in (False, "false", "False"):
        return []
    if not any(fields) and (turns := record.get("messages") or record.get("conversations")):
        if not isinstance(turns, list) or not all(isinstance(turn, dict) for turn in turns):
            raise BadRecord("the conversation is not a list of objects. Mend it")
        pairs = [
            (turn.get("role", turn.get("from")), turn.get("content", turn.get("value"))) for turn in turns
        ]
    else:
        pairs = _exchange(record, fields, setting)
    for role, content in pairs:
        if not isinstance(role, str) or role not in _ROLES:
            raise BadRecord(f"unknown role {role!r}. Use one of {', '.join(_ROLES)}")
        if not isinstance(content, str):
            raise BadRecord(f"a turn of {role} holds {type(content).__name__}, not text. Mend it")
        try:
            content.encode()
        except UnicodeEncodeError:
            raise BadRecord("the text is not valid Unicode. Mend it, or name its --encoding") from None
    messages = [{"role": _ROLES[role], "content": content} for role, content in pairs]
    if not any(message["role"] == "assistant" for message in messages[1:]):
        raise BadRecord("the conversation has no answer to learn. Remove it")
    return messages


def _exchange(record: dict[str, Any], fields: Fields, setting: str) -> list[tuple[Any, Any]]:
    def find(named: str | None, usual: tuple[str, ...], flag: str) -> str:
        names = (named,) if named else usual
        for name in names:
            if record.get(name) is not None:
                return name
        wanted = " or ".join(f'"{name}"' for name in names)
        other = "" if any(fields) else '"messages", "conversations", ' * (usual is _PROMPTS)
        raise BadRecord(f"no {other}{wanted} (found: {', '.join(record)[:200]}). Name the field with {flag}")

    asked = find(fields.prompt, _PROMPTS, setting.format("prompt"))
    question = record[asked]
    if asked == "instruction" and record.get("input") and isinstance(question, str):
        question = f"{question}\n\n{record['input']}"
    # Beside the text of a chosen answer, a "response" may be the rejected one.
    answers = ("output", "chosen") if isinstance(record.get("chosen"), str) else _ANSWERS
    pairs = [("system", record["system"])] if record.get("system") else []
    answer = record[find(fields.answer, answers, setting.format("answer"))]
    return [*pairs, ("user", question), ("assistant", answer)]
