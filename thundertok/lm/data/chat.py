"""Conversations as the ids that a server gives the model. Only the template can spell a special token."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from transformers.utils.chat_template_utils import render_jinja_template

from thundertok.corpus.reading.fields import BadRecord
from thundertok.lm.data.conversations import Conversation
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.data.turns import Message, Turn
from thundertok.tokenizer.chat_templates import plain

Row = tuple[list[int], list[bool]]

_BREAK = "\udc80"  # No valid text holds it. Set inside a spelling, it hides that from the split.
_PROBE = "ProbeOfTheTemplate"
_ASKED: Message = {"role": "user", "content": "a"}
_ANSWER: Message = {"role": "assistant", "content": "b"}


class Chat:
    def __init__(self, copy: TokenizerCopy) -> None:
        self.template = copy.chat_template or plain(copy.bos_id is not None)
        self._tokenizer, self._eos_id = copy.tokenizer, copy.eos_id
        self._roles: dict[str, Any] = {
            f"{role}_token": token for role in ("bos", "eos", "pad", "unk") if (token := copy.role(role))
        }
        self._special_start = re.compile(f"(?={self._tokenizer.special_pattern.pattern}).", re.DOTALL)

    def prompt(self, messages: Sequence[Message]) -> list[int]:
        """The ids after which the answer is due."""
        return self._encode(self.render(self._hidden(messages), add_generation_prompt=True))

    def rows(self, conversation: Conversation) -> Iterator[Row]:
        """The ids, and which of them are learned: each answer, and the special token that closes it.

        Each answer follows the very ids that a server has when it is due. Where a template rewrites earlier
        turns, as Qwen 3's drops their reasoning, that takes a new row.
        """
        self._check_shown(conversation)
        messages = self._hidden([turn.message for turn in conversation.turns])
        options = self._hidden(conversation.template_options | {"tools": conversation.tools})
        options |= {"add_generation_prompt": False, "continue_final_message": False}
        ids: list[int] = []
        learned: list[bool] = []
        for at in (at for at, turn in enumerate(conversation.turns) if at and turn.is_learned):
            prompt = self.render(messages[:at], **options | {"add_generation_prompt": True})
            given, wanted = self._exchange(prompt, self.render(messages[: at + 1], **options))
            if given[: len(ids)] != ids:
                yield ids, learned
                learned = []
            ids, learned = (
                given + wanted,
                learned + [False] * (len(given) - len(learned)) + [True] * len(wanted),
            )
        yield ids, learned

    def _exchange(self, prompt: str, whole: str) -> tuple[list[int], list[int]]:
        if not whole.startswith(prompt):
            raise BadRecord(
                "the chat template does not put the answer after its prompt, so they cannot be told apart. "
                "Give the model a template that does"
            )
        answer = whole[len(prompt) :]
        closings = list(self._tokenizer.special_pattern.finditer(answer))
        answer = answer[: closings[-1].end()] if closings else answer + self._roles["eos_token"]
        given, joined = self._encode(prompt), self._encode(prompt + answer)
        if joined[: len(given)] == given:
            return given, joined[len(given) :]
        # A token spans the two. After a special token, the answer gets no mark for the start of a text.
        return given, self._encode(self._roles["eos_token"] + answer)[1:]

    def stop_ids(self) -> list[int]:
        """The end of a text, and the token that closes an answer if that is another."""
        [(ids, _)] = self.rows(Conversation([Turn(_ASKED, False), Turn(_ANSWER, True)]))
        return list(dict.fromkeys([self._eos_id, ids[-1]]))

    def _check_shown(self, conversation: Conversation) -> None:
        """A template passes over what it does not know, and a call would be learned as an empty answer."""
        messages = [turn.message for turn in conversation.turns]
        has = {
            "tools": conversation.tools,
            "tool calls": any("tool_calls" in message for message in messages),
            "system turns": any(message["role"] == "system" for message in messages),
        }
        if lost := [what for what, found in has.items() if found and what not in self._shown]:
            raise BadRecord(
                f"the model's chat template leaves out {lost[0]}. Give it the chat_template.jinja of a "
                "tokenizer that was trained with --chat-template chatml"
            )
        if "reasoning" not in self._shown and any("reasoning_content" in message for message in messages):
            conversation.unused.add("reasoning, which the chat template leaves out")

    @cached_property
    def _shown(self) -> set[str]:
        function = {"name": _PROBE, "description": "c", "parameters": {"type": "object", "properties": {}}}
        call = {"id": "123456789", "type": "function", "function": {"name": _PROBE, "arguments": {"d": "e"}}}
        probes: dict[str, tuple[list[Message], Any]] = {
            "tools": ([_ASKED], [{"type": "function", "function": function}]),
            "tool calls": ([_ASKED, _ANSWER | {"content": "", "tool_calls": [call]}], None),
            "system turns": ([{"role": "system", "content": _PROBE}, _ASKED], None),
            "reasoning": ([_ASKED, _ANSWER | {"reasoning_content": _PROBE}], None),
        }

        def shows(messages: list[Message], tools: Any) -> bool:
            try:
                return _PROBE in self.render(messages, tools=tools)
            except BadRecord:
                return True  # It will say so itself.

        return {what for what, probe in probes.items() if shows(*probe)}

    def render(self, messages: Sequence[Message], **options: Any) -> str:
        try:
            settings: dict[str, Any] = options | self._roles | {"chat_template": self.template}
            return render_jinja_template([list(messages)], **settings)[0][0]
        except Exception as error:  # A template can raise anything.
            raise BadRecord(f"the chat template fails ({error}). Mend the template or the turns") from None

    def _hidden(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {self._hidden(key): self._hidden(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return list(map(self._hidden, value))
        return self._special_start.sub(rf"\g<0>{_BREAK}", value) if isinstance(value, str) else value

    def _encode(self, text: str) -> list[int]:
        return self._tokenizer.encode_parts(
            [p.replace(_BREAK, "") for p in self._tokenizer.at_specials(text)]
        )
