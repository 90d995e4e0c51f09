"""Continuing a prompt, without the bias of a prompt that ends inside what would be one token."""

import codecs
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from thundertok.baselines.loader import AnyTokenizer
from thundertok.corpus.reading.fields import BadRecord
from thundertok.errors import ThunderTokError
from thundertok.lm.data.chat import Chat
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.models import StoredModel, without_cudnn_attention
from thundertok.storage import redact
from thundertok.tokenizer.batch import to_utf8
from thundertok.tokenizer.boundary import consume


@dataclass(frozen=True)
class Sampling:
    """A temperature of 0 takes the likeliest token."""

    max_tokens: int = 100
    temperature: float = 0.0
    top_p: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        for flag, value, is_valid, wanted in (
            ("max-tokens", self.max_tokens, self.max_tokens >= 1, "1 or more"),
            ("temperature", self.temperature, 0 <= self.temperature < math.inf, "0 or more"),
            ("top-p", self.top_p, 0 < self.top_p <= 1, "a number above 0 and up to 1"),
            ("seed", self.seed, 0 <= self.seed < 2**63, "a number from 0 to 2^63 - 1"),
        ):
            if not is_valid:
                raise ThunderTokError(f"--{flag} is {value}. Pass {wanted}.")

    def choose(self, logits: Tensor, generator: torch.Generator) -> int:
        if not self.temperature:
            return int(logits.argmax())
        chances, order = (
            ((logits - logits.max()).double() / self.temperature).softmax(0).sort(descending=True)
        )
        chances[chances.cumsum(0) - chances >= self.top_p] = 0
        return int(order[torch.multinomial(chances, 1, generator=generator)])


@dataclass
class Continuation:
    """One prompt as it is continued. Until `pending` is spelled out, tokens agree with it."""

    ids: list[int]
    pending: bytes
    sampling: Sampling
    stops: Collection[int] = ()
    written: int = 0
    is_done: bool = False

    @property
    def is_full(self) -> bool:
        return self.written == self.sampling.max_tokens

    def choose(self, tokenizer: AnyTokenizer, logits: Tensor, generator: torch.Generator) -> int:
        if not self.pending:
            return self.sampling.choose(logits, generator)
        allowed, biases, _ = tokenizer.usual_continuations(self.pending)
        return allowed[self.sampling.choose(logits[allowed] + torch.tensor(biases), generator)]

    def add(self, id_: int, token: bytes) -> bytes:
        """Gives the token's bytes beyond `pending`."""
        self.pending, new = consume(self.pending, token)
        self.ids.append(id_)
        self.written += bool(new)
        return new


class TextGenerator:
    """A model with its tokenizer, by default on a GPU if there is one."""

    def __init__(self, model: str, on_gpu: bool | None = None) -> None:
        source, on_gpu = StoredModel(model), torch.cuda.is_available() if on_gpu is None else on_gpu
        self.name, self.copy = redact(model), TokenizerCopy.of_model(source.location, source.start_id())
        self.model = source.build(torch.bfloat16 if on_gpu else torch.float32).to("cuda" if on_gpu else "cpu")
        stops = self.model.generation_config.eos_token_id
        self._stops = {self.copy.eos_id, *(stops if isinstance(stops, list) else [stops])}

    def complete(self, prompt: str, sampling: Sampling, back_up: bool = True) -> Iterator[str]:
        """The text that follows `prompt`, as it is produced."""
        tokenizer = self.copy.tokenizer
        to_utf8(prompt, "the prompt")
        ids, pending = tokenizer.split_prompt(prompt) if back_up else (tokenizer.encode(prompt), b"")
        return self._write([*self.copy.opening, *ids] or [self.copy.eos_id], pending, sampling)

    def answer(self, question: str, sampling: Sampling, system: str | None = None) -> Iterator[str]:
        """Answers are learned from a token's start, so there is nothing to back up over."""
        ids, stops = self.chat_prompt(question, system)
        return self._write(ids, b"", sampling, stops)

    def chat_prompt(self, question: str, system: str | None = None) -> tuple[list[int], list[int]]:
        """The ids after which the answer is due, and those that end it."""
        if not self.copy.chat_template:
            raise ThunderTokError(f"{self.name}: has no chat template. Fine-tune it, or leave --chat out.")
        to_utf8(question + (system or ""), "the prompt")
        messages = [{"role": "system", "content": system}] if system else []
        try:
            chat = Chat(self.copy)
            return chat.prompt([*messages, {"role": "user", "content": question}]), chat.stop_ids()
        except BadRecord as problem:
            raise ThunderTokError(f"{self.name}: {problem}.") from None

    def _write(
        self, ids: list[int], pending: bytes, sampling: Sampling, stops: Collection[int] = ()
    ) -> Iterator[str]:
        text = codecs.getincrementaldecoder("utf-8")("replace")
        steps = self.steps([Continuation(ids, pending, sampling, stops)])
        yield from (text.decode(new) for _, _, new in steps if new)
        yield text.decode(b"", final=True)

    def steps(self, continuations: Sequence[Continuation]) -> Iterator[tuple[int, int, bytes]]:
        """Continue all in one batch. Gives, for each token, whose it is, its id and its new bytes.

        A row leaves the batch when it ends, or when the caller marks it as done.
        """
        tokenizer, device = self.copy.tokenizer, self.model.device
        positions = getattr(self.model.config, "max_position_embeddings", math.inf)
        if (width := max(len(each.ids) for each in continuations)) > positions:
            raise ThunderTokError(
                f"the prompt has {width:,} tokens, and {self.name} reads {positions:,}. Shorten it."
            )
        generators = [torch.Generator().manual_seed(each.sampling.seed) for each in continuations]
        inputs = [[0] * (width - len(each.ids)) + each.ids for each in continuations]
        padding = torch.tensor([[width - len(each.ids)] for each in continuations], device=device)
        rows, cache = list(range(len(continuations))), None
        while True:
            places = torch.arange(width, device=device) - padding[rows]
            with torch.inference_mode(), without_cudnn_attention():
                output = self.model(
                    input_ids=torch.tensor(inputs, device=device),
                    attention_mask=(places >= 0).long(),
                    position_ids=places[:, -len(inputs[0]) :].clamp(min=0),
                    cache=cache,
                    use_cache=True,
                    logits_to_keep=1,
                )
            logits, cache = output.logits[:, -1, : tokenizer.vocab_size].float().cpu(), output.cache
            for row, own in zip(rows, logits, strict=True):
                each = continuations[row]
                chosen = each.choose(tokenizer, own, generators[row])
                each.is_done = chosen in self._stops or chosen in each.stops
                if not each.is_done:
                    yield row, chosen, each.add(chosen, tokenizer.id_to_bytes(chosen))
                    each.is_done |= each.is_full or len(each.ids) > positions
            if not (going := [at for at, row in enumerate(rows) if not continuations[row].is_done]):
                return
            if len(going) < len(rows):
                cache.batch_select_indices(torch.tensor(going, device=device))
            rows, width = [rows[at] for at in going], width + 1
            inputs = [continuations[row].ids[-1:] for row in rows]
