"""Serves the chats of tests/export through a real vLLM server, with its own tokenizer and with ours.

vLLM needs an environment of its own, which has this project too; docs/transformers.md says how to make one.
The exit status is 1 if a check fails.
"""

import argparse
import os
import re
import sys
import tempfile
from pathlib import Path

from common import ROOT, print_table

sys.path.append(str(ROOT))  # The tests have the chats, and know how to wait for a server.

from tests.export.chats import CHECKS, asking, learn_chats
from tests.export.helpers import CORPUS, SPECIALS, general
from tests.export.servers import HOST, MODEL, Server, free_port, running
from thundertok import Tokenizer, train

TEXT = "".join(CORPUS[:5]) + " 1234567 서울 🙂\n\n    x = 1"


def gives_our_ids(server: Server, tokenizer: Tokenizer) -> None:
    assert server.post("/tokenize", prompt=TEXT)["tokens"] == tokenizer.encode(TEXT)
    chat = server.post("/tokenize", messages=asking(TEXT))["tokens"]
    assert TEXT in tokenizer.decode(chat)
    assert chat == tokenizer.encode(tokenizer.decode(chat), allowed_special="all")


def continues_a_split_prompt(server: Server, tokenizer: Tokenizer) -> None:
    """The request is that of docs/transformers.md."""
    ids, pending = tokenizer.split_prompt("It returns the value of")
    constraint = {"regex": re.escape(pending.decode()) + r"[\s\S]*"}
    reply = server.post("/v1/completions", prompt=ids, max_tokens=20, structured_outputs=constraint)
    assert pending and reply["choices"][0]["text"].startswith(pending.decode()), reply


def outcomes(python: Path, model: Path, mode: str) -> dict[str, str]:
    port, tokenizer, found = free_port(), Tokenizer.load(model), {}
    command = [python, "-m", "vllm.entrypoints.openai.api_server", "--model", model, "--tokenizer-mode", mode]
    command += ["--served-model-name", MODEL, "--host", HOST, "--port", port, "--enforce-eager"]
    command += [
        "--dtype",
        "float32",
        "--distributed-executor-backend",
        "uni",
        "--enable-tokenizer-info-endpoint",
    ]
    settings = {"VLLM_HOST_IP": HOST, "VLLM_NO_USAGE_STATS": "1", "VLLM_CPU_KVCACHE_SPACE": "1"}
    with running(Server(port), command, environment=os.environ | settings, patience=900) as server:
        in_use = server.get("/tokenizer_info")["tokenizer_class"]
        is_right = ("ThunderTokenizer" in in_use) == (mode == "thundertok")
        found["uses_the_tokenizer_of_its_mode"] = "yes" if is_right else f"NO: {in_use}"
        for check in (*CHECKS, gives_our_ids, continues_a_split_prompt):
            try:
                check(server) if check in CHECKS else check(server, tokenizer)
                found[check.__name__] = "yes"
            except Exception as error:
                found[check.__name__] = f"NO: {error!r}"
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", type=Path, help="the interpreter of the environment that has vLLM")
    python, modes = parser.parse_args().python, ("auto", "thundertok")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        train(iter(CORPUS), general(**SPECIALS), output=folder / "tokenizer", workers=1)
        # Its attention kernels take no head under 32 wide.
        model = learn_chats(folder / "tokenizer", folder, head_dim=32, max_position_embeddings=1024)
        columns = [outcomes(python, model, mode) for mode in modes]
    rows = [[name.replace("_", " "), *(column[name] for column in columns)] for name in columns[0]]
    print_table("vLLM, by its tokenizer mode", ["", *modes], rows)
    return any(outcome != "yes" for column in columns for outcome in column.values())


if __name__ == "__main__":
    sys.exit(main())
