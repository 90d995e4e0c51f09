"""The command that wrote `stored/experiment-1`. Its inputs lie in memory, so that no record holds a path."""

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


def command(folder):
    """Writes the inputs as they were, and the config into `folder`."""
    memory = fsspec.filesystem("memory")
    for name, records in _INPUTS.items():
        memory.pipe(f"/stored/{name}", "".join(json.dumps(record) + "\n" for record in records).encode())
        file = memory.store[f"/stored/{name}"]
        file.created = file.modified = datetime(2026, 1, 1, tzinfo=UTC)
    (folder / "config.yaml").write_text(yaml.safe_dump(_CONFIG, sort_keys=False))
    return ["experiment", str(folder / "config.yaml")]
