import json
import shlex
import shutil
from pathlib import Path

from tests.export.servers import llama_cpp
from tests.test_docs import blocks, commands
from thundertok.cli.main import main

PAGE = "docs/walkthrough.md"
SIZE, ONE_WORKER = ["--vocab-size", "2000"], ["--workers", "1"]
STEPS = ["--set", "steps=2", "--set", "validation_sequences=2", *ONE_WORKER]
SMALLER = {
    "train": [*SIZE, *ONE_WORKER],
    "baseline": SIZE,
    "tokenize": ONE_WORKER,
    "pretrain": STEPS,
    "finetune": [
        word for key in ("steps=70", "batch_size=3", "learning_rate=3e-3") for word in ("--set", key)
    ],
}


def write_data(corpus_files):
    for name, file in zip(("english", "code", "chinese"), corpus_files, strict=True):
        for split in ("train", "valid"):
            Path(split, name).mkdir(parents=True)
        shutil.copy(file, Path("train", name))
        Path("valid", name, "held-out.txt").write_text(f"The value of {name} is one of the names.\n")
    exec(*blocks(PAGE, "python"), {})


def test_the_walkthrough_leads_from_a_corpus_to_a_tool_call(corpus_files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_data(corpus_files)
    for arguments in commands(PAGE):
        assert main([*arguments, *SMALLER.get(arguments[0], [])]) == 0, arguments

    serve, curl = map(shlex.split, blocks(PAGE, "sh")[-2:])
    path = curl[1].removeprefix(f"http://127.0.0.1:{serve[serve.index('--port') + 1]}")
    request = json.loads(curl[curl.index("-d") + 1])
    with llama_cpp(serve[serve.index("--model") + 1]) as server:
        [choice] = server.post(path, **request)["choices"]
    [call] = choice["message"]["tool_calls"]
    assert call["function"]["name"] == "shelf"
    # So short a training teaches the form of a call, and not which item to name.
    assert json.loads(call["function"]["arguments"])["item"] in ("rice", "tea", "salt")
    assert choice["message"]["reasoning_content"].strip() == "I should look it up."
