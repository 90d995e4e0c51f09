"""What is asked of the original before training: text of its own, and the moments of its hidden states.

Both are kept in the output folder, so that every worker, and a run that resumes, starts from the same.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import safetensors.numpy
import torch
import torch.distributed as dist

from thundertok.baselines.loader import AnyTokenizer
from thundertok.corpus.reading.fields import BadRecord
from thundertok.distributed.process_group import Saved, Tell
from thundertok.errors import ThunderTokError
from thundertok.lm.config import LoopConfig
from thundertok.lm.data.chat import Chat
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.extending.rows import Row
from thundertok.lm.models import StoredModel, check_plain_head, with_quick_attention, without_cudnn_attention
from thundertok.lm.training.sizing import uses_bf16
from thundertok.storage import Folder
from thundertok.storage.records import check_shared

PROBES = "probes"
_MOMENTS = "moments.safetensors"
_LONGEST_SAMPLE, _ROWS_A_BATCH = 192, 64
_QUESTION = "ProbeOfTheTemplate"


def openings_of(copy: TokenizerCopy) -> list[list[int]]:
    """The start of a text, and that of a user's turn: a chat model then writes a question and answers it."""
    if not copy.chat_template:
        return [[copy.start_id]]
    try:
        before = Chat(copy).render([{"role": "user", "content": _QUESTION}]).partition(_QUESTION)[0]
    except BadRecord as problem:
        raise ThunderTokError(f"the model's tokenizer: {problem}.") from None
    return [
        [copy.start_id],
        copy.tokenizer.encode_parts(copy.tokenizer.at_specials(before)) or [copy.start_id],
    ]


@dataclass(frozen=True)
class Probes:
    """`rows` are of the workload, in the old ids. The model writes about `tokens` tokens, after each of
    the `openings` in turn."""

    model: StoredModel
    openings: Sequence[list[int]]
    rows: Sequence[Row]
    tokens: int
    config: LoopConfig
    output: Folder

    @property
    def is_done(self) -> bool:
        return {_MOMENTS, *self._batches} <= set(self._folder.names())

    def __call__(self, device: torch.device, tell: Tell) -> None:
        check_shared(self.output)
        names = [_MOMENTS, *self._batches]
        mine = [
            name for name in names[dist.get_rank() :: dist.get_world_size()] if not self._folder.exists(name)
        ]
        dtype = torch.bfloat16 if uses_bf16(self.config, device.type != "cpu") else torch.float32
        check_plain_head(model := self.model.build(dtype))
        model = with_quick_attention(model.to(device), device, dtype)
        with torch.no_grad(), without_cudnn_attention():
            for name in mine:
                found = self._moments(model) if name == _MOMENTS else self._sample(model, names.index(name))
                self._folder.write(name, safetensors.numpy.save(found))
                tell(Saved())
                if dist.get_rank() == 0:
                    tell((names.index(name) + 1) / len(names))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the last hidden state, and the mean of its outer product with itself."""
        stored = self._read(_MOMENTS)
        return stored["mean"], stored["square"]

    def samples(self, old: AnyTokenizer) -> list[str]:
        """What the model wrote, with its special tokens spelled out. The kinds of opening alternate."""
        batches = [self._read(name)["ids"] for name in self._batches]
        rows = (row[row < old.vocab_size].tolist() for rows in zip(*batches, strict=True) for row in rows)
        return [b"".join(map(old.id_to_bytes, row)).decode(errors="ignore") for row in rows]

    @property
    def _folder(self) -> Folder:
        return self.output / PROBES

    @property
    def _length(self) -> int:
        return min(_LONGEST_SAMPLE, self.config.sequence_length)

    @property
    def _batches(self) -> list[str]:
        count = -(-self.tokens // (_ROWS_A_BATCH * self._length))
        return [f"samples-{number:05}.safetensors" for number in range(count)]

    def _moments(self, model: Any) -> dict[str, np.ndarray]:
        rows = (torch.tensor(row.ids[None, :-1], dtype=torch.int64, device=model.device) for row in self.rows)
        # The first position of a row is unlike all others.
        states = torch.cat(
            [model.base_model(row).last_hidden_state[0, row.shape[1] > 1 :] for row in rows]
        ).double()
        moments = {"mean": states.mean(0), "square": states.T @ states / len(states)}
        return {name: value.float().cpu().numpy() for name, value in moments.items()}

    def _sample(self, model: Any, number: int) -> dict[str, np.ndarray]:
        """From its plain distribution, and on past the end of a text."""
        generator = torch.Generator().manual_seed((self.config.seed + number) % 2**63)
        opening = self.openings[number % len(self.openings)][: self._length // 2]
        steps, cache = [torch.tensor([opening] * _ROWS_A_BATCH, device=model.device)], None
        for _ in range(self._length - steps[0].shape[1]):
            output = model(steps[-1], cache=cache, use_cache=True)
            # One draw a row. `generate` makes one for each logit, which on a CPU is a quarter of the time.
            sums = output.logits[:, -1].softmax(-1, dtype=torch.float32).cumsum(-1)
            draws = torch.rand(_ROWS_A_BATCH, 1, generator=generator).to(sums) * sums[:, -1:]
            steps.append(torch.searchsorted(sums, draws))
            cache = output.cache
        return {"ids": torch.cat(steps, 1).int().cpu().numpy()}

    def _read(self, name: str) -> dict[str, np.ndarray]:
        try:
            return safetensors.numpy.load(self._folder.read(name))
        except safetensors.SafetensorError:
            raise ThunderTokError(
                f"{self._folder / name} is damaged. Delete it, and repeat the command."
            ) from None
