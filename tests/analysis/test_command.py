import json

import pytest

from thundertok.cli.main import main


def run(*arguments):
    return main(["compare", *map(str, arguments)])


def test_table_and_json_hold_the_same_figures(trained, corpus, tmp_path, capsys):
    assert (
        run(*trained, "--text", corpus, "--json", tmp_path / "new/out.json", "--report", tmp_path / "a.html")
        == 0
    )
    printed = capsys.readouterr().out
    record = json.loads((tmp_path / "new/out.json").read_text())
    assert (record["format"], record["reference"]) == (1, "bpe-300")
    for name, measures in record["corpora"][0]["total"]["measures"].items():
        line = next(line for line in printed.splitlines() if line.startswith(name))
        assert line.split()[1:3] == [f"{measures['tokens']:,}", f"{measures['fertility']:.3f}"]
    assert (tmp_path / "a.html").read_text().lstrip().startswith("<!doctype html>")


def test_names_from_the_corpus_stay_text_in_the_terminal(trained, write_corpus, capsys):
    corpus = write_corpus({"text": "字" * 9, "source": name} for name in ["[bold]x[/]", "\x1b[31m:smile:"])
    assert run(trained[0], "--text", corpus) == 0
    printed = capsys.readouterr().out
    assert "\x1b" not in printed
    assert "does not apply to <U+001B>[31m:smile:, [bold]x[/]:" in printed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--json", "."], "that is a folder"),
        (["--report", "file/a.html"], "cannot write"),
        (["--json", "same", "--report", "./same"], "the same file"),
    ],
)
def test_outputs_are_checked_before_any_work(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert run("absent", "--text", "absent.txt", *flags) == 1
    assert message in capsys.readouterr().err


def test_a_bad_record_leaves_old_output_or_is_counted(trained, tmp_path, capsys):
    (tmp_path / "corpus.jsonl").write_text('{"text": "fine"}\n{broken\n')
    (tmp_path / "out.json").write_text("old")
    command = [trained[0], "--text", tmp_path / "corpus.jsonl", "--json", tmp_path / "out.json"]
    assert run(*command) == 1
    assert (tmp_path / "out.json").read_text() == "old"
    assert run(*command, "--on-error", "skip", "--by", "language") == 0
    printed = capsys.readouterr()
    assert "Bad records skipped: 1." in printed.out
    assert "--by 'language': the column is absent" in printed.err
