"""No command writes over what it reads, or over what is not its own earlier output."""

import itertools
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.s3 import s3  # noqa: F401
from tests.tools import ROOT, THUNDERTOK, output_of
from thundertok import ThunderTokError, Tokenizer, demo, train
from thundertok.baselines import train_baseline
from thundertok.cli.main import main
from thundertok.corpus.finding import files
from thundertok.export import export
from thundertok.outputs import Inputs, check_outputs, check_tokenizer_folders
from thundertok.storage import Folder

STORED = ROOT / "tests/stored"
COPIES = {
    "tok": "tokenizer-1",
    "plain": "tokenizer-2",
    "bpe": "experiment-1/tokenizers/bpe",
    "model": "model-1",
    "unfinished": "checkpoint-1",
    "tokens": "tokens-2",
}
TEXT = "".join(list(demo.paragraphs())[:100])


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """What earlier releases wrote, and a text with several names."""
    monkeypatch.chdir(tmp_path)
    for name, stored in COPIES.items():
        shutil.copytree(STORED / stored, name)
    write("corpus/a.txt", TEXT)
    write("listed.paths", "corpus/a.txt\n")
    write("rows/piqa/validation.jsonl", "{}\n")
    write("mine/tokenizer_config.json", "{}")
    write("template/chat_template.jinja", "{{ messages }}")
    Path("soft.txt").symlink_to("corpus/a.txt")
    Path("soft.gguf").symlink_to("model/model.safetensors")
    Path("linked").symlink_to("tok")
    os.link("corpus/a.txt", "hard.txt")


def write(name, text):
    Folder(".").write(name, text.encode())


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def refusal(command, capsys):
    """The one line that a command prints, which shows that no stage has begun."""
    before = everything()
    assert main(command.replace("HERE", str(Path.cwd())).split()) == 1
    assert everything() == before
    [line] = capsys.readouterr().err.splitlines()
    return line


@pytest.mark.parametrize(
    "command",
    [
        "inspect tok --text corpus/a.txt --json corpus/a.txt",
        "inspect tok --text corpus/ --json ./tok/../corpus/a.txt",
        "inspect tok --text corpus/*.txt --json file://HERE/corpus/a.txt",
        "inspect tok --text soft.txt --json corpus/a.txt",
        "inspect tok --text corpus --json soft.txt",
        "inspect tok --text corpus --json hard.txt",
        "inspect tok --text listed.paths --json corpus/a.txt",
        "inspect tok --text list::listed.paths --json listed.paths",
        "inspect linked/ --text corpus --json tok/tokenizer.json",
        "inspect tok/tokenizer.json --text corpus --json tok/training.json",
        "inspect plain --text corpus --json plain/chat_template.jinja",
        "compare tok bpe --text corpus --json bpe/tokenizer.json",
        "compare tok --text corpus --report corpus/a.txt",
        "evaluate model --tasks bits_per_byte --text corpus --json corpus/a.txt",
        "evaluate model --tasks piqa --json model/config.json",
        "evaluate model --tasks piqa --samples model/model.safetensors",
        "evaluate model --tasks english --data-dir rows --samples rows/piqa/validation.jsonl",
        "train corpus --base tok --output linked/",
        "train tok/tokenizer.json --whole-files --output tok",
        "train corpus --chat-template tok/chat_template.jinja --output tok",
        "train corpus --config mine/tokenizer_config.json --output mine",
        "train corpus --required-tokens mine/tokenizer_config.json --output mine",
        "train corpus --banned-tokens mine/tokenizer_config.json --output mine",
        "train corpus --output new --work-dir corpus",
        "baseline bpe bpe/training.json --output bpe --vocab-size 300",
        "tokenize tokens/tokenizer corpus --output tokens",
        "tokenize tok corpus/a.txt --output corpus",
        "pretrain tokens --config llama-tiny --output tokens/",
        "finetune model corpus --output file://HERE/model",
        "adapt model tokens --output model",
        "export model --format gguf --output soft.gguf",
        "export tok --format byte-level --output linked",
    ],
)
def test_an_output_that_is_an_input_is_refused_before_any_work(command, capsys):
    assert refusal(command, capsys).endswith("an input of this command. Write elsewhere.")


