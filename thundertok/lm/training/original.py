"""The model that a training starts from, measured with its own tokenizer on the text that validates it."""

import math
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import torch
import torch.distributed as dist

from thundertok.lm.config import LoopConfig
from thundertok.lm.data.batches import Rows, pad, shuffled
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.models import StoredModel, check_plain_head, without_cudnn_attention
from thundertok.lm.training.loss import CrossEntropy
from thundertok.lm.training.sizing import uses_bf16

FIGURE = "original_bits_per_byte"


@dataclass(frozen=True)
class Original:
    """Each of `rows` is in the model's own ids, and all but its first are predicted."""

    model: StoredModel
    rows: list[np.ndarray]
    bytes: int

    @classmethod
    def of(
        cls, model: StoredModel, own: TokenizerCopy, new: TokenizerCopy, valid: Rows, config: LoopConfig
    ) -> "Original":
        """`valid` is in the ids of `new`. A row that is too long for the model is cut."""
        positions, lengths = getattr(model.config, "max_position_embeddings", None), own.byte_lengths()
        names, rows = {id_: name for name, id_ in new.tokenizer.special_tokens.items()}, []
        for position in range(min(len(valid), config.validation_sequences)):
            inputs, targets = valid[shuffled(position, len(valid), 0)]
            parts = [""]
            for is_special, run in groupby([*inputs[:1].tolist(), *targets.tolist()], names.__contains__):
                if is_special:
                    known = (names[id_] for id_ in run if names[id_] in own.tokenizer.special_tokens)
                    parts += [part for name in known for part in (name, "")]
                else:  # A row may start or end inside a character.
                    parts[-1] += b"".join(map(new.tokenizer.id_to_bytes, run)).decode(errors="ignore")
            rows.append(np.array(own.tokenizer.encode_parts(parts)[: positions and positions + 1], np.int64))
        return cls(model, rows, sum(int(lengths[row[1:]].sum()) for row in rows))

    def measure(self, config: LoopConfig, device: torch.device) -> dict[str, float]:
        """Every worker calls this, before the model in training takes the memory."""
        if not self.bytes:
            return {}
        check_plain_head(model := self.model.build())
        dtype = torch.bfloat16 if uses_bf16(config, device.type != "cpu") else torch.float32
        loss = CrossEntropy(model.to(device, dtype).eval(), config)
        nats = torch.zeros((), dtype=torch.float64, device=device)
        with torch.no_grad(), without_cudnn_attention():
            for row in self.rows[dist.get_rank() :: dist.get_world_size()]:
                inputs, targets, _ = pad([(row[:-1], row[1:])])
                nats += loss(torch.tensor(inputs, device=device), torch.tensor(targets, device=device))
        dist.all_reduce(nats)
        return {FIGURE: nats.item() / math.log(2) / self.bytes}
