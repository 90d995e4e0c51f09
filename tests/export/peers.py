"""The real programs that read our exports. `make test` installs them into .venv-peers."""

import importlib
import json
import shutil
import subprocess
import sys
import warnings

import pytest

from tests.tools import ROOT

PEERS = ROOT / ".venv-peers"
_JAVASCRIPT = """
    const { readFileSync } = require("node:fs");
    const { Tokenizer } = require("@huggingface/tokenizers");
    const read = (file) => JSON.parse(readFileSync(file, "utf8"));
    const stem = `${process.argv[1]}/tokenizer`;
    const tokenizer = new Tokenizer(read(`${stem}.json`), read(`${stem}_config.json`));
    const ids = read(0).map((text) => tokenizer.encode(text).ids);
    console.log(JSON.stringify([ids, ids.map((row) => (row.length ? tokenizer.decode(row) : ""))]));
"""


def installed(path):
    if not (PEERS / path).exists():
        pytest.skip(f"{path} is not in .venv-peers; `make test` installs it")
    return PEERS / path


def peer(module):
    installed(f"python/{module.partition('.')[0]}")
    if str(PEERS / "python") not in sys.path:
        sys.path.append(str(PEERS / "python"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They miss their GPU libraries.
        return importlib.import_module(module)


def in_javascript(folder, texts):
    """The ids that npm's @huggingface/tokenizers gives, and what it decodes them to."""
    installed("node_modules/@huggingface/tokenizers")
    if not shutil.which("node"):
        pytest.skip("node is not installed")
    command = ["node", "--eval", _JAVASCRIPT, str(folder)]
    return json.loads(subprocess.check_output(command, input=json.dumps(texts).encode(), cwd=PEERS))
