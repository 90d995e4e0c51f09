"""Serves three models through a real vLLM server, with its own tokenizer and with ours.

One has learned the chats of tests/export, one is that of healing.py, and one comes from `extend`. vLLM needs
an environment of its own, which has this project too; docs/transformers.md says how to make one. The exit
status is 1 if a check fails.
"""

import json
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import healing
import torch
from common import Bench, print_table
from transformers import AutoModelForCausalLM, AutoTokenizer

from tests.appending.published import WORKLOAD, save_published
from tests.export.chats import CHECKS, TOOL_CHECKS, asking, learn_chats, reasons_and_calls_a_tool
from tests.export.helpers import CORPUS, SPECIALS, general
from tests.export.servers import HOST, MODEL, Server, free_port, running
from tests.extending.helpers import save_original, small
from tests.lm.chats import TOOL, WITH_TOOLS
from tests.prose import save_texts
from thundertok import Tokenizer, train
from thundertok.baselines import load_tokenizer
from thundertok.lm.commands.extension import extend

PARSERS = ["--enable-auto-tool-choice", "--tool-call-parser", "hermes", "--reasoning-parser", "qwen3"]
PROMPT = "It was one of the most important parts of"
TEXT = "".join(CORPUS[:5]) + " 1234567 서울 🙂\n\n    x = 1"


def serving(python: Path, model: Path, mode: str, *flags: str) -> AbstractContextManager[Server]:
    port = free_port()
    command = [python, "-m", "vllm.entrypoints.openai.api_server", "--model", model, "--tokenizer-mode", mode]
    command += ["--served-model-name", MODEL, "--host", HOST, "--port", port, "--enforce-eager", *flags]
    command += [
        "--dtype",
        "float32",
        "--distributed-executor-backend",
        "uni",
        "--enable-tokenizer-info-endpoint",
    ]
    settings = {"VLLM_HOST_IP": HOST, "VLLM_NO_USAGE_STATS": "1", "VLLM_CPU_KVCACHE_SPACE": "1"}
    return running(Server(port), command, environment=os.environ | settings, patience=900)


def gives_our_ids(server: Server, model: Path) -> None:
    tokenizer, theirs = Tokenizer.load(model), AutoTokenizer.from_pretrained(model)
    assert server.post("/tokenize", prompt=TEXT)["tokens"] == [tokenizer.bos_id, *tokenizer.encode(TEXT)]
    chat = server.post("/tokenize", messages=asking(TEXT))["tokens"]
    assert TEXT in tokenizer.decode(chat) and chat.count(tokenizer.bos_id) == 1
    assert chat == tokenizer.encode(tokenizer.decode(chat), allowed_special="all")
    sent = server.post("/tokenize", messages=reasons_and_calls_a_tool(server), tools=[TOOL])["tokens"]
    trained = theirs.apply_chat_template(WITH_TOOLS[:3], [TOOL], add_generation_prompt=True)["input_ids"]
    assert sent == trained, tokenizer.decode(sent)


def completed(server: Server, prompt: Any = PROMPT, **options: Any) -> dict[str, Any]:
    return server.post("/v1/completions", **{"prompt": prompt, "temperature": 0, "max_tokens": 8} | options)


def text_of(server: Server, **options: Any) -> str:
    return completed(server, **options)["choices"][0]["text"]


def streamed(server: Server, **options: Any) -> list[dict[str, Any]]:
    asked = {"prompt": PROMPT, "temperature": 0, "max_tokens": 8, "stream": True} | options
    with server.open("/v1/completions", **asked) as lines:
        return [json.loads(line[5:])["choices"][0] for line in lines if line.startswith(b"data: {")]


def streams_the_same_text(server: Server, _: Path) -> None:
    events = streamed(server)
    assert "".join(event["text"] for event in events) == text_of(server), events
    assert [event["finish_reason"] for event in events] == [None] * (len(events) - 1) + ["length"], events


def stops_after_the_prompt_alone(server: Server, _: Path) -> None:
    """At every stretch of the text, and so also within and across the token that reaches past the prompt."""
    whole = text_of(server)
    for stop in {" of\0", "f" + whole[:2], *(whole[at : at + 6] for at in range(len(whole) - 6))}:
        expected = whole.partition(stop)[0]
        assert text_of(server, stop=stop) == expected, stop
        assert "".join(event["text"] for event in streamed(server, stop=stop)) == expected, stop


def counts_only_new_tokens(server: Server, _: Path) -> None:
    for count in (1, 2, 5):
        reply = completed(server, max_tokens=count, logprobs=2)
        [choice] = reply["choices"]
        assert reply["usage"]["completion_tokens"] == len(choice["logprobs"]["tokens"]) == count, reply
        assert "".join(choice["logprobs"]["tokens"]) == choice["text"] != "", reply
    assert text_of(server, echo=True) == PROMPT + text_of(server)


def samples_several_texts_for_several_prompts(server: Server, model: Path) -> None:
    prompts, options = (
        [PROMPT, "of", "import "],
        {"n": 3, "temperature": 1, "seed": 1, "return_token_ids": True},
    )
    choices, again = (completed(server, prompts, **options)["choices"] for _ in range(2))
    assert [choice["index"] for choice in choices] == list(range(9)) and choices == again
    assert len({choice["text"] for choice in choices[:3]}) > 1
    for choice in choices:
        written = Tokenizer.load(model).decode(choice["token_ids"], skip_special=True)
        assert written.endswith(choice["text"]), choice


