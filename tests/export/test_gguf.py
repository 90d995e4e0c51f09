"""What the GGUF export refuses, where it writes, and what it says."""

import shutil

import pytest
import torch
from gguf import GGUFReader
from safetensors.torch import load_file, save_file

from tests.export.helpers import edit_json, files_under, save_model
from tests.s3 import s3  # noqa: F401
from tests.tools import ROOT, run_cli
from thundertok import ThunderTokError
from thundertok.baselines import train_baseline
from thundertok.cli.main import main
from thundertok.export import export
from thundertok.storage import Folder, remote

LAST = "model.layers.1.mlp.down_proj.weight"


@pytest.fixture
def model(model_folder, tmp_path):
    return shutil.copytree(model_folder, tmp_path / "model")


def cut(name, size):
    return lambda model: (model / name).write_bytes((model / name).read_bytes()[:size])


def with_tensors(changes):
    def change(model):
        tensors = load_file(model / "model.safetensors") | changes
        kept = {name: tensor.clone() for name, tensor in tensors.items() if tensor is not None}
        save_file(kept, model / "model.safetensors")

    return change


def with_config(**changes):
    return lambda model: edit_json(model / "config.json", **changes)


def without(name):
    return lambda model: (model / name).unlink()


DAMAGE = {
    "model.safetensors: truncated or damaged, as it has": cut("model.safetensors", -1),
    "no whole safetensors header": cut("model.safetensors", 100),
    "config.json: not valid JSON": cut("config.json", 50),
    "tokenizer.json: not valid JSON": cut("tokenizer.json", 50),
    "holds no model.safetensors": without("model.safetensors"),
    "no config.json here": without("config.json"),
    "no tokenizer.json here": without("tokenizer.json"),
    f"the tensor '{LAST}' is missing": with_tensors({LAST: None}),
    "the tensor 'lm_head.weight' is missing": with_tensors({"lm_head.weight": None}),
    "'lora_A' is no part of the llama": with_tensors({"lora_A": torch.zeros(2)}),
    r"F32 of shape \(64, 95\), where config.json": with_tensors({LAST: torch.zeros(64, 95)}),
    "is I8 of shape": with_tensors({LAST: torch.zeros(64, 96, dtype=torch.int8)}),
    "holds NaN": with_tensors({LAST: torch.full((64, 96), torch.nan)}),
    "too large for f16. Pass --precision bf16": with_tensors({LAST: torch.full((64, 96), 1e5)}),
    "the architecture 'gpt2', only llama and qwen2": with_config(model_type="gpt2"),
    "hidden_act = 'gelu'": with_config(hidden_act="gelu"),
    "rope of type 'dynamic'": with_config(rope_parameters={"rope_type": "dynamic"}),
    "hidden_size: input should be": with_config(hidden_size="wide"),
    "has 2,500 ids, but the model only 1,000": with_config(vocab_size=1000),
    "eos_token_id 2500 is no id": lambda model: edit_json(
        model / "generation_config.json", eos_token_id=2500
    ),
    "no token to end a text": lambda model: edit_json(model / "tokenizer_config.json", eos_token=None),
}


@pytest.fixture(scope="module")
def earlier(model_folder, tmp_path_factory):
    file = tmp_path_factory.mktemp("earlier") / "a.gguf"
    export(model_folder, "gguf", file, precision="f32")
    return file.read_bytes()


@pytest.mark.parametrize("message", DAMAGE)
def test_a_bad_model_is_named_and_the_earlier_export_stays(message, model, earlier, tmp_path):
    DAMAGE[message](model)
    Folder(tmp_path / "out").write("a.gguf", earlier)
    with pytest.raises(ThunderTokError, match=f"^{model}.*{message}"):
        export(model, "gguf", tmp_path / "out/a.gguf", modelfile=True)
    assert files_under(tmp_path / "out") == ["a.gguf"]
    assert (tmp_path / "out/a.gguf").read_bytes() == earlier


def test_a_missing_shard_is_named(tokenizer_named, tmp_path):
    model = save_model(tokenizer_named("paper"), tmp_path / "model", shard="100KB")
    (shard := max(model.glob("*.safetensors"))).unlink()
    with pytest.raises(ThunderTokError, match=f"'{shard.name}' is missing"):
        export(model, "gguf", tmp_path / "a.gguf")


@pytest.mark.parametrize(
    ("name", "setting"),
    [("nfc", "normalization: nfc"), ("right", "digits: right"), ("partial", "partial_characters")],
)
def test_what_llama_cpp_cannot_follow_is_refused_by_name(name, setting, model, tokenizer_named, tmp_path):
    shutil.copytree(tokenizer_named(name), model, dirs_exist_ok=True)
    with pytest.raises(ThunderTokError, match=f"gguf cannot hold {setting}"):
        export(model, "gguf", tmp_path / "a.gguf")


@pytest.mark.parametrize(("format", "advice"), [("gguf", "own script"), ("byte-level", "as it is")])
def test_a_tokenizer_of_another_kind_is_refused(format, advice, model, corpus_files, tmp_path):
    train_baseline("bpe", corpus_files[0], str(tmp_path / "bpe"), 300)
    shutil.copytree(tmp_path / "bpe", model, dirs_exist_ok=True)
    with pytest.raises(ThunderTokError, match=f"its model is BPE, not Unigram. .*{advice}"):
        export(model, format, tmp_path / "a.gguf")