def test_the_refusal_names_the_flag_and_both_spellings(capsys):
    assert refusal("inspect tok --text corpus --json hard.txt", capsys).startswith(
        f"error: --json: {Path.cwd()}/hard.txt is {Path.cwd()}/corpus/a.txt, an input"
    )


@pytest.mark.parametrize(
    "command",
    [
        "compare tok --text corpus --json tok/new --report linked/new",
        "evaluate model --tasks piqa --json hard.txt --samples soft.txt",
        "train corpus --output new --work-dir new/tokenizer.json",
    ],
)
def test_two_outputs_that_are_one_file_are_refused(command, capsys):
    assert "name the same file" in refusal(command, capsys)


def test_python_callers_are_refused_too():
    for corpus, config in (
        ({"mine/tokenizer_config.json": 2}, None),
        ("corpus", "mine/tokenizer_config.json"),
    ):
        with pytest.raises(ThunderTokError, match="is an input"):
            train(corpus, config, output=Path("mine"))


def test_an_experiment_does_not_write_over_a_tokenizer_that_it_loads(capsys):
    shutil.copytree("tok", "out/tokenizers/ours")
    shutil.copy(STORED / "experiment-1/run.json", "out")
    write("mine.yaml", "{tokenizers: {ours: {load: out/tokenizers/ours}}, model: llama-tiny}")
    command = "experiment mine.yaml --corpus corpus --valid rows --set model.steps=1 --output out"
    assert "out/tokenizers/ours is an input" in refusal(command, capsys)


@pytest.mark.parametrize("arguments", [["encode", "tok", "ids"], ["decode", "tok"]], ids=["file", "stdin"])
def test_a_pipe_command_does_not_append_to_what_it_reads(arguments):
    write("ids", "65 66")
    with Path("ids").open() as source, Path("ids").open("a") as target:
        result = subprocess.run(
            [*THUNDERTOK, *arguments], stdin=source, stdout=target, stderr=subprocess.PIPE
        )
    assert b"an input of this command" in result.stderr
    assert Path("ids").read_text() == "65 66"


def test_object_storage_is_listed_only_where_an_output_lies(s3, monkeypatch):
    Folder(s3).publish({"corpus/a.txt": b"a", "tok/tokenizer.json": b"{}"})
    inputs = Inputs([f"{s3}/corpus/*.txt"], [f"{s3}/tok/"])
    for name in ("corpus/a.txt", "tok/tokenizer.json"):
        with pytest.raises(ThunderTokError, match="an input"):
            check_outputs([("--json", Folder(s3.replace("s3:", "s3a:")) / name)], inputs)
    listed = []
    monkeypatch.setattr(files, "find", lambda locations, _: listed.extend(locations) or [])
    check_outputs([("--json", Folder(s3) / "report.json")], inputs)
    assert listed == []


def test_a_report_may_lie_beside_the_inputs_and_replace_an_earlier_one():
    for _ in range(2):
        command = "compare tok --text corpus/*.txt --report tok/report.html --json corpus/figures.json"
        assert main(command.split()) == 0
    assert Path("tok/report.html").stat().st_size and Path("corpus/figures.json").stat().st_size