def scores_a_prompt_and_takes_ids_as_they_are(server: Server, model: Path) -> None:
    ids = Tokenizer.load(model).encode(PROMPT)
    assert completed(server, ids, return_token_ids=True)["choices"][0]["prompt_token_ids"] == ids
    assert len(
        completed(server, echo=True, logprobs=1, max_tokens=0)["choices"][0]["logprobs"]["tokens"]
    ) == len(ids)


def outcome(check: Any, *arguments: Any) -> tuple[str, str]:
    try:
        check(*arguments)
    except Exception as error:
        return check.__name__.replace("_", " "), f"NO: {error!r}"
    return check.__name__.replace("_", " "), "yes"


def chat_outcomes(python: Path, model: Path, mode: str) -> dict[str, str]:
    with serving(python, model, mode) as server:
        in_use = server.get("/tokenizer_info")["tokenizer_class"]
        is_right = ("ThunderTokenizer" in in_use) == (mode == "thundertok")
        found = {"uses the tokenizer of its mode": "yes" if is_right else f"NO: {in_use}"}
        found.update(outcome(check, server) for check in CHECKS)
    with serving(python, model, mode, *PARSERS) as server:
        found.update(outcome(check, server) for check in TOOL_CHECKS)
        found.update([outcome(gives_our_ids, server, model)])
    return found


def healing_outcomes(python: Path, bench: Bench) -> dict[str, str]:
    model, prompts = healing.trained_model(bench), healing.prompts_of(bench)
    tokenizer, expected = Tokenizer.load(model), healing.greedy_texts(model, prompts)
    checks = (
        *(streams_the_same_text, stops_after_the_prompt_alone, counts_only_new_tokens),
        *(samples_several_texts_for_several_prompts, scores_a_prompt_and_takes_ids_as_they_are),
    )
    with serving(python, model, "thundertok") as server, ThreadPoolExecutor(8) as clients:
        found = dict(outcome(check, server, model) for check in checks)

        def timed(given: list[Any], count: int) -> tuple[list[Any], float]:
            started, options = time.perf_counter(), {"max_tokens": count, "ignore_eos": count > 8}
            replies = list(
                clients.map(lambda each: completed(server, each, return_token_ids=True, **options), given)
            )
            return [reply["choices"][0] for reply in replies], time.perf_counter() - started

        choices, _ = timed(prompts, healing.NEW_TOKENS)
        ratio = timed(prompts, 32)[1] / timed(tokenizer.encode_batch(prompts), 32)[1]
    spelled = (
        tokenizer.decode(each["prompt_token_ids"] + each["token_ids"], skip_special=True) for each in choices
    )
    continued = sum(
        whole == prompt + each["text"] for whole, prompt, each in zip(spelled, prompts, choices, strict=True)
    )
    equal = sum(choice["text"] == text for choice, text in zip(choices, expected, strict=True))
    row = [continued, equal, f"{ratio:.2f}"]
    header = ["Continued", "With our greedy text", "Time for 32 tokens ÷ that of their ids, unhealed"]
    print_table(f"Of {len(prompts)} prompts", header, [row])
    return found | {"continues every prompt": "yes" if continued == len(prompts) else "NO"}


def reads_the_new_tokens(server: Server, model: Path) -> None:
    ours = load_tokenizer(model)
    for text in [TEXT, *WORKLOAD[::20]]:
        assert server.post("/tokenize", prompt=text, add_special_tokens=False)["tokens"] == ours.encode(text)


def writes_what_transformers_writes(server: Server, model: Path) -> None:
    theirs, ours = AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32), load_tokenizer(model)
    for prompt in (PROMPT, "class Point:\n    def __init__(self, x, y):\n"):
        ids = ours.encode(prompt)
        expected = theirs.generate(torch.tensor([ids]), max_new_tokens=8, do_sample=False)[0, len(ids) :]
        [choice] = completed(server, prompt, return_token_ids=True)["choices"]
        assert (choice["prompt_token_ids"], choice["token_ids"]) == (ids, expected.tolist()), choice


def extended_model(folder: Path) -> Path:
    """A Qwen2, for which Transformers is the most eager to bring the old pattern back."""
    original = save_original("Qwen", save_published("Qwen", folder / "original"), hidden_size=128)
    extend(original, [str(save_texts(folder / "texts.jsonl", WORKLOAD))], small(), str(folder / "extended"))
    return folder / "extended"


def extended_outcomes(python: Path, model: Path) -> dict[str, str]:
    with serving(python, model, "auto") as server:
        checks = reads_the_new_tokens, writes_what_transformers_writes
        return dict(outcome(check, server, model) for check in checks)


def main() -> int:
    bench, modes = (
        Bench(__doc__, python="the interpreter of the environment that has vLLM"),
        ("auto", "thundertok"),
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        train(iter(CORPUS), general(**SPECIALS), output=folder / "tokenizer", workers=1)
        model = learn_chats(folder / "tokenizer", folder)
        columns = [chat_outcomes(bench.python, model, mode) for mode in modes]
        extended = extended_outcomes(bench.python, extended_model(folder))
    print_table("An extended model", ["", "auto"], extended.items())
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    print_table("Chats, by vLLM's tokenizer mode", ["", *modes], rows)
    healed = healing_outcomes(bench.python, bench)
    print_table("Healed completions", ["", "thundertok"], healed.items())
    return any(outcome != "yes" for column in (*columns, extended, healed) for outcome in column.values())


if __name__ == "__main__":
    sys.exit(main())
