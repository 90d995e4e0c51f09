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
    "finetune": STEPS,
}


def write_data(corpus_files):
    for name, file in zip(("english", "code", "chinese"), corpus_files, strict=True):
        for split in ("train", "valid"):
            Path(split, name).mkdir(parents=True)
        shutil.copy(file, Path("train", name))
        Path("valid", name, "held-out.txt").write_text(f"The value of {name} is one of the names.\n")
    turns = [{"role": "user", "content": "Name one."}, {"role": "assistant", "content": "A class."}]
    Path("chats.jsonl").write_text(f"{json.dumps({'messages': turns})}\n" * 20)


def test_the_walkthrough_leads_from_a_corpus_to_a_served_model(corpus_files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_data(corpus_files)
    for arguments in commands(PAGE):
        assert main([*arguments, *SMALLER.get(arguments[0], [])]) == 0, arguments

    serve, curl = map(shlex.split, blocks(PAGE, "sh")[-2:])
    path = curl[1].removeprefix(f"http://127.0.0.1:{serve[serve.index('--port') + 1]}")
    request = json.loads(curl[curl.index("-d") + 1])
    # Two steps teach a model nothing, so a grammar keeps its answer to valid text.
    with llama_cpp(serve[serve.index("--model") + 1]) as server:
        [choice] = server.post(path, **request, grammar='root ::= "A class."', temperature=0)["choices"]
    assert choice["message"] == {"role": "assistant", "content": "A class."}
