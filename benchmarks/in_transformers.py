"""`ThunderTokenizer` beside `AutoTokenizer`, on the same folder and the held-out text of the mix.

Both may use every core. They take turns on a fifth of the text at a time, so neither meets a text twice in
one kind of call. The exit status is 1 if any of their results differ.
"""

import statistics
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from common import PARTS, Bench, print_table, texts_of
from mix import tokenizer_of
from transformers import AutoTokenizer

from thundertok.integrations.transformers import ThunderTokenizer
from thundertok.tokenizer.chat_templates import CHATML

TURNS = 5
PADDED = {"padding": True, "truncation": True, "max_length": 2048, "return_tensors": "pt"}


def chat(text: str) -> list[dict[str, str]]:
    return [{"role": "user", "content": text}]


def in_batches(texts: Sequence[str], size: int) -> list[Sequence[str]]:
    return [texts[start : start + size] for start in range(0, len(texts), size)]


CALLS: dict[str, Callable[[Any, list[str]], list[Any]]] = {
    "A document a call": lambda tokenizer, texts: list(map(tokenizer, texts)),
    "A document a call, as a chat": lambda tokenizer, texts: [
        tokenizer.apply_chat_template(chat(text), chat_template=CHATML) for text in texts
    ],
    "Prompts of 100,000 characters, one a call": lambda tokenizer, texts: [
        tokenizer(prompt) for prompt in in_batches("".join(texts), 100_000)
    ],
    "A batch, as in `datasets.map`": lambda tokenizer, texts: list(map(tokenizer, in_batches(texts, 1000))),
    "Batches of 32 as padded tensors": lambda tokenizer, texts: [
        tokenizer(batch, **PADDED) for batch in in_batches(texts, 32)
    ],
    "A batch with offsets": lambda tokenizer, texts: [tokenizer(texts, return_offsets_mapping=True)],
    "100 characters a call": lambda tokenizer, texts: [tokenizer(text[:100]) for text in texts],
}


def as_lists(results: list[Any]) -> list[dict[str, Any]]:
    return [
        {name: value.tolist() if torch.is_tensor(value) else value for name, value in result.items()}
        for result in results
    ]


def main() -> int:
    bench, rows, differing = Bench(__doc__), [], []
    folder = tokenizer_of(bench, "Default")
    kinds = (ThunderTokenizer, AutoTokenizer)
    both = [kind.from_pretrained(folder, pad_token="<|endoftext|>") for kind in kinds]
    texts, warm_up = (
        texts_of(*map(bench.validation_file, PARTS)),
        texts_of(bench.training_files("en")[0])[:64],
    )
    for name, call in CALLS.items():
        for tokenizer in both:
            call(tokenizer, warm_up)
        turns = []
        for turn in range(TURNS):
            seconds, results = [], []
            for tokenizer in both:
                started = time.perf_counter()
                result = call(tokenizer, texts[turn::TURNS])
                seconds.append(time.perf_counter() - started)
                results.append(as_lists(result))
                del result
            turns.append(seconds)
            differing += [name] * (results[0] != results[1])
        ratios = [theirs / ours for ours, theirs in turns]
        spread = f"{statistics.median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})"
        rows.append([name, *(f"{sum(spent):.2f}" for spent in zip(*turns, strict=True)), spread])
    size = sum(len(text.encode()) for text in texts) / 1e6
    header = ["", "Ours, s", "`AutoTokenizer`, s", "Times as fast"]
    print_table(f"{len(texts):,} documents, {size:.1f} MB", header, rows)
    if differing:
        print(f"The results differ in: {sorted(set(differing))}")
    return bool(differing)


if __name__ == "__main__":
    sys.exit(main())
