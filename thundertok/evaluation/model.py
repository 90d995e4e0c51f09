"""A model with its tokenizer, answering requests in text. Each worker holds one, and needs no lm-eval."""

import json
import math
from collections.abc import Sequence
from itertools import islice, takewhile
from os.path import commonprefix
from typing import Any, NamedTuple

from thundertok.errors import ThunderTokError
from thundertok.evaluation.scoring import Score, Scorer, Span, windows
from thundertok.lm.generation import Sampling, TextGenerator
from thundertok.tokenizer.files import TOKENIZER

_USUAL_WINDOW = 2048  # For a model that names none, as in lm-eval.


class Reply(NamedTuple):
    """What lm-eval asked for, and what had to be done to the request."""

    value: Any
    seam: bool
    prompt_cut: bool
    response_cut: bool = False


class Prompt(NamedTuple):
    text: str
    until: tuple[str, ...]
    max_tokens: int
    chat: bool


def window_of(architecture: Any) -> int:
    return getattr(architecture, "max_position_embeddings", _USUAL_WINDOW)


class EvaluatedModel:
    def __init__(self, model: str, on_gpu: bool) -> None:
        self._generator = TextGenerator(model, on_gpu)
        self.name, self.model = self._generator.name, self._generator.model
        self.tokenizer, self.eos_id = self._generator.copy.tokenizer, self._generator.copy.eos_id
        self.window, self.byte_lengths = window_of(self.model.config), self._generator.copy.byte_lengths()
        rows = self.model.get_input_embeddings().num_embeddings
        if self.tokenizer.vocab_size > rows:
            raise ThunderTokError(
                f"{self.name}: its tokenizer has {self.tokenizer.vocab_size:,} ids and the model {rows:,}. "
                "Put back the tokenizer that it was trained with."
            )
        self._scorer = Scorer(self.model)
        self._opening = _opening_ids(json.loads(self._generator.copy.files[TOKENIZER]))

    def score(self, groups: Sequence[Sequence[Span]]) -> list[Score]:
        """The sum over each group of spans."""
        scores = iter(self._scorer.score([span for group in groups for span in group]))
        parts = [list(islice(scores, len(group))) for group in groups]
        sums = [Score(math.fsum(s.log_p for s in part), all(s.is_greedy for s in part)) for part in parts]
        if not all(math.isfinite(total.log_p) for total in sums):
            raise ThunderTokError(
                f"{self.name}: its logits are not finite. Use weights that did not diverge."
            )
        return sums

    def likelihoods(self, pairs: Sequence[tuple[str, str]]) -> list[Reply]:
        """The seam rule: log P(context + answer) - log P(context), each encoded as a whole.

        The tokens with which both encodings start cancel, and are not scored. Unless a token spans the
        seam, that is all of the context, and the answer's tokens are left.
        """
        groups, changes = [], []
        for context, answer in pairs:
            whole, given = self._encode(context + answer), self._encode(context.rstrip())
            shared = len(commonprefix([whole, given]))  # noqa: RUF071 (they are lists of ids)
            if not shared:
                whole, given, shared = [self.eos_id, *whole], [self.eos_id, *given], 1
            cut = max(0, len(whole) - self.window - 1)
            if cut < shared:
                groups += [self._spans(ids[cut:], shared - cut, self.window) for ids in (whole, given)]
            else:  # The answer alone overflows the window.
                groups += [self._spans(ids, shared, -(-self.window // 2)) for ids in (whole, given)]
            changes.append((shared < len(given), cut > 0))
        scores = self.score(groups)
        return [
            Reply((joint.log_p - alone.log_p, joint.is_greedy), *change)
            for joint, alone, change in zip(scores[::2], scores[1::2], changes, strict=True)
        ]

    def respond(self, prompt: Prompt) -> Reply:
        """Greedy. Plain text is continued from its last settled token, as `thundertok generate` does."""
        if prompt.chat:
            ids, stops = self._generator.chat_prompt(prompt.text)
            plain, pending = ids, b""
        else:
            settled, pending = self.tokenizer.split_prompt(prompt.text)
            ids, plain, stops = [*self._opening, *settled], self._encode(prompt.text), []
            if not ids:
                ids, plain = [self.eos_id], [self.eos_id, *plain]
        room = self.window - min(prompt.max_tokens, self.window // 2)
        cut = max(0, min(len(plain) - room, len(ids) - 1))

        # Stop strings are sought in the bytes, so it does not matter where the tokens end.
        until = [stop.encode() for stop in prompt.until]
        special = set(self.tokenizer.special_tokens.values())
        chosen, data, written, is_stopped = list(ids), b"", 0, False
        for id_, new in self._generator.steps(ids[cut:], pending, Sampling(prompt.max_tokens), stops):
            chosen.append(id_)
            data += b"" if id_ in special else new
            written += bool(new)
            if ends := [data.index(stop) for stop in until if stop in data]:
                data, is_stopped = data[: min(ends)], True
                break
        is_full = written == prompt.max_tokens or len(chosen) - cut > self.window
        is_respelled = chosen[: len(plain)] != plain
        return Reply(data.decode(errors="replace"), is_respelled, cut > 0, is_full and not is_stopped)

    def _encode(self, text: str) -> list[int]:
        return [*self._opening, *self.tokenizer.encode(text)]

    def _spans(self, ids: list[int], start: int, step: int) -> list[Span]:
        return list(windows(ids, start, self.window, step))


def _opening_ids(spec: dict[str, Any]) -> list[int]:
    """What a tokenizer.json puts before every text, such as the beginning-of-text token of Llama."""
    processor = spec.get("post_processor") or {}
    return [
        id_
        for step in processor.get("processors", [processor])
        for piece in takewhile(lambda piece: "SpecialToken" in piece, step.get("single", []))
        for id_ in step["special_tokens"][piece["SpecialToken"]["id"]]["ids"]
    ]
