"""The tiniest training, and ways to look at what it leaves."""

import numpy as np
import pytest

from thundertok.lm.config import PretrainConfig
from thundertok.lm.data.batches import pad, rows_of_step
from thundertok.lm.data.conversations import conversation_of
from thundertok.lm.data.streams import TokenStream, Windows
from thundertok.lm.training.journal import read_metrics
from thundertok.storage import Folder
from thundertok.utils.progress import Progress

LOOP = {
    "sequence_length": 24,
    "batch_size": 8,
    "micro_batch_size": 2,
    "steps": 8,
    "learning_rate": 1e-2,
    "warmup_share": 0.25,
    "loss_chunk": 20,
    "log_every": 1,
    "validate_every": 4,
    "validation_sequences": 5,
    "checkpoint_every": 3,
}
SHAPE = {"hidden_size": 16, "intermediate_size": 24, "layers": 2, "heads": 2, "key_value_heads": 1}
MUON = {"optimizer": "muon", "embedding_learning_rate": 0.03, "head_learning_rate": 0.005}


def tiny(**changes):
    return PretrainConfig(**LOOP | SHAPE | changes)


def plain_gradients(model, tokens, step, tokenizer=None):
    """Leave the clipped gradients of one step of `tiny` in the model, by PyTorch alone. Gives the loss.

    With a `tokenizer`, the first words of its tokens get credit.
    """
    import torch

    from thundertok.lm.training.composed import first_word

    rows = Windows(TokenStream(tokens), "train", 24)
    batch = pad([rows[index] for index in rows_of_step(step, len(rows), 8, 0, 0, 1)])
    logits, targets = model(torch.tensor(batch.inputs)).logits.flatten(0, 1), batch.targets.flatten()
    both = loss = torch.nn.functional.cross_entropy(logits, torch.tensor(targets))
    if tokenizer:
        texts = (
            tokenizer.id_to_bytes(id_).decode(errors="surrogateescape") for id_ in range(logits.shape[1])
        )
        words = np.array([repr(first_word(text)) for text in texts], object)
        words[tokenizer.eos_id] = "the end"
        alike = logits.softmax(-1) * torch.tensor(words[targets, None] == words)
        both = 0.7 * loss - 0.3 * alike.sum(-1).log().mean()
    model.zero_grad()
    both.backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    return loss.item()


def example(chat, messages, **fields):
    """The ids of a conversation that is one row, and which of them are learned."""
    [row] = chat.rows(conversation_of({"messages": messages, **fields}))
    return row


def figures(folder, name="loss"):
    return [record[name] for record in read_metrics(Folder(folder)) if name in record]


def weights_of(folder):
    from safetensors.torch import load

    return load(Folder(folder).read("model.safetensors"))


def assert_same_run(folder, reference):
    import torch

    for name in ("loss", "gradient_norm", "valid_bits_per_byte", "bytes", "step"):
        assert figures(folder, name) == pytest.approx(figures(reference, name), rel=1e-4), name
    torch.testing.assert_close(weights_of(folder), weights_of(reference), atol=2e-4, rtol=0)


class Notes(Progress):
    """Keeps the notes, and presses Ctrl-C at the one that starts with `stop_at`."""

    def __init__(self, stop_at=None):
        super().__init__()
        self.notes, self._stop_at = [], stop_at

    def note(self, message):
        self.notes.append(message)
        if self._stop_at and message.startswith(self._stop_at):
            raise KeyboardInterrupt
