"""Small tokenizers and models to export."""

import json
import shutil
from pathlib import Path

import pyarrow.parquet as pq

from tests.tools import KOREAN
from thundertok import TrainConfig, demo

CORPUS = [*list(demo.paragraphs())[:400], *KOREAN * 20]
SPECIALS = {"bos_token": "<s>", "pad_token": "[빈 칸]", "chat_template": "chatml"}
SHAPE = {
    "hidden_size": 64,
    "intermediate_size": 96,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "max_position_embeddings": 256,
}


def general(**changes):
    return TrainConfig(**{"vocab_size": 2500, "digits": "left", "min_places": 1, "seeds": 20_000} | changes)


def save_model(tokenizer, folder, kind="llama", spare_rows=0, dtype=None, shard="1GB", spread=0.1, **changes):
    """A model with random weights, which Transformers saves beside a copy of the tokenizer."""
    import torch
    import transformers

    from thundertok import Tokenizer

    torch.manual_seed(0)
    transformers.logging.disable_progress_bar()
    ours = Tokenizer.load(tokenizer)
    ids = {"vocab_size": len(ours) + spare_rows, "bos_token_id": ours.bos_id, "eos_token_id": ours.eos_id}
    config = transformers.AutoConfig.for_model(kind, **SHAPE | ids | changes)
    model = transformers.AutoModelForCausalLM.from_config(config).eval()
    with torch.no_grad():  # Biases start at 0 and norms at 1, where one that is misplaced would not show.
        for parameter in model.parameters():
            parameter.add_(torch.randn_like(parameter) * spread)
    shutil.copytree(tokenizer, folder)
    model.to(dtype).save_pretrained(folder, max_shard_size=shard)
    return folder


def edit_json(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text("utf-8")) | changes))


def files_under(folder):
    """Scratch files included."""
    return sorted(str(path.relative_to(folder)) for path in Path(folder).rglob("*") if not path.is_dir())


def passages(file, length=600):
    """The documents of a Parquet file, cut into texts of `length` characters and what is left of each."""
    documents = pq.read_table(file, columns=["text"])["text"].to_pylist()
    return [text[start : start + length] for text in documents for start in range(0, len(text), length)]
