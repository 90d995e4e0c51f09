"""The inputs from which releases wrote some of `stored/`. In memory, so that no record holds a path."""

import json
from datetime import UTC, datetime
from pathlib import Path

import fsspec
import yaml

HOME = "memory://stored"
_TEXTS = json.loads((Path(__file__).parents[1] / "stored/texts.json").read_text("utf-8"))
_SHAPE = {"hidden_size": 4, "intermediate_size": 4, "layers": 1, "heads": 1, "key_value_heads": 1}
_INPUTS = {
    "train.jsonl": [{"text": text} for text in _TEXTS * 4],
    "valid.jsonl": [{"text": "The wind from the north is the one that we like."}],
    "rows/piqa/validation.jsonl": [{"goal": "To go north", "sol1": "walk", "sol2": "boil", "label": 0}],
}
_CONFIG = {
    "corpus": f"{HOME}/train.jsonl",
    "valid": f"{HOME}/valid.jsonl",
    "output": f"{HOME}/experiment",
    "tokenizers": {"bpe": {"baseline": "bpe"}, "ours": "paper"},
    "vocab_size": 300,
    "model": {"steps": 2, "sequence_length": 32, "batch_size": 2, "tie_embeddings": True, **_SHAPE},
    "seeds": [0],
    "tasks": ["piqa"],
    "data_dir": f"{HOME}/rows",
    "sentences": 1,
}


# `experiment-1-steps` has the steps as release e315d38 marked them for these settings and --whole-files.
MORE = {
    "tokenizers": {"bpe": {"baseline": "bpe"}, "ours": {"config": "paper", "seeds": 5000}},
    "variants": {"muon": {"tokenizer": "ours", "optimizer": "muon", "window_bytes": 64}},
    "finetune": {"steps": 1, "sequence_length": 32},
    "finetune_data": f"{HOME}/train.jsonl",
    "answer_field": "text",
    "tasks": ["piqa", "gsm8k"],
}


def write_in_memory(files):
    """With one time of writing, which is a part of what a run remembers of its corpus."""
    memory = fsspec.filesystem("memory")
    for name, text in files.items():
        memory.pipe(f"/stored/{name}", text.encode())
        file = memory.store[f"/stored/{name}"]
        file.created = file.modified = datetime(2026, 1, 1, tzinfo=UTC)


def command(folder, **settings):
    """Writes the inputs as they were, and the config into `folder`."""
    write_in_memory({name: "".join(json.dumps(row) + "\n" for row in rows) for name, rows in _INPUTS.items()})
    (folder / "config.yaml").write_text(yaml.safe_dump(_CONFIG | settings, sort_keys=False))
    return ["experiment", str(folder / "config.yaml")]


def data_set():
    """A folder with a script between two files of records."""
    rows = "".join(json.dumps({"text": text}) + "\n" for text in _TEXTS)
    write_in_memory({"set/a.jsonl": rows, "set/loader.py": "import datasets\n", "set/z.jsonl": rows * 2})
    return f"{HOME}/set"
