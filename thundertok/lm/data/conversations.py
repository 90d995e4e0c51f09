"""Instruction data: records that are conversations, or prompts with answers."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from thundertok.corpus import ReadOptions
from thundertok.corpus.reading.fields import BadRecord
from thundertok.corpus.records import read_records
from thundertok.storage.file import File

Messages = list[dict[str, str]]

_PROMPTS, _ANSWERS = ("instruction", "question", "prompt"), ("output", "response", "answer", "completion")
_ROLES = {"system": "system", "user": "user", "human": "user", "assistant": "assistant", "gpt": "assistant"}


class Fields(NamedTuple):
    """Where a record that is no conversation has its prompt and its answer, if not in the usual fields."""

    prompt: str | None = None
    answer: str | None = None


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
    for place, record in read_records(files, options):
        try:
            messages = _messages(record, fields, setting)
        except BadRecord as problem:
            reject(place, str(problem))
        else:
            yield place, messages


def _messages(record: Any, fields: Fields, setting: str) -> Messages:
    if isinstance(record, BadRecord):
        raise record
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