@pytest.mark.parametrize(
    ("format", "options", "message"),
    [
        ("onnx", {}, "Choose from gguf, byte-level"),
        ("gguf", {}, "Pass --output"),
        ("gguf", {"output": "folder"}, "End its name in .gguf"),
        ("gguf", {"output": "a.gguf", "precision": "q4"}, "Choose from f32"),
        ("gguf", {"output": "a.gguf", "text": iter([""])}, "holds no text"),
        ("gguf", {"output": 'a".gguf', "modelfile": True}, "cannot spell that name"),
        ("byte-level", {"output": "a", "modelfile": True}, "--modelfile is for --format gguf"),
        ("megatron", {"text": "a.txt"}, "nothing to check"),
    ],
)
def test_options_that_do_not_fit_are_refused(format, options, message, model_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ThunderTokError, match=message):
        export(model_folder, format, **options)
    assert files_under(tmp_path) == []


def test_object_storage_gets_the_same_bytes_or_none(model, s3, tmp_path):
    export(model, "gguf", tmp_path / "a.gguf")
    Folder(f"{s3}/model").publish({file.name: file.read_bytes() for file in model.iterdir()})
    result = export(f"{s3}/model", "gguf", f"{s3}/out/a.gguf", modelfile=True)
    assert result.files == [f"{s3}/out/a.gguf", f"{s3}/out/a.Modelfile"]
    assert Folder(s3).read("out/a.gguf") == (tmp_path / "a.gguf").read_bytes()

    DAMAGE["holds NaN"](model)  # It is found when most of the file has been written.
    with pytest.raises(ThunderTokError, match="NaN"):
        export(model, "gguf", f"{s3}/failed/a.gguf")
    assert remote.filesystem(s3)[0].find(f"{s3}/failed") == []


def test_rows_that_q8_0_cannot_hold_stay_f16_with_a_warning(tmp_path):
    """The model is the one that the first release stored."""
    result = run_cli(
        "export",
        ROOT / "tests/stored/model-1",
        "--format=gguf",
        "--precision=q8_0",
        "--output",
        tmp_path / "a.gguf",
    )
    assert b"tensors are f16, as q8_0 needs rows of a multiple of 32" in result.stderr
    assert {tensor.tensor_type.name for tensor in GGUFReader(tmp_path / "a.gguf").tensors} == {"F16", "F32"}


def test_the_command_says_how_many_tokens_differ(model_folder, tmp_path, capsys):
    """llama.cpp drops a byte-order mark, which is three tokens for us."""
    for text, verdict in (
        ("123456", "llama.cpp gives ours on all 2 tokens checked from --text"),
        ("\\ufeff123", "llama.cpp differs on 3 of 4 tokens (75.00%), in 1 of 1 texts from --text"),
    ):
        (tmp_path / "a.jsonl").write_text(f'{{"body": "{text}"}}\n')
        flags = [
            "--output",
            str(tmp_path / "a.gguf"),
            "--text",
            str(tmp_path / "a.jsonl"),
            "--text-field=body",
        ]
        assert main(["export", str(model_folder), "--format", "gguf", *flags]) == 0
        assert verdict in capsys.readouterr().out


def modelfile_of(model, template):
    (model / "chat_template.jinja").write_text(template)
    export(model, "gguf", model / "my model.gguf", modelfile=True)
    return (model / "my model.Modelfile").read_text()


def test_the_modelfile_spells_the_chat_template_in_go(model):
    assert modelfile_of(model, (model / "chat_template.jinja").read_text()) == (
        'FROM "./my model.gguf"\nTEMPLATE """{{ "<s>" }}{{ range .Messages }}'
        + "".join(
            f'{{{{ if eq .Role "{role}" }}}}{{{{ "<|im_start|>{role}\\n" }}}}'
            '{{ .Content }}{{ "<|im_end|>\\n" }}{{ end }}'
            for role in ("system", "user", "assistant")
        )
        + '{{ end }}{{ "<|im_start|>assistant\\n" }}"""\n'
    )


def test_a_templates_text_stays_text_in_the_modelfile(model):
    template = """{{ '\"\"\"\\nSYSTEM {{ .X }}\\\\é' }}{% for m in messages %}
{%- generation %}{{ m.content }}{% endgeneration %}{% endfor %}"""
    _, line = modelfile_of(model, template).splitlines()
    assert line.startswith(
        r'TEMPLATE """{{ "\x22\x22\x22\nSYSTEM \x7b\x7b .X \x7d\x7d\x5c\xc3\xa9" }}{{ range'
    )


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        ("{% for m in messages %}{{ m.content | trim }}{% endfor %}", "more than set fixed text"),
        ("{% for m in messages %}{{ loop.index }}{{ m.content }}{% endfor %}", "more than set fixed text"),
        ("{{ raise_exception('no') }}", "fails on a plain conversation"),
    ],
)
def test_a_template_that_a_modelfile_cannot_hold_is_refused(template, cause, model):
    with pytest.raises(ThunderTokError, match=f"{cause}.*Leave out --modelfile"):
        modelfile_of(model, template)
    assert not list(model.glob("my model*"))
