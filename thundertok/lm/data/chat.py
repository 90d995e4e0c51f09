"""Conversations as ids. Only the template can spell a special token, and an answer is encoded by itself."""

import re
from typing import Any

import jinja2
from transformers.utils.chat_template_utils import render_jinja_template

from thundertok.corpus.reading.fields import BadRecord
from thundertok.lm.data.conversations import Messages
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.tokenizer.chat_templates import PLAIN

_BREAK = "\udc80"  # No valid text holds it. Set inside a spelling, it hides that from the split.


class Chat:
    def __init__(self, copy: TokenizerCopy) -> None:
        self.template = copy.chat_template or PLAIN
        self._tokenizer, self._eos_id = copy.tokenizer, copy.eos_id
        self._roles: dict[str, Any] = {
            f"{role}_token": token for role in ("bos", "eos", "pad") if (token := copy.role(role))
        }
        spellings = "|".join(map(re.escape, sorted(self._tokenizer.special_tokens, key=len, reverse=True)))
        self._special = re.compile(f"({spellings})")
        self._special_start = re.compile(f"(?={spellings}).", re.DOTALL)

    def prompt(self, messages: Messages) -> list[int]:
        """The ids after which the answer is due."""
        return self._encode(self._render(messages, cue=True))

    def example(self, messages: Messages) -> tuple[list[int], list[bool]]:
        """The ids, and which of them are learned: each answer, and the special token that closes it."""
        ids: list[int] = []
        learned: list[bool] = []
        done = ""
        for turn, message in enumerate(messages):
            if turn == 0 or message["role"] != "assistant":
                continue
            prompt, whole = self._render(messages[:turn], cue=True), self._render(messages[: turn + 1])
            if not (prompt.startswith(done) and whole.startswith(prompt)):
                raise BadRecord(
                    "the chat template rewrites earlier turns, so the answer cannot be told from its prompt. "
                    "Give the model a template that only appends"
                )
            answer = whole[len(prompt) :]
            closings = list(self._special.finditer(answer))
            answer = answer[: closings[-1].end()] if closings else answer
            given, wanted = self._encode(prompt[len(done) :]), self._encode(answer)
            wanted += [] if closings else [self._eos_id]
            ids += given + wanted
            learned += [False] * len(given) + [True] * len(wanted)
            done = prompt + answer
        return ids, learned

    def stop_ids(self) -> list[int]:
        """The end of a text, and the token that closes an answer if that is another."""
        ids, _ = self.example([{"role": "user", "content": "a"}, {"role": "assistant", "content": "b"}])
        return list(dict.fromkeys([self._eos_id, ids[-1]]))

    def _render(self, messages: Messages, cue: bool = False) -> str:
        hidden = [m | {"content": self._special_start.sub(rf"\g<0>{_BREAK}", m["content"])} for m in messages]
        try:
            return render_jinja_template(
                [hidden], chat_template=self.template, add_generation_prompt=cue, **self._roles
            )[0][0]
        except jinja2.TemplateError as error:
            raise BadRecord(f"the chat template fails ({error}). Mend the template or the turns") from None

    def _encode(self, text: str) -> list[int]:
        ids = []
        for index, part in enumerate(self._special.split(text)):
            if index % 2:
                ids.append(self._tokenizer.special_tokens[part])
            elif part:
                ids += self._tokenizer.encode(part.replace(_BREAK, ""))
        return ids
