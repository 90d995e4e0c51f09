"""A model with its tokenizer, answering requests in text. Each worker holds one, and needs no lm-eval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice
from os.path import commonprefix
from typing import Any, NamedTuple

import numpy as np

from thundertok.baselines.loader import AnyTokenizer
from thundertok.errors import ThunderTokError
from thundertok.evaluation.scoring import Score, Scorer, Span, windows
from thundertok.lm.commands.generation import Continuation, Sampling, TextGenerator
from thundertok.tokenizer.boundary import PromptSplit, covers

CALL_REQUESTS, CALL_PROMPTS = 128, 16  # In one call, which decides the batches and so the rounding.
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
    temperature: float = 0.0
    top_p: float = 1.0
    seed: int = 0


def window_of(architecture: Any) -> int:
    return getattr(architecture, "max_position_embeddings", _USUAL_WINDOW)


class EvaluatedModel:
    def __init__(self, model: str, on_gpu: bool) -> None:
        self._generator = TextGenerator(model, on_gpu)
        self.name, self.model = self._generator.name, self._generator.model
        self.copy = copy = self._generator.copy
        self.tokenizer: Any = copy.tokenizer
        self.start_id, self._opening = copy.start_id, copy.opening
        self.window, self.byte_lengths = window_of(self.model.config), copy.byte_lengths()
        rows = self.model.get_input_embeddings().num_embeddings
        if self.tokenizer.vocab_size > rows:
            raise ThunderTokError(
                f"{self.name}: its tokenizer has {self.tokenizer.vocab_size:,} ids and the model {rows:,}. "
                "Put back the tokenizer that it was trained with."
            )
        self.scorer, self._special = Scorer(self.model), set(self.tokenizer.special_tokens.values())

    def read_special_tokens(self) -> None:
        """From now on, texts are chats that a template has rendered, with a BOS token if they need one."""
        if not isinstance(self.tokenizer, _ForChats):
            self.tokenizer, self._opening = _ForChats(self.tokenizer), []

    def score(self, groups: Sequence[Sequence[Span]]) -> list[Score]:
        """The sum over each group of spans."""
        scores = iter(self.scorer.score([span for group in groups for span in group]))
        parts = [list(islice(scores, len(group))) for group in groups]
        sums = [_in_a_row(spans, part) for spans, part in zip(groups, parts, strict=True)]
        if not all(math.isfinite(total.log_p) for total in sums):
            raise ThunderTokError(
                f"{self.name}: its logits are not finite. Use weights that did not diverge."
            )
        return sums

    def likelihoods(self, pairs: Sequence[tuple[str, str]]) -> list[Reply]:
        """The seam rule: log P(tokens of context + answer) - log P(a text starts with the context).

        The tokens with which all the encodings start cancel, and are not scored.
        """
        groups: list[list[Span]] = []
        asked = []
        covers_of = cache(lambda context: covers(self.tokenizer, self.byte_lengths, context))
        for context, answer in pairs:
            whole, given = self._encode(context + answer), self._encode(context.rstrip())
            agreed = len(commonprefix([whole, given]))  # noqa: RUF071 (they are lists of ids)
            ways = [([*self._opening, *ids], endings) for ids, endings in covers_of(context.rstrip())]
            shared = len(commonprefix([whole, given, *(ids for ids, _ in ways)]))  # noqa: RUF071
            start = [] if shared else [self.start_id]
            cut, shared = max(0, len(start) + len(whole) - self.window - 1), shared or 1
            # Where the answer alone overflows the window, it is scored half a window at a time.
            kept, step = (cut, self.window) if cut < shared else (0, -(-self.window // 2))
            for ids, endings in [(whole, ()), *ways]:
                spans = list(windows([*start, *ids, *endings[:1]][kept:], shared - kept, self.window, step))
                groups.append([*spans[:-1], *(span._replace(endings=endings) for span in spans[-1:])])
            asked.append((len(ways), len(whole) - agreed, agreed < len(given), cut > 0))
        scores, replies = iter(self.score(groups)), []
        for count, answered, *changes in asked:
            joint, *alone = islice(scores, 1 + count)
            of_context = float(np.logaddexp.reduce([way.log_p for way in alone])) if alone else 0.0
            replies.append(Reply((joint.log_p - of_context, joint.greedy >= answered), *changes))
        return replies

    def respond(self, prompts: Sequence[Prompt]) -> list[Reply]:
        """All in one batch."""
        responses = [self._open(prompt) for prompt in prompts]
        for row, id_, new in self._generator.steps([response.continuation for response in responses]):
            responses[row].add(id_, b"" if id_ in self._special else new)
        return [response.reply(self.window) for response in responses]

    def _open(self, prompt: Prompt) -> "_Response":
        """Plain text is continued from its last settled token, as `thundertok generate` does."""
        if prompt.chat:
            ids, stops = self._generator.chat_prompt(prompt.text)
            plain, pending = ids, b""
        else:
            settled, pending = self.tokenizer.split_prompt(prompt.text)
            ids, plain, stops = [*self._opening, *settled], self._encode(prompt.text), []
            if not ids:
                ids, plain = [self.start_id], [self.start_id, *plain]
        room = self.window - min(prompt.max_tokens, self.window // 2)
        cut = max(0, min(len(plain) - room, len(ids) - 1))
        continuation = Continuation(
            ids[cut:],
            pending,
            Sampling(prompt.max_tokens, prompt.temperature, prompt.top_p, prompt.seed),
            stops,
        )
        return _Response(continuation, [stop.encode() for stop in prompt.until], list(ids), plain, cut)

    def _encode(self, text: str) -> list[int]:
        return [*self._opening, *self.tokenizer.encode(text)]


class _ForChats:
    """A tokenizer for which the spelling of a special token is that token."""

    def __init__(self, plain: AnyTokenizer) -> None:
        self._plain = plain

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plain, name)

    def encode(self, text: str) -> list[int]:
        return self._plain.encode_parts(self._plain.at_specials(text))

    def split_prompt(self, prompt: str) -> PromptSplit:
        return self._plain.split_ids(self.encode(prompt))


@dataclass
class _Response:
    continuation: Continuation
    until: list[bytes]
    chosen: list[int]  # From the start of the prompt.
    plain: list[int]  # The prompt's own encoding.
    cut: int
    data: bytes = b""
    is_stopped: bool = False

    def add(self, id_: int, new: bytes) -> None:
        """Stop strings are sought in the bytes, so it does not matter where the tokens end."""
        self.chosen.append(id_)
        self.data += new
        if ends := [self.data.index(stop) for stop in self.until if stop in self.data]:
            self.data = self.data[: min(ends)]
            self.is_stopped = self.continuation.is_done = True

    def reply(self, window: int) -> Reply:
        is_full = self.continuation.is_full or len(self.chosen) - self.cut > window
        is_respelled = self.chosen[: len(self.plain)] != self.plain
        text = self.data.decode(errors="replace")
        return Reply(text, is_respelled, self.cut > 0, is_full and not self.is_stopped)


def _in_a_row(spans: Sequence[Span], scores: Sequence[Score]) -> Score:
    greedy = 0
    for span, score in zip(spans, scores, strict=True):
        greedy = score.greedy + greedy * (score.greedy == span.scored)
    return Score(math.fsum(score.log_p for score in scores), greedy)
