import json
import os
import shutil
import signal
import subprocess

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.tools import THUNDERTOK, output_of, run_cli, run_on_terminal
from thundertok import Tokenizer
from thundertok.cli.main import main


def train(*arguments):
    return main(["train", *map(str, arguments)])


def test_a_log_gets_plain_lines_and_a_summary(corpus_files, trained_folder, tmp_path, capsys):
    assert train(corpus_files[0].parent / "*.txt", "--output", tmp_path, "--vocab-size", 2000) == 0
    summary, log = capsys.readouterr()
    assert output_of(tmp_path) == output_of(trained_folder)
    assert "suffix arrays" in log
    assert not {"\x1b", "\r"} & set(log)
    for part in ("2,000 ids", "% multi-word", "bytes a token", "rounds", "peak memory"):
        assert part in summary


@pytest.mark.slow
def test_a_terminal_gets_bars(corpus_files, tmp_path):
    assert "━" in run_on_terminal("train", corpus_files[0], "--output", tmp_path, "--vocab-size", 500)


def test_text_json_lines_and_parquet_give_the_same_tokenizer(corpus_files, trained_folder, tmp_path):
    lines = [file.read_text("utf-8").splitlines(keepends=True) for file in corpus_files]
    (tmp_path / "a.txt").write_text("".join(lines[0]), "utf-16", newline="\r\n")
    (tmp_path / "b.jsonl").write_text("".join(json.dumps({"body": line}) + "\n" for line in lines[1]))
    pq.write_table(pa.table({"body": lines[2]}), tmp_path / "c.parquet")
    assert train(tmp_path, "--output", tmp_path / "out", "--vocab-size", 2000, "--text-field", "body") == 0
    assert output_of(tmp_path / "out") == output_of(trained_folder)


def test_flags_override_the_config_and_name_special_tokens(corpus_files, tmp_path):
    (tmp_path / "chat.jinja").write_text("{{ messages[0]['content'] }}")
    flags = "--config paper-english --set seeds=5000 --set pad_token=[PAD] --vocab-size 600,700"
    flags += " --reserved-tokens 1"
    specials = ["--special-token", "bos=<s>", "--special-token", "eos=", "--special-token", "<a=b>"]
    template = ["--chat-template", tmp_path / "chat.jinja"]
    assert train(*corpus_files, "--output", tmp_path, *flags.split(), *specials, *template) == 0
    tokenizer = Tokenizer.load(tmp_path / "600")
    assert tokenizer.special_tokens == {"<s>": 596, "[PAD]": 597, "<a=b>": 598, "<|reserved_0|>": 599}
    assert (tokenizer.bos_id, tokenizer.eos_id, tokenizer.pad_id) == (596, None, 597)
    assert tokenizer.chat_template == "{{ bos_token }}{{ messages[0]['content'] }}"
    config = json.loads((tmp_path / "700/training.json").read_text())["config"]
    assert (config["seeds"], config["max_token_bytes"], config["vocab_size"]) == (5000, 16, 700)


def test_skipped_records_are_counted(corpus_files, tmp_path, capsys):
    (tmp_path / "bad.jsonl").write_text('{"text": "fine"}\n{broken\n')
    flags = ["--output", tmp_path / "out", "--vocab-size", 500, "--on-error", "skip"]
    assert train(corpus_files[0], tmp_path / "bad.jsonl", *flags) == 0
    summary, log = capsys.readouterr()
    assert "1 bad records skipped" in summary
    assert "bad.jsonl, line 2" in log


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.txt", "missing.txt"),
        ("empty.txt", "empty"),
        ("blank.txt", "no text"),
        ("other.jsonl", "--text-field content"),
        ("latin.txt", "latin.txt, line 2"),
        ("fine.txt --vocab-size 5000", "or less"),
        ("fine.txt --vocab-size 32,000", "write a number such as 32000"),
        ("fine.txt --set seed_count=5", "Did you mean"),
        ("fine.txt --set seeds", "KEY=VALUE"),
        ("fine.txt --config nothing", "paper-korean"),
        ("fine.txt --special-token end=</s>", "bos, eos or pad"),
        ("fine.txt --special-token fim_prefix=<|fim_prefix|>", "'fim_prefix' is not a role"),
        ("fine.txt --special-token BOS=<s>", "'BOS' is not a role"),
        ("fine.txt --special-token bos-2=<s>", "'bos-2' is not a role"),
        ("fine.txt --added-token think=<think>", "an added token has no role"),
        ("fine.txt --added-token <a> --special-token <a>", "Declare it once"),
        ("fine.txt --chat-template none.jinja", "none.jinja: No such file"),
        ("fine.txt --workers 0", "--workers is 0"),
        ("fine.txt --memory 10MB", "Pass --memory"),
        ("missing.txt --output fine.txt/out", "fine.txt/out"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_the_output(
    trained_folder, tmp_path, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(tmp_path)
    files = {
        "empty.txt": b"",
        "blank.txt": b"\n\n",
        "other.jsonl": b'{"content": "a", "body": "b"}\n',
        "latin.txt": b"fine\ncaf\xe9\n",
        "fine.txt": b"some text\n",
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    shutil.copytree(trained_folder, "out")

    assert train("--output", "out", *arguments.split()) == 1
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("error: ")
    assert message in last
    assert output_of("out") == output_of(trained_folder)
    assert len(list((tmp_path / "out").iterdir())) == 4


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_ends_the_run_without_a_traceback(corpus_files, tmp_path, number):
    command = [*THUNDERTOK, "train", *corpus_files, "--output", tmp_path / "out", "--vocab-size", "300"]
    with subprocess.Popen(
        [*command, "--set", "prune_percent=1"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        next(line for line in process.stderr if "rounds" in line)
        process.send_signal(number)
        log = process.stderr.read()
    assert (process.returncode, log.splitlines()[-1]) == (130, "interrupted")
    assert "Traceback" not in log
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("command", [[], ["train"], ["encode"], ["show"], ["compare"]])
def test_help_loads_no_heavy_library(command):
    result = run_cli(*command, "--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.decode().splitlines()}
    assert result.stdout.startswith(b"usage: thundertok")
    assert "argparse" in imported
    assert not {"numba", "pyarrow", "ray"} & imported
