"""Token healing around the `generate` of Transformers."""

import codecs
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from transformers import LogitsProcessor, LogitsProcessorList, StoppingCriteria, StoppingCriteriaList

from thundertok.baselines.loader import AnyTokenizer, parse_tokenizer
from thundertok.errors import ThunderTokError
from thundertok.tokenizer.boundary import consume

_USUAL_TOKENS = 20  # As in Transformers.
_PARSED: WeakKeyDictionary[Any, tuple[Any, AnyTokenizer]] = WeakKeyDictionary()


def ours_of(tokenizer: Any) -> AnyTokenizer:
    """A tokenizer of Transformers behind our interface. It is read again when its tokens have changed."""
    if (backend := getattr(tokenizer, "backend_tokenizer", None)) is None:
        raise ThunderTokError(f"a {type(tokenizer).__name__} cannot heal. Pass what AutoTokenizer loads.")
    state = len(tokenizer), tokenizer.eos_token, str(backend.post_processor)
    if _PARSED.get(tokenizer, [None])[0] != state:
        place = tokenizer.name_or_path or "the tokenizer"
        _PARSED[tokenizer] = (
            state,
            parse_tokenizer(backend.to_str(), {"eos_token": tokenizer.eos_token}, place),
        )
    return _PARSED[tokenizer][1]


@dataclass(frozen=True)
class _Batch:
    """All is worked out from a row's ids, as beam search moves rows about."""

    tokenizer: AnyTokenizer
    pending: list[bytes]
    width: int
    stop_ids: set[int]
    stop_strings: list[bytes]
    max_tokens: int

    def rows(self, ids: Tensor) -> Iterator[tuple[bytes, list[int]]]:
        """What each row's prompt left pending, and the ids after that prompt."""
        copies = len(ids) // len(self.pending)
        for row, written in enumerate(ids[:, self.width :].tolist()):
            yield self.pending[row // copies], written

    def read(self, pending: bytes, ids: list[int]) -> tuple[bytes, bytes, bool]:
        """What is still pending, the bytes beyond the prompt, and whether they are complete."""
        data, count = bytearray(), 0
        for id_ in ids:
            if id_ in self.stop_ids or not 0 <= id_ < self.tokenizer.vocab_size:
                return b"", bytes(data), True
            pending, new = consume(pending, self.tokenizer.spellings[id_])
            data += new
            count += bool(new)
            is_met = (stop in data[-len(new) - len(stop) :] for stop in self.stop_strings)
            if count == self.max_tokens or any(is_met):
                return b"", bytes(data), True
        return pending, bytes(data), False


class _Agree(LogitsProcessor):
    def __init__(self, batch: _Batch) -> None:
        self._batch, self._steps = batch, max(map(len, batch.pending))

    def __call__(self, input_ids: Any, scores: Any) -> Any:
        tokenizer = self._batch.tokenizer
        scores = scores.clone()
        scores[:, tokenizer.vocab_size :] = -math.inf  # A model may have rows to spare.
        if input_ids.shape[1] - self._batch.width < self._steps:
            for row, (pending, ids) in zip(scores, self._batch.rows(input_ids), strict=True):
                if pending := self._batch.read(pending, ids)[0]:
                    allowed, biases, _ = tokenizer.usual_continuations(pending)
                    # A rule such as `no_repeat_ngram_size` cannot forbid what the prompt says.
                    kept = row[allowed] if row[allowed].isfinite().any() else 0
                    row.fill_(-math.inf)[allowed] = kept + row.new_tensor(biases)
        return scores


class _Complete(StoppingCriteria):
    def __init__(self, batch: _Batch) -> None:
        self._batch = batch

    def __call__(self, input_ids: Any, scores: Any, **_: Any) -> Any:
        batch = self._batch
        if not batch.stop_strings and input_ids.shape[1] - batch.width < batch.max_tokens:
            return torch.zeros(len(input_ids), dtype=torch.bool, device=input_ids.device)
        return torch.tensor([batch.read(*row)[2] for row in batch.rows(input_ids)], device=input_ids.device)


class _Relay:
    """Gives a `TextStreamer` text. From ids, it would repeat the end of the prompt."""

    def __init__(self, streamer: Any, batch: _Batch, prompt: str) -> None:
        self._streamer, self._batch, self._prompt = streamer, batch, prompt
        self._text, self._sent = codecs.getincrementaldecoder("utf-8")("replace"), 0
        self._ids: list[int] | None = None

    def put(self, ids: Tensor) -> None:
        if self._ids is None:
            self._ids, text = [], "" if self._streamer.skip_prompt else self._prompt
        else:
            self._ids += ids.flatten().tolist()
            data = self._batch.read(self._batch.pending[0], self._ids)[1]
            text, self._sent = self._text.decode(data[self._sent :]), len(data)
        if text:
            self._streamer.on_finalized_text(text)

    def end(self) -> None:
        self._streamer.on_finalized_text(self._text.decode(b"", final=True), stream_end=True)


def generate(model: Any, tokenizer: Any, prompts: str | Sequence[str], **options: Any) -> Any:
    ours, texts = ours_of(tokenizer), [prompts] if isinstance(prompts, str) else list(prompts)
    if not texts:
        return []
    configs = [each for each in (options.get("generation_config"), model.generation_config) if each]

    def setting(name: str) -> Any:
        values = (options.get(name), *(getattr(config, name, None) for config in configs))
        return next((value for value in values if value is not None), None)

    ends = setting("eos_token_id")
    ends = [ours.eos_id, *(ends if isinstance(ends, list) else [ends])]
    if not (stop_ids := [id_ for id_ in dict.fromkeys(ends) if id_ is not None]):
        raise ThunderTokError(
            "neither the tokenizer nor the model has an end-of-text token. Pass eos_token_id."
        )
    splits = [ours.split_ids(ids) for ids in tokenizer(texts)["input_ids"]]
    rows = [ids or stop_ids[:1] for ids, _ in splits]
    width, stops = max(map(len, rows)), setting("stop_strings") or []
    batch = _Batch(
        ours,
        [pending for _, pending in splits],
        width,
        set(stop_ids),
        [stop.encode() for stop in ([stops] if isinstance(stops, str) else stops)],
        setting("max_new_tokens")
        or max(1, (options.pop("max_length", None) or width + _USUAL_TOKENS) - width),
    )
    if (streamer := options.get("streamer")) is not None:
        if len(texts) > 1 or (setting("num_return_sequences") or 1) > 1:
            raise ThunderTokError("a streamer shows one text. Pass one prompt, and ask for one sequence.")
        options["streamer"] = _Relay(streamer, batch, texts[0])
    options |= {
        "logits_processor": LogitsProcessorList([*(options.get("logits_processor") or ()), _Agree(batch)]),
        "stopping_criteria": StoppingCriteriaList(
            [*(options.get("stopping_criteria") or ()), _Complete(batch)]
        ),
        "max_new_tokens": batch.max_tokens + max(map(len, batch.pending)),
        "eos_token_id": stop_ids,
        "pad_token_id": stop_ids[0],
        "stop_strings": None,  # Theirs would be sought in the end of the prompt too.
        "return_dict_in_generate": False,
    }
    ids = torch.tensor([stop_ids[:1] * (width - len(row)) + row for row in rows], device=model.device)
    mask = torch.tensor([[0] * (width - len(row)) + [1] * len(row) for row in rows], device=model.device)
    output = model.generate(input_ids=ids, attention_mask=mask, **options)
    written = [batch.read(*row)[1].decode(errors="replace") for row in batch.rows(output)]
    return written[0] if isinstance(prompts, str) and len(written) == 1 else written