@pytest.mark.parametrize(
    ("command", "holds"),
    [
        ("train corpus --output model", "a model of `pretrain`"),
        ("train corpus --output unfinished", "a model of `pretrain`"),
        ("train corpus --output saved", "a model."),
        ("train corpus --output sizes --vocab-size 500,600", "a tokenizer of `baseline`"),
        ("train corpus --output mine", "a tokenizer_config.json that `train` did not write"),
        ("train corpus --output template", "a chat_template.jinja that `train` did not write"),
        ("train corpus --output plain", "a chat_template.jinja that `train` did not write"),
        ("train corpus --output tokens/tokenizer", "the tokenizer of a token stream"),
        ("baseline bpe corpus --output tok --vocab-size 300", "a tokenizer of `train`"),
        ("baseline bpe corpus --output model --vocab-size 300", "a model of `pretrain`"),
        ("baseline bpe corpus --output trainer --vocab-size 300", "a training.json that `baseline` did not"),
        ("tokenize tok corpus --output model", "a run of `pretrain`"),
        ("finetune model corpus --output tokens", "a run of `tokenize`"),
        ("adapt model tokens --output tok", "other files"),
    ],
)
def test_only_an_earlier_output_of_the_same_command_is_replaced(command, holds, capsys):
    shutil.copytree("model", "saved", ignore=shutil.ignore_patterns("run.json"))
    shutil.copytree("bpe", "sizes/500")
    shutil.copy("template/chat_template.jinja", "plain")
    write("trainer/training.json", '{"algorithm": "ppo"}')
    assert f" holds {holds}" in refusal(command, capsys)


@pytest.mark.parametrize("stored", sorted(STORED.glob("tokenizer-*")), ids=lambda folder: folder.name)
def test_train_replaces_what_an_earlier_release_trained_and_keeps_other_files(stored):
    shutil.copytree(stored, "out")
    write("out/config.json", '{"mine": 1}')
    tokenizer = train("corpus", vocab_size=600, output="out", workers=1)
    assert Tokenizer.load("out").encode(TEXT) == tokenizer.encode(TEXT)
    assert Path("out/config.json").read_text() == '{"mine": 1}'
    assert not Path("out/chat_template.jinja").exists()


def test_a_baseline_replaces_another_or_joins_unrelated_files():
    for output in ("bpe", "template"):
        train_baseline("bpe", "corpus", output, 310)
    assert output_of("bpe") == output_of("template") != output_of(STORED / COPIES["bpe"])
    assert Path("template/chat_template.jinja").exists()


def moments_of(publish, folder, monkeypatch):
    """Copies of the folder, as a kill would leave it after each move."""
    move, numbers, copies = Folder._move, itertools.count(), []

    def watched(*arguments):
        move(*arguments)
        copies.append(shutil.copytree(folder, f"killed-{next(numbers)}"))

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "_move", watched)
        publish(folder)
    return copies


def test_a_training_that_was_killed_while_it_published_may_run_again(monkeypatch):
    for killed in moments_of(Tokenizer.load("plain").save, "tok", monkeypatch):
        check_tokenizer_folders("train", [Folder(killed)], Inputs())
        Tokenizer.load("plain").save(killed)
        assert set(Folder(killed).names()) == {*Folder("plain").names(), "README.md"}


def test_an_export_that_was_killed_while_it_published_may_run_again(monkeypatch):
    def publish(folder):
        export("model", "byte-level", folder, text=iter(["a"]))

    publish("copy")
    for killed in moments_of(publish, "copy", monkeypatch):
        publish(killed)
        assert Folder(killed).names() == Folder("copy").names()


@pytest.mark.parametrize("name", ["a.gguf", "a.Modelfile"])
def test_a_gguf_export_replaces_only_its_own_files(name, capsys):
    command = "export model --format gguf --output a.gguf --modelfile"
    assert main(command.split()) == main(command.split()) == 0
    capsys.readouterr()
    # A setting that was added by hand, or the second key that llama.cpp's converter writes.
    written = Path(name).read_bytes()
    Path(name).write_bytes(written.replace(b"general.file_type", b"general.type") + b"PARAMETER seed 1\n")
    assert f"{name} is no earlier export" in refusal(command, capsys)


def test_indexes_replace_their_own_links_and_never_a_shard(capsys):
    command = "export tokens --format megatron --output "
    Path("alias").symlink_to("tokens")
    assert [main((command + output).split()) for output in ("out", "out", "alias")] == [0, 0, 0]
    capsys.readouterr()
    Path("through").mkdir()
    Path("through/train").symlink_to("../tokens/train")
    assert "an input" in refusal(command + "through", capsys)
    write(f"theirs/train/{min(Path('tokens/train').glob('*.bin')).name}", "other ids")
    assert "holds other files" in refusal(command + "theirs", capsys)
