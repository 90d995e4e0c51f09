"""GGUF files in llama.cpp's own server, and in Ollama, which is built on it."""

import math

import numpy as np
import pytest
import torch
from gguf import GGUFReader
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoModelForCausalLM, AutoTokenizer

from tests.export.chats import CHECKS, TOOL_CHECKS, asking, learn_chats, reasons_and_calls_a_tool
from tests.export.helpers import CORPUS, edit_json, save_model
from tests.export.servers import llama_cpp, ollama, swapped
from tests.lm.chats import TOOL, WITH_TOOLS
from tests.tools import TRICKIER, tokenizer_of
from thundertok import Tokenizer
from thundertok.export import export, gguf_file
from thundertok.export.checking import measure, texts_to_check
from thundertok.export.gguf_vocabulary import GgufVocabulary
from thundertok.tokenizer.files import read_folder


@pytest.fixture(scope="module", params=["general", "paper"], ids=["chatml", "plain"])
def tuned(request, tokenizer_named, tmp_path_factory):
    folder = learn_chats(tokenizer_named(request.param), tmp_path_factory.mktemp("chats"))
    export(folder, "gguf", folder / "my model.gguf", modelfile=True)
    return folder


@pytest.fixture(scope="module")
def served(tuned):
    with llama_cpp(tuned / "my model.gguf") as server:
        yield tuned, server


@pytest.fixture(scope="module")
def served_by_ollama(tuned):
    with ollama(tuned / "my model.Modelfile") as server:
        yield server


@pytest.mark.parametrize("check", CHECKS)
def test_llama_cpp(served, check):
    check(served[1])


@pytest.mark.parametrize("check", TOOL_CHECKS)
def test_llama_cpp_parses_reasoning_and_calls(served, check):
    check(served[1])


def test_a_call_that_comes_back_has_the_ids_that_were_trained(served):
    folder, server = served
    prompt = server.post("/apply-template", messages=reasons_and_calls_a_tool(server), tools=[TOOL])["prompt"]
    theirs = AutoTokenizer.from_pretrained(folder)
    assert prompt == theirs.apply_chat_template(
        WITH_TOOLS[:3], [TOOL], add_generation_prompt=True, tokenize=False
    )


@pytest.mark.parametrize("check", CHECKS)
def test_ollama(served_by_ollama, check):
    check(served_by_ollama)


def test_a_conversation_has_the_ids_that_transformers_gives(served, served_by_ollama):
    folder, server = served
    turns = [("system", "Be brief."), ("user", "Name one"), ("assistant", "a class"), ("user", "And more")]
    messages = [{"role": role, "content": content} for role, content in turns]
    expected = AutoTokenizer.from_pretrained(folder).apply_chat_template(messages, add_generation_prompt=True)
    prompt = server.post("/apply-template", messages=messages)["prompt"]
    assert server.encode(prompt, parse_special=True) == expected["input_ids"]
    reply = served_by_ollama.post("/api/chat", messages=messages, stream=False, _debug_render_only=True)
    assert reply["_debug_info"]["rendered_template"] == prompt


def test_a_template_with_generation_tags_and_a_pad_token_renders_as_in_transformers(model_folder, tmp_path):
    folder = save_model(model_folder, tmp_path / "model")
    (folder / "chat_template.jinja").write_text(
        "\n{{ pad_token }}{% for message in messages %}{{ message.role }}:"
        "{% if message.role == 'assistant' %}{% generation %}{{ message.content + eos_token }}"
        "{% endgeneration %}{% else %}{{ message.content }}{% endif %}{% endfor %}"
        "{% if add_generation_prompt %}assistant:{% endif %}"
    )
    messages = [*asking("a"), {"role": "assistant", "content": "b"}, *asking("c")]
    export(folder, "gguf", tmp_path / "a.gguf")
    with llama_cpp(tmp_path / "a.gguf") as server:
        prompt = server.post("/apply-template", messages=messages)["prompt"]
    assert prompt == "\n[빈 칸]user:aassistant:b<|endoftext|>user:cassistant:"
    theirs = AutoTokenizer.from_pretrained(folder)
    assert prompt == theirs.apply_chat_template(messages, add_generation_prompt=True, tokenize=False)


def largest_gap(folder, file):
    """Between the log-probabilities of llama.cpp and of Transformers, as a share of their range."""
    tokenizer = Tokenizer.load(folder)
    ids = [*tokenizer.encode("".join(CORPUS[:9]))[:40], 0, 256, tokenizer.eos_id, 300]  # Two change places.
    with torch.no_grad():
        model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
        expected = model(torch.tensor([ids])).logits[0, -1].log_softmax(0).numpy()
    with llama_cpp(file) as server:
        # It gives no figures with a token that is part of a character, so a grammar chooses one after them.
        options = {"n_predict": 1, "n_probs": len(expected), "grammar": 'root ::= "a"'}
        reply = server.post("/completion", prompt=swapped(ids), **options)
    found = np.full(len(expected), math.nan)
    for entry in reply["completion_probabilities"][0]["top_logprobs"]:
        found[swapped([entry["id"]])] = entry["logprob"]
    return np.abs(found - expected).max() / np.ptp(expected)


