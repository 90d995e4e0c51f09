import doctest
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.tools import ROOT
from thundertok import demo

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


@pytest.mark.parametrize(
    "module", ["sizes", "tokenizer.pretokenizer", "tokenizer.spelling", "training.config"]
)
def test_docstring_examples_hold(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"thundertok.{module}"))
    assert attempted
    assert not failed
