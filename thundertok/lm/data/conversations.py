"""Instruction data: records in the layouts of OpenAI, ShareGPT, Alpaca and TRL, as conversations."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, NamedTuple

from thundertok.corpus import ReadOptions
from thundertok.corpus.reading.fields import BadRecord
from thundertok.corpus.records import read_records
from thundertok.lm.data.turns import REASONING, Record, Turn, parsed, texts_in, tools_of, turns_of
from thundertok.storage.file import File

_CHATS = ("messages", "conversations", "conversation", "chosen_messages")
_PROMPTS = ("instruction", "question", "prompt", "query", "problem", "input")
_ANSWERS = ("output", "response", "answer", "completion", "solution")
_MEDIA = ("images", "image", "videos", "video", "audios", "audio")
_JSON_TURNS = re.compile(r'\s*\[\s*\{\s*"')


class Fields(NamedTuple):
    """Where a record that is no conversation has its prompt and its answer, if not in the usual fields."""

    prompt: str | None = None
    answer: str | None = None


@dataclass
class Conversation:
    """One that is marked as a bad example has no turns. `unused` names the fields whose text is left out."""

    turns: list[Turn]
    tools: list[dict[str, Any]] | None = None
    template_options: dict[str, Any] = field(default_factory=dict)
    unused: set[str] = field(default_factory=set)


def read_conversations(
    files: Sequence[File],
    options: ReadOptions,
    fields: Fields,
    reject: Callable[[str, str], None],
    setting: str = "--{}-field",
) -> Iterator[tuple[str, Conversation]]:
    """Each conversation, and the place where it stands.

    `reject` gets the place and the problem of a bad record. `setting` is how the user names a field.
    """
    for place, record in read_records(files, options):
        if (
            isinstance(record, dict)
            and all(isinstance(cell, str) and not cell.strip() for cell in record.values())
            and record
        ):
            continue  # A spreadsheet's empty row.
        try:
            conversation = conversation_of(record, fields, setting)
        except BadRecord as problem:
            reject(place, str(problem))
        else:
            yield place, conversation


def conversation_of(given: Any, fields: Fields = Fields(), setting: str = "--{}-field") -> Conversation:  # noqa: B008
    if isinstance(given, BadRecord):
        raise given
    record, unused = Record(given, "the record"), set[str]()
    if _is_marked_bad(record, fields):
        return Conversation([])
    if media := next((name for name in _MEDIA if _has_media(record, name)), None):
        raise BadRecord(f'it has "{media}", and the model reads text alone. Leave it out')

    is_chat = not any(fields) and record.peek(*_CHATS)
    turns = _chat(record, unused) if is_chat else _exchange(record, fields, setting, unused)
    system = record.peek("system", "system_prompt")
    if system and not any(turn.message["role"] == "system" for turn in turns[:1]):
        turns[:0] = turns_of({"role": "system", "content": record.take("system", "system_prompt")}, unused)
    if not any(turn.is_learned for turn in turns[1:]):
        raise BadRecord("the conversation has no answer to learn. Remove it")
    tools = tools_of(record.take("tools", "functions"))
    if turns[0].message["role"] == "system" and "<tools>" in turns[0].message["content"]:
        tools = None  # Hermes' data lists them there already.
    options = parsed(record.take("chat_template_kwargs"), "chat_template_kwargs") or {}
    conversation = Conversation(turns, tools, Record(options, "chat_template_kwargs").fields, unused)
    try:
        json.dumps([turns, tools, options], ensure_ascii=False).encode()
    except UnicodeEncodeError:
        raise BadRecord("the text is not valid Unicode. Mend it, or name its --encoding") from None
    except TypeError as error:
        raise BadRecord(f"a tool or a call is no JSON ({error}). Store it as text") from None
    unused |= record.unused()
    return conversation


def _is_marked_bad(record: Record, fields: Fields) -> bool:
    """As JSON, a spreadsheet or a data frame writes false. Outside TRL's layout, a label of 0 is a class."""
    for name in {"label", "kto_tag", "chosen"} - {(fields.answer or "").lower()}:
        value = record.peek(name)
        mark = str(value).strip().lower() if isinstance(value, str | int | float) else ""
        if mark == "false" or (mark in ("0", "0.0") and (name != "label" or record.name("completion"))):
            return True
        if mark in ("true", "1", "1.0"):
            record.take(name)
    return False


def _has_media(record: Record, name: str) -> bool:
    """A text in such a field may name something else, such as a container, unless a turn has its tag."""
    value, tag = record.peek(name), f"<{name.removesuffix('s')}>"
    return bool(value) and (
        not isinstance(value, str) or any(tag in text for text in texts_in(record.fields))
    )