@pytest.mark.parametrize("tied", [False, True], ids=["untied", "tied"])
@pytest.mark.parametrize("kind", ["llama", "qwen2"])
def test_the_logits_are_those_of_transformers_in_each_precision(kind, tied, tokenizer_named, tmp_path):
    folder = save_model(tokenizer_named("paper"), tmp_path / "model", kind, tie_word_embeddings=tied)
    for precision, rounding in {"f32": 1e-5, "f16": 1e-3, "bf16": 1e-2, "q8_0": 3e-2}.items():
        export(folder, "gguf", tmp_path / "a.gguf", precision=precision)
        tensors = {tensor.name: tensor.tensor_type.name for tensor in GGUFReader(tmp_path / "a.gguf").tensors}
        assert tensors["blk.1.ffn_down.weight"] == precision.upper()
        assert ("output.weight" in tensors) != tied
        assert largest_gap(folder, tmp_path / "a.gguf") < rounding, precision


def scaled(kind, **more):
    return {"rope_parameters": {"rope_type": kind, "rope_theta": 500.0, "factor": 4.0, **more}}


_SHORT = {"original_max_position_embeddings": 64}
VARIANTS = {
    "biases": {"attention_bias": True, "mlp_bias": True},
    "wide heads": {"head_dim": 32},
    "spare rows in bf16 shards": {"spare_rows": 60, "dtype": torch.bfloat16, "shard": "100KB"},
    "linear": scaled("linear"),
    "llama3": scaled("llama3", low_freq_factor=1.0, high_freq_factor=4.0, **_SHORT),
    "yarn": scaled("yarn", **_SHORT),
    "yarn in qwen2": {"kind": "qwen2", **scaled("yarn", **_SHORT)},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_logits_hold_for_other_settings(variant, tokenizer_named, tmp_path, monkeypatch):
    monkeypatch.setattr(gguf_file, "BLOCK_VALUES", 1)  # The embeddings come in several blocks.
    folder = save_model(tokenizer_named("paper"), tmp_path / "model", **VARIANTS[variant])
    export(folder, "gguf", tmp_path / "a.gguf", precision="f32")
    assert largest_gap(folder, tmp_path / "a.gguf") < 1e-5


@pytest.fixture(scope="module", params=["paper", "single", "extended"])
def cutting(request, tokenizer_named, tmp_path_factory):
    folder = save_model(tokenizer_named(request.param), tmp_path_factory.mktemp("cutting") / "model")
    result = export(folder, "gguf", folder / "a.gguf")
    with llama_cpp(folder / "a.gguf") as server:
        yield folder, result, server


def test_the_self_check_reports_what_llama_cpp_does(cutting):
    folder, result, server = cutting
    assert result.agreement == measure(Tokenizer.load(folder), server.encode, texts_to_check(None))
    contents = read_folder(folder)
    search = GgufVocabulary(contents, len(Tokenizer(contents)), []).search()

    @given(
        st.lists(st.sampled_from([*TRICKIER, *"\ufeff수도", "<|im_end|>", "<think>", "    ", "--"])).map(
            "".join
        )
    )
    def check(text):
        assert search(text) == server.encode(text)

    check()


def test_every_id_means_the_same(cutting):
    folder, _, server = cutting
    tokenizer = Tokenizer.load(folder)
    for token, id_ in tokenizer.special_tokens.items():
        assert server.encode(token, parse_special=True) == [id_]
        assert server.encode(token) == tokenizer.encode(token)
    ids = [*range(0x80), *range(257, len(tokenizer))]
    assert server.post("/detokenize", tokens=swapped(ids))["content"] == tokenizer.decode(ids)


def test_numbers_are_cut_by_the_rule(model_folder, tmp_path):
    export(model_folder, "gguf", tmp_path / "a.gguf")
    text = " ".join("31415926535"[:length] for length in range(12)) + "\n\n\n가나다 abc"
    with llama_cpp(tmp_path / "a.gguf") as server:
        assert server.encode(text) == Tokenizer.load(model_folder).encode(text)


def test_tokens_that_llama_cpp_mistakes_are_named(tmp_path):
    tokenizer_of({"a": -1, "a\0": -1, "a\0b": -1, "</s>": -1}, specials=["<|e|>"]).save(
        tmp_path / "tokenizer"
    )
    edit_json(tmp_path / "tokenizer/tokenizer_config.json", eos_token="<|e|>")
    result = export(save_model(tmp_path / "tokenizer", tmp_path / "model"), "gguf", tmp_path / "a.gguf")
    assert "2 tokens that hold NUL" in result.notes[0] and "</s>" in result.notes[1]
    with llama_cpp(tmp_path / "a.gguf") as server:
        assert server.encode("a\0") == [257, 0]
