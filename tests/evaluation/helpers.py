"""The plain twin of the scorer, and a model that says what it is told to."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import torch


def log_p(model, ids, start=1):
    """Of `ids[start:]`, from one pass with all its logits."""
    with torch.no_grad():
        every = model(input_ids=torch.tensor([ids[:-1]])).logits[0].log_softmax(-1)
    return sum(every[position - 1, ids[position]].item() for position in range(start, len(ids)))


def log_p_of_text(evaluated, text, opening=(), start=1):
    """That a text starts with `text`, by trying every token at every place. `start` is as in `log_p`."""
    tokenizer, terms = evaluated.tokenizer, []
    for place in range(len(text)):
        rest, before = text[place:].encode(), [*opening, *tokenizer.encode(text[:place])]
        for id_ in range(tokenizer.vocab_size):
            if evaluated.byte_lengths[id_] and tokenizer.id_to_bytes(id_).startswith(rest):
                terms.append(log_p(evaluated.model, [*before, id_], start))
    return torch.tensor(terms).logsumexp(0).item()


def script(monkeypatch, evaluated, ids):
    """Make the model favour `ids` in turn, and then the end of the text. Gives the inputs that it sees."""
    seen, planned = [], iter(ids)

    def forward(input_ids, **_):
        seen.append(input_ids[0].tolist())
        logits = torch.zeros(1, 1, evaluated.tokenizer.vocab_size)
        logits[0, 0, next(planned, evaluated.start_id)] = 1
        return SimpleNamespace(logits=logits, cache=None)

    monkeypatch.setattr(evaluated.model, "forward", forward)
    return seen


def altered(model, folder, file, **changes):
    """A copy of the model with other entries in one JSON file."""
    shutil.copytree(model, folder, ignore=shutil.ignore_patterns("checkpoints", "tensorboard"))
    path = Path(folder, file)
    path.write_text(json.dumps(json.loads(path.read_bytes()) | changes))
    return str(folder)
