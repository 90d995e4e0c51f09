import os
import re
import shlex
import shutil
import subprocess
import sys
from itertools import takewhile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.tools import ROOT
from thundertok import demo
from thundertok.cli.main import main, parse

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
RUNNABLE = ("training", "configuration", "comparing", "language-models", "chats", "experiments")
JOBS = {
    job.stem: re.search(r'(?:run|parse)_job\(\s*"(\w+)"', job.read_text())[1]
    for job in (ROOT / "jobs").glob("*.py")
    if job.stem != "launcher"
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-euo", "pipefail", "-c", script]
    return subprocess.check_output(command, cwd=folder, env=os.environ | {"PATH": path}, text=True)


@pytest.fixture(scope="module")
def after_demo(tmp_path_factory):
    """A folder in which the commands of `make demo` have run, and what they printed."""
    folder = tmp_path_factory.mktemp("demo")
    recipe = re.search(r"^demo:.*\n((?:\t.*\n)+)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1]
    return folder, shell(recipe.replace("$(BIN)/", ""), folder)


def test_the_demo_shows_a_sentence_with_multi_word_tokens(after_demo):
    shown = after_demo[1].splitlines()[-3]
    assert shown.replace("|", "") == demo.SENTENCE
    assert any(len(token.split()) > 1 for token in shown.split("|"))


def test_the_examples_of_using_a_tokenizer_run(after_demo, monkeypatch):
    monkeypatch.chdir(after_demo[0])
    examples = blocks("docs/tokenizer.md", "python")
    assert len(examples) > 5
    exec("\n".join(examples), {})
    assert shell(*blocks("docs/tokenizer.md", "sh"), after_demo[0]).startswith("one of the names\n")


def test_the_examples_for_transformers_run(after_demo, monkeypatch):
    monkeypatch.chdir(after_demo[0])
    examples = blocks("docs/transformers.md", "python")
    assert len(examples) > 3
    exec("\n".join(examples), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def commands(page):
    """The arguments of each `thundertok` command and job in the page's shell blocks, but for synopses."""
    script = "".join(blocks(page, "sh")).replace("\\\n", " ")
    for command in re.findall(r"(?:^thundertok|python jobs/\w+\.py) .*", script, re.MULTILINE):
        if "..." not in command:
            words = list(takewhile(lambda word: word not in "|<>", shlex.split(command, comments=True)))
            yield words[1:] if words[0] == "thundertok" else [JOBS[Path(words[1]).stem], *words[2:]]


@pytest.mark.parametrize("page", [page for page in PAGES if any(commands(page))], ids=lambda page: page.name)
def test_every_command_has_flags_that_exist(page):
    assert all(parse(arguments).run for arguments in commands(page))


def test_the_commands_of_the_manual_run_at_a_small_size(corpus_files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(corpus_files[0].parent, "corpus")
    for name, file in zip(("english", "code", "chinese"), corpus_files, strict=False):
        Path(name).mkdir()
        shutil.copy(file, name)
    Path("held-out.txt").write_text("The value of the expression is one of the names.\n")
    Path("instructions.jsonl").write_text('{"instruction": "Name one.", "output": "A class."}\n' * 20)
    Path("data").mkdir()
    for name, file in (("train-0", corpus_files[0]), ("valid", corpus_files[1])):
        pq.write_table(pa.table({"text": file.read_text("utf-8").splitlines()}), f"data/{name}.parquet")
    size, steps = ["--vocab-size", "1000"], ["--set", "steps=2", "--set", "validation_sequences=2"]
    smaller = {
        "train": size,
        "baseline": size,
        "pretrain": steps,
        "finetune": steps,
        "experiment": ["--dry-run"],
    }
    ran = set()
    for page in ("README.md", *(f"docs/{name}.md" for name in RUNNABLE)):
        for arguments in commands(page):
            arguments = [word for word in arguments if word != "openai-community/gpt2"]
            if not re.search("://|Qwen|SmolLM", " ".join(arguments)):
                flags = smaller.get(arguments[0], [])
                flags = ["--vocab-size", "1100"] if "--base" in arguments else flags
                assert main([*arguments, *flags]) == 0, (page, arguments)
                ran.add(arguments[0])
    exec("\n".join(blocks("docs/healing.md", "python")), {})
    assert ran >= {*smaller, "show", "compare", "tokenize", "generate"}
    assert Path("report.html").exists()