def _given(turns: list[Turn]) -> list[Turn]:
    return [turn._replace(is_learned=False) for turn in turns]


def _chat(record: Record, unused: set[str]) -> list[Turn]:
    turns = turns_of(record.take(*_CHATS), unused)
    if turns and turns[-1].message["role"] != "assistant" and record.peek("chosen", *_ANSWERS):
        return _answered(turns, _unpacked(record.take("chosen", *_ANSWERS)), unused)
    return _preferred(turns, _unpacked(record.peek("rejected_messages")))


def _preferred(turns: list[Turn], rejected: Any) -> list[Turn]:
    """What a chosen conversation shares with the rejected one is their prompt."""
    other = [turn.message for turn in turns_of(rejected, set())] if isinstance(rejected, list) else []
    pairs = zip(turns[:-1], other, strict=False)
    shared = len(list(takewhile(lambda pair: pair[0].message == pair[1], pairs)))
    return _given(turns[:shared]) + turns[shared:]


def _answered(prompt: list[Turn], answer: Any, unused: set[str]) -> list[Turn]:
    """An answer that is a list of turns may repeat its prompt."""
    turns = turns_of(answer if _is_turns(answer) else {"role": "assistant", "content": answer}, unused)
    if turns and turns[0].message["role"] in ("system", "user") and prompt[-1].message["role"] == "user":
        asked = [at for at, turn in enumerate(turns) if turn.message == prompt[-1].message]
        prompt, turns = (turns[: asked[-1] + 1], turns[asked[-1] + 1 :]) if asked else (prompt, turns)
    return _given(prompt) + turns


def _is_turns(value: Any) -> bool:
    first = value[0] if isinstance(value, list) and value else value
    return isinstance(first, dict) and Record(first, "a turn").name("role", "from") is not None


def _unpacked(value: Any) -> Any:
    """A text that is the JSON of turns, as those turns."""
    with suppress(BadRecord):
        if isinstance(value, str) and _JSON_TURNS.match(value) and _is_turns(turns := parsed(value, "")):
            return turns
    return value


def _exchange(record: Record, fields: Fields, setting: str, unused: set[str]) -> list[Turn]:
    def find(named: str | None, usual: tuple[str, ...], flag: str) -> str:
        if name := record.name(*(names := (named,) if named else usual)):
            return name
        wanted = " or ".join(f'"{name}"' for name in names[:3])
        other = "" if any(fields) else '"messages", "conversations", ' * (usual is _PROMPTS)
        found = ", ".join(map(str, record.fields))[:200]
        raise BadRecord(f"no {other}{wanted} (found: {found}). Name the field with {flag}")

    chosen = _unpacked(record.peek("chosen"))
    if not any(fields) and _is_turns(chosen) and not record.name(*_PROMPTS):
        return _preferred(turns_of(record.take("chosen"), unused), _unpacked(record.peek("rejected")))
    # Beside a chosen answer, a "response" may be the rejected one.
    is_answer = isinstance(chosen, str | list | dict) and str(chosen).strip().lower() not in ("", "true", "1")
    asked = find(fields.prompt, _PROMPTS, setting.format("prompt"))
    answered = find(fields.answer, ("output", "chosen") if is_answer else _ANSWERS, setting.format("answer"))
    question, answer = _unpacked(record.take(asked)), record.take(answered)
    # An answer in JSON is meant as text, unless its record is one of turns.
    answer = _unpacked(answer) if _is_turns(question) or is_answer else answer
    if isinstance(question, str):
        more = [record.name(name) for name in ("input", "context")]
        used = [name for name in more if name and name not in (asked, answered)]
        texts = [record.take(name) for name in used if isinstance(record.peek(name), str)]
        question = "\n\n".join([question, *filter(None, texts)])
    if not _is_turns(answer):
        answer = {"role": "assistant", "content": answer}
        if isinstance(record.peek(*REASONING), str):
            answer["reasoning_content"] = record.take(*REASONING)
    prompt = turns_of(question if _is_turns(question) else {"role": "user", "content": question}, unused)
    return _history(record.take("history"), unused) + _answered(prompt, answer, unused)


def _history(value: Any, unused: set[str]) -> list[Turn]:
    """Alpaca's earlier exchanges, whose answers are learned too."""
    if _is_turns(pairs := parsed(value, '"history"') or []):
        return turns_of(pairs, unused)
    if not isinstance(pairs, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        raise BadRecord('"history" is not a list of pairs of a question and an answer. Mend it')
    roles = ("user", "assistant")
    return turns_of(
        [{"role": r, "content": text} for pair in pairs for r, text in zip(roles, pair, strict=True)], unused
    )
