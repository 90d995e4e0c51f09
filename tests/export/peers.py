"""The real programs that read our exports. `make test` installs them into .venv-peers."""

import importlib
import json
import os
import shutil
import subprocess
import sys
import urllib.request
import warnings
from contextlib import contextmanager
from itertools import groupby

import pytest

from tests.tools import ROOT

PEERS = ROOT / ".venv-peers"
_SERVER = """if True:
    import sys, xllamacpp
    params = xllamacpp.CommonParams()
    params.model.path, params.hostnames, params.port = sys.argv[1], ["127.0.0.1"], 0
    params.n_ctx, params.n_parallel, params.n_threads_http = 256, 1, 2
    params.cpuparams.n_threads = params.cpuparams_batch.n_threads = 1
    params.warmup = params.fit_params = False
    params.offline = True
    # By default keys and values are rounded to 16 bits, which would hide a small fault in the weights.
    params.cache_type_k = params.cache_type_v = xllamacpp.ggml_type.GGML_TYPE_F32
    params.flash_attn_type = xllamacpp.llama_flash_attn_type.LLAMA_FLASH_ATTN_TYPE_DISABLED
    server = xllamacpp.Server(params)
    print(server.listening_address, flush=True)
    sys.stdin.read()
"""
_JAVASCRIPT = """
    const { readFileSync } = require("node:fs");
    const { Tokenizer } = require("@huggingface/tokenizers");
    const read = (file) => JSON.parse(readFileSync(file, "utf8"));
    const stem = `${process.argv[1]}/tokenizer`;
    const tokenizer = new Tokenizer(read(`${stem}.json`), read(`${stem}_config.json`));
    const ids = read(0).map((text) => tokenizer.encode(text).ids);
    console.log(JSON.stringify([ids, ids.map((row) => (row.length ? tokenizer.decode(row) : ""))]));
"""


def _need(path):
    if not (PEERS / path).exists():
        pytest.skip(f"{path} is not in .venv-peers; `make test` installs it")


def peer(module):
    _need(f"python/{module.partition('.')[0]}")
    if str(PEERS / "python") not in sys.path:
        sys.path.append(str(PEERS / "python"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They miss their GPU libraries.
        return importlib.import_module(module)


def in_javascript(folder, texts):
    """The ids that npm's @huggingface/tokenizers gives, and what it decodes them to."""
    _need("node_modules/@huggingface/tokenizers")
    if not shutil.which("node"):
        pytest.skip("node is not installed")
    command = ["node", "--eval", _JAVASCRIPT, str(folder)]
    return json.loads(subprocess.check_output(command, input=json.dumps(texts).encode(), cwd=PEERS))


class LlamaCpp:
    def __init__(self, address):
        assert address.startswith("http://127.0.0.1:"), f"llama.cpp did not start: {address!r}"
        self._address = address
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def open(self, path, **body):
        headers = {"Content-Type": "application/json"}
        request = urllib.request.Request(self._address + path, json.dumps(body).encode(), headers)
        return self._opener.open(request, timeout=120)

    def post(self, path, **body):
        with self.open(path, **body) as response:
            return json.load(response)

    def encode(self, text, parse_special=False):
        """In our numbering."""
        ids = self.post("/tokenize", content=text, add_special=True, parse_special=parse_special)["tokens"]
        return swapped(ids)

    def encode_many(self, texts, separator):
        """Many texts a request, set apart by a special token that none of them spells."""
        [separator_id], rows = self.encode(separator, parse_special=True), []
        for first in range(0, len(texts), 100):
            ids = self.encode(separator.join(texts[first : first + 100]), parse_special=True)
            rows += [list(row) for is_text, row in groupby(ids, separator_id.__ne__) if is_text]
        assert len(rows) == len(texts)
        return rows


def swapped(ids):
    return [{0: 256, 256: 0}.get(id_, id_) for id_ in ids]


@contextmanager
def llama_cpp(file):
    """llama.cpp's own HTTP server, on loopback."""
    _need("python/xllamacpp")
    environment = os.environ | {"PYTHONPATH": str(PEERS / "python")}
    command = [sys.executable, "-c", _SERVER, str(file)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
        try:
            yield LlamaCpp(process.stdout.readline().strip())
        finally:
            process.kill()
