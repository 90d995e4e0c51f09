"""Tiny originals, and a training that takes a second."""

from tests.export.helpers import SHAPE
from thundertok.baselines.loader import load_tokenizer
from thundertok.lm.config import ExtendConfig

SMALL = {
    "add": 60,
    "steps": 6,
    "sequence_length": 32,
    "rank": 2,
    "precision": "fp32",
    "log_every": 1,
    "checkpoint_every": 2,
    "validation_sequences": 2,
}
_MODELS = {
    "GPT-2": ("gpt2", 0, {"n_embd": 32, "n_layer": 1, "n_head": 2, "n_positions": 64}),
    "SmolLM": ("llama", 0, SHAPE | {"tie_word_embeddings": True}),
    "Llama 3": ("llama", 0, SHAPE),
    "Qwen": ("qwen2", 100, SHAPE | {"tie_word_embeddings": True}),
}


def small(**changes):
    return ExtendConfig(**SMALL | changes)


def save_original(name, folder, **changes):
    """Random weights beside the tokenizer. Qwen has rows to spare, and Llama 3 is stored in bfloat16."""
    import torch
    import transformers

    torch.manual_seed(0)
    torch.set_num_threads(1)
    (kind, spare, shape), tokenizer = _MODELS[name], load_tokenizer(folder)
    ids = {"vocab_size": tokenizer.vocab_size + spare, "eos_token_id": tokenizer.eos_id}
    config = transformers.AutoConfig.for_model(kind, bos_token_id=tokenizer.bos_id, **shape | ids | changes)
    model = transformers.AutoModelForCausalLM.from_config(config)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(torch.randn_like(parameter) * 0.1)
        model.get_input_embeddings().weight[:, 0] += 2  # A trained model's states have a large mean too.
    model.to(torch.bfloat16 if name == "Llama 3" else torch.float32).save_pretrained(folder)
    return str(folder)
