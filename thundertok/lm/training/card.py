"""The card of a model's folder, from what its run recorded."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from thundertok.lm.training.original import FIGURE
from thundertok.storage import Folder
from thundertok.tokenizer.cards import card, code, tokenizer_rows
from thundertok.tokenizer.files import CHAT_TEMPLATE, RECORD

_USE = """```python
from transformers import AutoModelForCausalLM, AutoTokenizer

from thundertok.integrations.transformers import generate

model, tokenizer = AutoModelForCausalLM.from_pretrained(FOLDER), AutoTokenizer.from_pretrained(FOLDER)
print(generate(model, tokenizer, "One of", max_new_tokens=20))
```

This `generate` heals a prompt that ends inside a token. `run.json` has the settings of the training."""


def model_card(
    folder: Folder,
    model: Any,
    run: Mapping[str, Any],
    metrics: Sequence[Mapping[str, Any]],
    tokenizer_files: Mapping[str, bytes],
) -> dict[str, bytes]:
    def last(name: str, form: str) -> str:
        return next((form.format(record[name]) for record in reversed(metrics) if name in record), "")

    on_hub = run["model"].get("name") if "revision" in run.get("model", {}) else None
    record = json.loads(tokenizer_files.get(RECORD, b"{}"))
    rows = [
        ("Trained by", code(f"thundertok {run['command']}")),
        ("Started from", code(on_hub) if on_hub else ""),
        ("Architecture", f"{code(model.config.model_type)}, {model.num_parameters():,} parameters"),
        ("Trained on sequences of", f"{run['config']['sequence_length']:,} tokens at most"),
        ("Steps", last("step", "{:,}")),
        ("Tokens seen", last("tokens", "{:,}")),
        ("Validation bits per byte", last("valid_bits_per_byte", "{:.4f}")),
        ("The same of the original model", last(FIGURE, "{:.4f}")),
        *tokenizer_rows(record, model.config.vocab_size),
        ("Chat template", "`chat_template.jinja`" * (CHAT_TEMPLATE in tokenizer_files)),
    ]
    metadata = {"pipeline_tag": "text-generation", "tags": ["thundertok"]}
    return card(folder, "Language model", metadata | ({"base_model": on_hub} if on_hub else {}), rows, _USE)
