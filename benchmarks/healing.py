"""What token healing gains, and whether Transformers and llama.cpp heal as `thundertok generate` does.

It first trains a model on English and code, unless the work folder has it. in_vllm.py takes the same model.
"""

import random
import re
import statistics
from functools import partial
from pathlib import Path

import torch
from common import THUNDERTOK, Bench, measure, print_table, texts_of
from transformers import AutoTokenizer

from tests.export.servers import llama_cpp
from thundertok import Tokenizer
from thundertok.evaluation.model import EvaluatedModel
from thundertok.export import export
from thundertok.integrations.llama_cpp import completion_request
from thundertok.integrations.transformers import generate
from thundertok.lm.commands.generation import Sampling, TextGenerator
from thundertok.tokenizer.boundary import covers

KINDS = {"Prose": "en", "Code": "code"}
NEW_TOKENS, PROMPT_CHARACTERS = 8, 200
MODEL = {
    "hidden_size": 192,
    "intermediate_size": 512,
    "layers": 4,
    "heads": 6,
    "window_bytes": "null",
    "sequence_length": 128,
    "batch_size": 32,
    "micro_batch_size": 32,
    "steps": 1500,
    "word_credit": "false",  # As the results were measured.
    "precision": "bf16" if "avx512_bf16" in Path("/proc/cpuinfo").read_text() else "fp32",
}


def trained_model(bench: Bench) -> Path:
    folder, corpus = bench.work / "healing", [bench.training_files(part)[0] for part in KINDS.values()]
    if not (folder / "model/config.json").exists():
        measure([*THUNDERTOK, "train", *corpus, "--vocab-size", 16_000, "--output", folder / "tokenizer"])
        measure([*THUNDERTOK, "tokenize", folder / "tokenizer", *corpus, "--output", folder / "tokens"])
        keys = [word for key, value in MODEL.items() for word in ("--set", f"{key}={value}")]
        pretrain = ["pretrain", folder / "tokens", "--config", "llama-small", *keys]
        print(measure([*THUNDERTOK, *pretrain, "--output", folder / "model"]).output[-400:])
    return folder / "model"


def cuts(bench: Bench, part: str, count: int, at: str = r"(?s).", seed: int = 0) -> list[tuple[str, str]]:
    """Prompts of the validation text that end where `at` matches, and the word or symbol after each."""
    rng, texts, found = random.Random(seed), texts_of(bench.validation_file(part)), []
    for text in rng.choices(texts, list(map(len, texts)), k=count):
        if ends := [match.start() for match in re.finditer(at, text[:20_000]) if match.start() > 20]:
            end = rng.choice(ends)
            following = re.match(r"\s*(\w+|.?)", text[end : end + 99])[0]
            found.append((text[max(0, end - PROMPT_CHARACTERS) : end], following))
    return found


def prompts_of(bench: Bench) -> list[str]:
    return [prompt for part in KINDS.values() for prompt, _ in cuts(bench, part, 110)[:100]]


def greedy_texts(model: Path, prompts: list[str]) -> list[str]:
    writer = TextGenerator(str(model))
    return ["".join(writer.complete(prompt, Sampling(NEW_TOKENS))) for prompt in prompts]


def log_p_of_word(evaluated: EvaluatedModel, ids: list[int], pending: bytes, word: str) -> float:
    """That sampling from `ids` spells `pending` and then starts with `word`, over the ways of `covers`."""
    tokenizer, terms = evaluated.tokenizer, []
    for before, endings in covers(tokenizer, evaluated.byte_lengths, pending.decode() + word):
        inputs = torch.tensor([(ids + before)[-evaluated.window :]])
        logits = evaluated.model(inputs, logits_to_keep=len(before) + 1).logits[0]
        left, term = pending, torch.zeros(())
        for chosen, row in zip([*([id_] for id_ in before), list(endings)], logits, strict=True):
            if left:
                allowed, biases, _ = tokenizer.usual_continuations(left)
                healed = torch.full_like(row, -torch.inf)
                healed[allowed] = row[allowed] + torch.tensor(biases)
                row, left = healed, left[len(tokenizer.spellings[chosen[0]]) :]
            term += row.log_softmax(0)[chosen].logsumexp(0)
        terms.append(term)
    return float(torch.stack(terms).logsumexp(0))


@torch.no_grad()
def gains(bench: Bench, model: Path) -> None:
    """The exact figure is the model's own, given that a text starts with the prompt."""
    evaluated, rows = EvaluatedModel(str(model), False), []
    tokenizer, log_p = evaluated.tokenizer, partial(log_p_of_word, evaluated)
    for kind, part in KINDS.items():
        for place, at in (("any character", r"(?s)."), ("the end of a word", r"(?<=\w) \w")):
            found = []
            for prompt, word in cuts(bench, part, 400, at, seed=1):
                ids, pending = tokenizer.split_prompt(prompt)
                ids, rest = ids or [evaluated.start_id], pending.decode()
                exact = log_p(ids, b"", rest + word) - (log_p(ids, b"", rest) if rest else 0)
                found.append((log_p(tokenizer.encode(prompt), b"", word), log_p(ids, pending, word), exact))
            changes = [healed - plain for plain, healed, _ in found]
            margin = 1.96 * statistics.stdev(changes) / len(changes) ** 0.5
            means = (f"{statistics.fmean(column):.2f}" for column in zip(*found, strict=True))
            rows.append(
                [f"{kind}, cut at {place}", *means, f"{statistics.fmean(changes):+.2f} ± {margin:.2f}"]
            )
    header = ["", "Plain", "Healed", "Exact", "Gain, with its 95% interval"]
    print_table("The log-probability of the true next word, in nats", header, rows)


def agreement(bench: Bench, model: Path) -> None:
    prompts, tokenizer, gguf = prompts_of(bench), Tokenizer.load(model), bench.work / "healing/model.gguf"
    expected, loaded = greedy_texts(model, prompts), TextGenerator(str(model)).model
    theirs = generate(loaded, AutoTokenizer.from_pretrained(model), prompts, max_new_tokens=NEW_TOKENS)
    export(model, "gguf", gguf, precision="f32")
    continued = equal = 0
    with llama_cpp(gguf) as server:
        for prompt, text in zip(prompts, expected, strict=True):
            request = completion_request(tokenizer, prompt, n_predict=NEW_TOKENS, temperature=0)
            content = server.post("/completion", **request.body)["content"]
            given = server.post("/detokenize", tokens=request.body["prompt"])["content"]
            continued += (given.removeprefix("<|endoftext|>") + content).startswith(prompt)
            equal += request.continuation(content).startswith(text)
    rows = [["Transformers", "", sum(map(str.__eq__, theirs, expected))], ["llama.cpp", continued, equal]]
    print_table(f"Of {len(prompts)} prompts", ["", "Continued", "With our greedy text"], rows)


if __name__ == "__main__":
    folder = trained_model(bench := Bench(__doc__))
    agreement(bench, folder)
    gains(bench, folder)
