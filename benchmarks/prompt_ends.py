"""How often lm-eval's split of a request would score another text than it was given.

lm-eval encodes a context with its answer, and takes as the answer's ids those after as many as the context
has alone. That is wrong where a token spans the two. The requests are worded as in its task files.
"""

import json
import re
from collections.abc import Callable
from typing import Any

from common import Bench, print_table
from mix import tokenizer_of

from thundertok import Tokenizer

Row = dict[str, Any]
Request = tuple[str, list[str]]  # A context and its answers.


def arc(row: Row) -> Request:
    return f"Question: {row['question']}\nAnswer:", row["choices"]["text"]


def piqa(row: Row) -> Request:
    return f"Question: {row['goal']}\nAnswer:", [row["sol1"], row["sol2"]]


def by_letter(row: Row) -> Request:
    letters, texts = row["choices"]["label"], row["choices"]["text"]
    choices = "".join(f"{letter}. {text}\n" for letter, text in zip(letters, texts, strict=True))
    return f"Question: {row['question'].strip()}\n{choices}Answer:", letters


def hellaswag(row: Row) -> Request:
    def cleaned(text: str) -> str:
        return re.sub(r"\[.*?\]", "", text.strip().replace(" [title]", ". ")).replace("  ", " ")

    context = f"{row['activity_label']}: {row['ctx_a']} {row['ctx_b'].capitalize()}"
    return cleaned(context), list(map(cleaned, row["endings"]))


TASKS: dict[str, tuple[str, Callable[[Row], Request]]] = {
    "ARC": ("arc_challenge/test", arc),
    "PIQA": ("piqa/validation", piqa),
    "CommonsenseQA, by letter": ("commonsense_qa/validation", by_letter),
    "HellaSwag": ("hellaswag/validation", hellaswag),
}


def is_changed(tokenizer: Tokenizer, context: str, answer: str) -> bool:
    whole, start = f"{context} {answer}", tokenizer.encode(context.rstrip())
    return tokenizer.decode(start + tokenizer.encode(whole)[len(start) :]) != whole


if __name__ == "__main__":
    bench, rows = Bench(__doc__), []
    folders = {"Default, on the mix": tokenizer_of(bench, "Default")}
    folders |= {name: bench.tokenizer("en", name) for name in ("default", "paper", "compact")}
    tokenizers = list(map(Tokenizer.load, folders.values()))
    for task, (file, request_of) in TASKS.items():
        lines = (bench.data / f"benchmarks/{file}.jsonl").read_bytes().splitlines()
        requests = map(request_of, map(json.loads, lines))
        pairs = [(context, answer) for context, answers in requests for answer in answers]
        changed = (sum(is_changed(tokenizer, *pair) for pair in pairs) for tokenizer in tokenizers)
        rows.append([task, f"{len(pairs):,}", *(f"{count / len(pairs):.2%}" for count in changed)])
    print_table("Requests whose text changes", ["Task", "Requests", *folders], rows)
