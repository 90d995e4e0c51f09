"""The original model beside the extended one: their bits on the same text, and what they write."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist

from thundertok.distributed.process_group import Tell
from thundertok.lm.config import LoopConfig
from thundertok.lm.data.batches import IGNORED
from thundertok.lm.extending.rows import Row, in_old_ids
from thundertok.lm.extending.vocabulary import Extension
from thundertok.lm.models import StoredModel, without_cudnn_attention
from thundertok.lm.training.loss import CrossEntropy
from thundertok.lm.training.sizing import uses_bf16

_PROMPTS, _LONGEST_PROMPT, _WRITTEN = 24, 128, 48  # The last two are in new tokens.


class Pair(NamedTuple):
    """One text in the old ids and in the new."""

    before: Row
    after: Row


def paired(rows: Sequence[Row], extension: Extension, positions: int) -> list[Pair]:
    """A row is cut if its old ids would not fit the model."""
    pairs = []
    for row in rows:
        while len((old := in_old_ids(row, extension)).ids) > positions + 1:
            row = row.cut(0, len(row.ids) * 3 // 4)
        pairs += [Pair(old, row)] * bool(row.learned.any())
    return pairs


def prompts_of(
    pairs: Sequence[Pair], extension: Extension, positions: int, count: int = _PROMPTS
) -> list[Pair]:
    """Of a chat, what stands before its last answer. Of other text, its start."""
    rows = []
    for ids, learned in (pair.after for pair in pairs):
        answers = np.flatnonzero(learned[3:] & ~learned[2:-1]) + 3
        rows.append(Row.of(ids[: answers[-1] if len(answers) else min((len(ids) + 1) // 2, _LONGEST_PROMPT)]))
    return paired(rows[:: max(1, len(rows) // count)][:count], extension, positions // 2)


@dataclass(frozen=True)
class Report:
    """The first worker measures, and tells the figures."""

    original: StoredModel
    extended: StoredModel
    texts: dict[str, list[Pair]]
    prompts: list[Pair]
    spellings: list[bytes]  # Of special tokens, nothing.
    first_new_id: int
    config: LoopConfig

    def __call__(self, device: torch.device, tell: Tell) -> None:
        if dist.get_rank() == 0:
            tell(self.measure(device))

    def measure(self, device: torch.device) -> dict[str, Any]:
        dtype = torch.bfloat16 if uses_bf16(self.config, device.type != "cpu") else torch.float32
        models = [each.build(dtype).to(device).eval() for each in (self.original, self.extended)]
        with torch.no_grad(), without_cudnn_attention():
            bits = {name: self._bits(models, pairs) for name, pairs in self.texts.items() if pairs}
            return {"bits_per_byte": bits, "generation": self._generation(*models)}

    def _bits(self, models: list[Any], pairs: list[Pair]) -> dict[str, float]:
        """`error` is half the 95% interval of the ratio, over the rows."""

        def nats(model: Any, row: Row) -> float:
            inputs, targets = row.ids[:-1], np.where(row.learned, row.ids, IGNORED)[1:]
            tensors = (
                torch.tensor(each[None], dtype=torch.int64, device=model.device) for each in (inputs, targets)
            )
            return CrossEntropy(model, self.config)(*tensors).item()

        before, after = np.array([list(map(nats, models, pair)) for pair in pairs]).T / math.log(2)
        size = max(1, sum(len(self._text(row.ids[row.learned].tolist())) for _, row in pairs))
        error = 1.96 * np.linalg.norm(after - before * after.sum() / before.sum()) / before.sum()
        return {"before": before.sum() / size, "after": after.sum() / size, "error": error, "bytes": size}

    def _generation(self, original: Any, extended: Any) -> dict[str, Any]:
        """In turns, so that a machine's changing speed hits both. The original writes as many bytes."""
        for model in (original, extended):
            self._write(model, self.prompts[0].before, 1)  # The first call is slow.
        before, after = [], []
        for old, new in self.prompts:
            after.append(self._write(extended, new, None))
            before.append(self._write(original, old, len(self._text(after[-1][0]))))
        written = [id_ for ids, _ in after for id_ in ids]
        share = sum(id_ >= self.first_new_id for id_ in written) / len(written)
        summaries = {"before": self._summary(before), "after": self._summary(after)}
        return {"prompts": len(self.prompts), "share_of_new_tokens": share, **summaries}

    def _write(self, model: Any, prompt: Row, size: int | None) -> tuple[list[int], float]:
        """The ids of `size` bytes, or else a fixed number of them, and the seconds that they took."""
        ids, start = torch.tensor(prompt.ids[None], dtype=torch.int64, device=model.device), len(prompt.ids)

        def is_enough(so_far: torch.Tensor, *_: Any, **__: Any) -> torch.Tensor:
            is_done = size is not None and len(self._text(so_far[0, start:].tolist())) >= size
            return so_far.new_full((1,), is_done, dtype=torch.bool)

        room = getattr(model.config, "max_position_embeddings", math.inf) - start
        started = time.perf_counter()
        output = model.generate(
            ids,
            attention_mask=torch.ones_like(ids),
            do_sample=False,
            max_new_tokens=max(1, min(room, _WRITTEN if size is None else size + _WRITTEN)),
            stopping_criteria=[is_enough],
            pad_token_id=0,
        )
        return output[0, start:].tolist(), time.perf_counter() - started

    def _summary(self, written: list[tuple[list[int], float]]) -> dict[str, float]:
        texts = [self._text(ids) for ids, _ in written]
        return {
            "bytes_a_step": sum(map(len, texts)) / sum(len(ids) for ids, _ in written),
            "bytes_a_second": sum(map(len, texts)) / sum(seconds for _, seconds in written),
            "loops": sum(map(ends_in_a_loop, texts)),
        }

    def _text(self, ids: list[int]) -> bytes:
        return b"".join(self.spellings[id_] for id_ in ids if id_ < len(self.spellings))


def ends_in_a_loop(text: bytes) -> bool:
    """Whether its second half, or more, is one stretch three times or more."""
    tails = ((period, text[-max(3 * period, len(text) // 2) :]) for period in range(1, len(text) // 3 + 1))
    return any(tail[period:] == tail[:-period] for period, tail in tails)
