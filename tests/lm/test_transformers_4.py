"""A saved model in a real Transformers 4, which one process loads all of them with."""

import json
import os
import subprocess
import sys

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from tests.lm.helpers import tiny
from tests.tools import ROOT
from thundertok.export.architecture import read_architecture
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.models import NewLlama, export
from thundertok.storage import Folder

VERSION_4 = ROOT / ".venv-transformers4"
TEXT = "The value of the 서울 expression is one of the 12345 names."
PROGRAM = """
import json, sys, transformers
assert transformers.__version__.startswith("4.57.")
for folder in sys.argv[2:]:
    inputs = transformers.AutoTokenizer.from_pretrained(folder)(sys.argv[1], return_tensors="pt")
    logits = transformers.AutoModelForCausalLM.from_pretrained(folder)(**inputs).logits
    print(json.dumps([inputs.input_ids.tolist(), logits.tolist()]))
"""
SHAPE = {"hidden_size": 32, "intermediate_size": 24, "num_hidden_layers": 2, "num_attention_heads": 2}
THETA = {"rope_type": "default", "rope_theta": 300.0}
SCALED = THETA | {"factor": 4.0, "original_max_position_embeddings": 32}
OTHERS = {
    "llama": SCALED | {"rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 4.0},
    "qwen2": SCALED | {"rope_type": "yarn"},
    "phi": THETA | {"partial_rotary_factor": 0.75},
    "gpt_neox": THETA | {"partial_rotary_factor": 0.75},
    "gemma3_text": {
        "full_attention": THETA | {"rope_type": "linear", "factor": 4.0},
        "sliding_attention": THETA | {"rope_theta": 50.0},
    },
}


def logits_of(model, ids):
    with torch.no_grad():
        return model.eval()(torch.tensor(ids)).logits


@pytest.fixture(scope="module")
def saved(chatml_folder, tmp_path_factory):
    """Each model with its folder: that of `pretrain`, and others with a tokenizer that version 5 saved."""
    home, ours = tmp_path_factory.mktemp("models"), TokenizerCopy.load(chatml_folder)
    AutoTokenizer.from_pretrained(chatml_folder, extra_special_tokens=["<|im_start|>"]).save_pretrained(home)
    theirs, size = TokenizerCopy.load(str(home)), ours.tokenizer.vocab_size
    models = {"ours": NewLlama(tiny(sequence_length=128), size, ours.eos_id).build()}
    for kind, rope in OTHERS.items():
        shape = SHAPE | {"vocab_size": size, "num_key_value_heads": 2, "max_position_embeddings": 128}
        if kind == "gemma3_text":
            shape |= {"head_dim": 16, "layer_types": list(rope)}
        config = AutoConfig.for_model(kind, rope_parameters=rope, **shape)
        models[kind] = AutoModelForCausalLM.from_config(config)
    for name, model in models.items():
        for weight in model.parameters():  # New weights are so small that positions hardly count.
            torch.nn.init.normal_(weight, std=0.5)
        export(model, (ours if name == "ours" else theirs).files, Folder(home / name))
    return {name: (model, home / name) for name, model in models.items()}


@pytest.fixture(scope="module")
def in_version_4(saved):
    if not (VERSION_4 / "installed").exists():
        pytest.skip("Transformers 4 is not installed; `make test` gives it a folder of its own")
    command = [sys.executable, "-c", PROGRAM, TEXT, *(folder for _, folder in saved.values())]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(VERSION_4)}, input=b"")
    return dict(zip(saved, map(json.loads, printed.splitlines()), strict=True))


@pytest.mark.parametrize("name", ["ours", *OTHERS])
def test_versions_4_and_5_give_the_ids_and_logits_of_the_model_that_was_saved(name, saved, in_version_4):
    (model, folder), (ids, logits) = saved[name], in_version_4[name]
    assert ids == AutoTokenizer.from_pretrained(folder)([TEXT]).input_ids
    assert ids == [TokenizerCopy.load(str(folder)).tokenizer.encode(TEXT)]
    expected = logits_of(model, ids)
    torch.testing.assert_close(logits_of(AutoModelForCausalLM.from_pretrained(folder), ids), expected)
    torch.testing.assert_close(torch.tensor(logits), expected, atol=1e-3, rtol=0)
    usual = AutoConfig.from_pretrained(folder).to_dict() | {"rope_parameters": None}
    misread = AutoModelForCausalLM.from_pretrained(folder, config=AutoConfig.for_model(**usual))
    assert (logits_of(misread, ids) - expected).abs().max() > 0.01


@pytest.mark.parametrize("name", ["ours", "llama", "qwen2"])
def test_a_gguf_gets_the_rope_of_the_model_that_was_saved(name, saved):
    model, folder = saved[name]
    assert model.config.rope_parameters.items() <= dict(read_architecture(Folder(folder)).rope).items()
