"""Log-probabilities of runs of tokens, in batches, with the logits of a few positions at a time."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from thundertok.errors import ThunderTokError
from thundertok.lm.models import check_plain_head, without_cudnn_attention


class Span(NamedTuple):
    """The last `scored` of `ids` are predicted. All of `ids` but the last must fit the model's window.

    With `endings`, any of those may stand in place of the last id, and their probabilities are added.
    """

    ids: tuple[int, ...]
    scored: int
    endings: tuple[int, ...] = ()


class Score(NamedTuple):
    log_p: float
    greedy: int  # How many of the last tokens were each the likeliest.


def windows(ids: Sequence[int], start: int, window: int, step: int) -> Iterator[Span]:
    """Spans that predict each of `ids[start:]` once, `step` at a time, after as much as the window holds."""
    for first in range(start, len(ids), step):
        end = min(first + step, len(ids))
        yield Span(tuple(ids[max(0, end - window - 1) : end]), end - first)


class Scorer:
    def __init__(self, model: Any) -> None:
        self._model = model
        # Tokens a batch, and positions whose logits exist at once. On a CPU they should stay in its cache.
        self._batch_tokens, self._chunk = (1024, 256) if model.device.type == "cpu" else (16384, 2048)
        try:
            with torch.device(model.device):
                check_plain_head(model)
            self._has_plain_head = True
        except ThunderTokError:
            self._has_plain_head = False

    def score(self, spans: Sequence[Span]) -> list[Score]:
        """The batches depend on `spans` alone, so the same call rounds the same way on any worker."""
        waiting = sorted(dict.fromkeys(spans), key=lambda span: len(span.ids))
        scores: dict[Span, Score] = {}
        while waiting:
            rows = self._rows(len(waiting[-1].ids))
            batch, waiting[-rows:] = waiting[-rows:], []
            scores.update(zip(batch, self._score_batch(batch), strict=True))
        return [scores[span] for span in spans]

    @torch.inference_mode()
    @without_cudnn_attention()
    def _score_batch(self, batch: list[Span]) -> list[Score]:
        ids, wanted = self._padded(batch)
        log_p, is_greedy = [], []
        sizes = [span.scored for span in batch]
        endings = {end - 1: span.endings for end, span in zip(accumulate(sizes), batch, strict=True)}
        targets = ids[:, 1:][wanted].split(self._chunk)
        for number, logits in enumerate(self._logits(ids[:, :-1], wanted)):
            every = logits.log_softmax(-1, dtype=torch.float32)
            log_p.append(every.gather(1, targets[number][:, None])[:, 0])
            is_greedy.append(log_p[-1] == every.amax(-1))
            for place, allowed in endings.items():
                if allowed and place // self._chunk == number:
                    log_p[-1][place % self._chunk] = every[place % self._chunk, list(allowed)].logsumexp(0)
        by_span = (torch.cat(log_p).cpu().double().split(sizes), torch.cat(is_greedy).cpu().split(sizes))
        return [
            Score(float(part.sum()), int(best.flip(0).cumprod(0).sum()))
            for part, best in zip(*by_span, strict=True)
        ]

    @torch.inference_mode()
    @without_cudnn_attention()
    def likeliest(self, spans: Sequence[Span], count: int) -> tuple[np.ndarray, np.ndarray]:
        """For each predicted position in turn, the probabilities and the ids of its likeliest tokens."""
        rows, found = self._rows(max(len(span.ids) for span in spans)), []
        for first in range(0, len(spans), rows):
            ids, wanted = self._padded(spans[first : first + rows])
            for logits in self._logits(ids[:, :-1], wanted):
                found.append(logits.softmax(-1, dtype=torch.float32).topk(count))
        probabilities, likeliest = (torch.cat(parts).cpu().numpy() for parts in zip(*found, strict=True))
        return probabilities, likeliest

    def _rows(self, length: int) -> int:
        return max(1, self._batch_tokens // length) if self._has_plain_head else 1

    def _padded(self, batch: Sequence[Span]) -> tuple[Tensor, Tensor]:
        """The ids, and which positions predict. No position attends to the padding on its right."""
        width, device = max(len(span.ids) for span in batch), self._model.device
        ids = torch.tensor([span.ids + (0,) * (width - len(span.ids)) for span in batch], device=device)
        wanted = torch.zeros((len(batch), width - 1), dtype=torch.bool)
        for row, span in zip(wanted, batch, strict=True):
            row[len(span.ids) - 1 - span.scored : len(span.ids) - 1] = True
        return ids, wanted.to(device)

    def _logits(self, inputs: Tensor, wanted: Tensor) -> Iterator[Tensor]:
        if self._has_plain_head:
            hidden = self._model.base_model(input_ids=inputs, use_cache=False).last_hidden_state
            return map(self._model.get_output_embeddings(), hidden[wanted].split(self._chunk))
        # The model scales or caps its logits itself, so those of one span exist at once.
        scored = int(wanted.sum())
        logits = self._model(input_ids=inputs, use_cache=False, logits_to_keep=scored).logits
        return iter(logits[0, -scored:].split(self._chunk))
