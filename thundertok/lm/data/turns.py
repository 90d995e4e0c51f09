"""A conversation's turns as they are published, brought to the form that vLLM gives a chat template."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from thundertok.corpus.reading.fields import BadRecord

Message = dict[str, Any]

_ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "model", "bot", "function_call"), "assistant"),
    **dict.fromkeys(("tool", "function", "observation", "ipython", "function_response"), "tool"),
}
REASONING = ("reasoning_content", "reasoning", "thinking")
_PART_KINDS = {
    **dict.fromkeys(("text", "input_text", "output_text"), "text"),
    **dict.fromkeys(("reasoning", "thinking"), "reasoning"),
    "tool_call": "call",
}
_TOOL_KEYS = ("name", "description", "parameters")
_THOUGHT = re.compile(r"\s*<think>(.*?)</think>(.*)", re.DOTALL)
_WRAPPED = re.compile(r"\s*<tool_response>\n?(.*?)\n?</tool_response>\s*", re.DOTALL)


class Turn(NamedTuple):
    message: Message
    is_learned: bool


class Record:
    """An object's fields in any letter case. It remembers which were not asked for."""

    def __init__(self, fields: Any, what: str) -> None:
        if not isinstance(fields, dict):
            raise BadRecord(f"expected an object for {what}, found {type(fields).__name__}. Mend it")
        self.fields, self._left = fields, dict.fromkeys(fields)
        self._names = {str(name).strip().lower(): name for name in reversed(fields)}

    def name(self, *wanted: str) -> str | None:
        """The first of these that has a value."""
        names = (name if name in self.fields else self._names.get(name.lower()) for name in wanted)
        return next((name for name in names if name and self.fields[name] is not None), None)

    def peek(self, *wanted: str) -> Any:
        return self.fields.get(self.name(*wanted))

    def take(self, *wanted: str) -> Any:
        self._left.pop(name := self.name(*wanted), None)
        return self.fields.get(name)

    def unused(self) -> set[str]:
        return {str(name) for name in self._left if any(map(str.strip, texts_in(self.fields[name])))}


def texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from texts_in(each)


def parsed(value: Any, what: str) -> Any:
    """A table stores a list or an object as its JSON."""
    if not isinstance(value, str):
        return value
    try:
        return json.loads(value) if value.strip() else None
    except (ValueError, RecursionError) as error:
        raise BadRecord(f"{what} is not valid JSON ({error}). Mend it") from None


def tools_of(value: Any) -> list[dict[str, Any]] | None:
    tools = parsed(value, "the list of tools") or []
    tools = [parsed(tool, "a tool") for tool in (tools if isinstance(tools, list) else [tools])]
    if not all(isinstance(tool, dict) for tool in tools):
        raise BadRecord("a tool is not an object. Give its name and parameters")
    functions = [tool["function"] if isinstance(tool.get("function"), dict) else tool for tool in tools]
    # Servers put the keys in this order, whichever a client sends.
    ordered = ({key: each[key] for key in (*_TOOL_KEYS, *each) if key in each} for each in functions)
    return [{"type": "function", "function": function} for function in ordered] or None


def turns_of(value: Any, unused: set[str]) -> list[Turn]:
    """Adds the fields that hold text and are not used to `unused`."""
    turns = parsed(value, "the conversation")
    found = []
    for turn in turns if isinstance(turns, list) else [turns]:
        found += _turns(record := Record(turn, "a turn"))
        unused.update(f"{name} of a turn" for name in record.unused())
    return found


def _turns(turn: Record) -> list[Turn]:
    spoken, content = turn.take("role", "from"), turn.take("content", "value")
    if not isinstance(spoken, str) or not (role := _ROLES.get(spoken := spoken.strip().lower())):
        raise BadRecord(f"unknown role {spoken!r}. Use system, user, assistant or tool")
    if role == "tool":
        return _replies(turn, content)
    parts = _parts(content, role)
    if role != "assistant":
        if content is None or parts["reasoning"] or parts["call"]:
            raise BadRecord(f"a turn of {role} must hold text, and nothing else. Mend it")
        return [Turn({"role": role, "content": "".join(parts["text"])}, False)]

    text, reasoning = "".join(parts["text"]), turn.take(*REASONING) or "".join(parts["reasoning"])
    calls = [*parts["call"], turn.take("tool_calls", "function_call")]
    if spoken == "function_call":
        if thought := _THOUGHT.fullmatch(text):
            reasoning, text = thought.groups()
        calls, text = [*calls, parsed(text, "a tool call") or [{}]], ""
    if not isinstance(reasoning, str):
        raise BadRecord(f"the reasoning is {type(reasoning).__name__}, not text. Mend it")
    extras = {"reasoning_content": reasoning, "tool_calls": [call for each in calls for call in _calls(each)]}
    extras = {key: value for key, value in extras.items() if value}  # Llama 3's template asks for the key.
    if content is None and not extras:
        raise BadRecord("a turn of assistant has no text and no call. Mend it")
    return [Turn({"role": role, "content": text} | extras, _is_learned(turn.take("weight", "loss_weight")))]


def _is_learned(weight: Any) -> bool:
    if weight not in (None, 0, 1):
        raise BadRecord(f"a turn has the weight {weight!r}. Make it 1 to learn the turn, or 0")
    return weight != 0


def _parts(content: Any, role: str) -> dict[str, list[str]]:
    parts: dict[str, list[str]] = {kind: [] for kind in _PART_KINDS.values()}
    for part in content if isinstance(content, list) else [] if content is None else [content]:
        kind, value = "text", part
        if isinstance(part, dict):
            record = Record(part, "a part")
            kind, value = record.take("type") or "text", record.take("text", "value", *REASONING)
        if not isinstance(kind, str) or kind not in _PART_KINDS:
            raise BadRecord(
                f"a turn of {role} has a part of type {kind!r}, and the model reads text. Remove it"
            )
        if not isinstance(value, str):
            raise BadRecord(f"a turn of {role} holds {type(value).__name__}, not text. Mend it")
        parts[_PART_KINDS[kind]].append(value)
    return parts


def _calls(value: Any) -> Iterator[dict[str, Any]]:
    calls = parsed(value, "a tool call") or []
    for call in (Record(call, "a tool call") for call in (calls if isinstance(calls, list) else [calls])):
        function = Record(call.take("function") or call.fields, "a tool call")
        name, arguments = function.take("name"), function.take("arguments", "parameters")
        if not isinstance(name, str) or not name:
            raise BadRecord("a tool call has no name. Mend it")
        body = {"name": name, "arguments": parsed(arguments, f"the arguments of {name!r}") or {}}
        yield ({"id": id_} if (id_ := call.take("id")) else {}) | {"type": "function", "function": body}


def _replies(turn: Record, content: Any) -> list[Turn]:
    """Hermes' data has the tags round each reply already, and the template would add them again."""
    is_parts = isinstance(content, list) and all(isinstance(p, dict) and "type" in p for p in content)
    if isinstance(content, str) or (is_parts and content and str(content[0]["type"]) in _PART_KINDS):
        text = "".join(_parts(content, "tool")["text"])
    else:
        text = json.dumps(content, ensure_ascii=False, default=str)
    about = {key: value for key in ("tool_call_id", "name") if (value := turn.take(key))}
    replies = _WRAPPED.findall(text) if text.strip() and not _WRAPPED.sub("", text) else [text]
    return [Turn({"role": "tool", "content": reply} | about, False) for reply in replies]
