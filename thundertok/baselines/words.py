"""How the baselines cut text into words, and the pieces of tokenizer.json that they share."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from thundertok.baselines.morphemes import passages
from thundertok.tokenizer.pretokenizer import DIGIT_PATTERNS, Digits, split_step

# Starts one pass over the training text. SuperBPE needs two.
Texts = Callable[[], Iterable[pa.LargeStringArray]]
# The contents of a tokenizer.json.
Spec = dict[str, Any]

_LEAD = r"[^\r\n\p{L}\p{N}]?"
_UPPER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]"
_LOWER = r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
_CONTRACTION = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)?"
BYTE_LEVEL = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": False, "use_regex": False}


def word_pattern(digits: Digits) -> str:
    """The word boundaries of GPT-4o, with numbers cut by the rule."""
    return "|".join(
        [
            f"{_LEAD}{_UPPER}*{_LOWER}+{_CONTRACTION}",
            f"{_LEAD}{_UPPER}+{_LOWER}*{_CONTRACTION}",
            DIGIT_PATTERNS[digits],
            r" ?[^\s\p{L}\p{N}]+[\r\n/]*",
            r"\s*[\r\n]+",
            r"\s+(?!\S)",
            r"\s+",
        ]
    )


def split_words(digits: Digits) -> dict[str, Any]:
    return split_step(word_pattern(digits))


def training_passages(texts: Texts) -> Iterator[str]:
    for batch in texts():
        for text in batch.to_pylist():
            yield from passages(text)


def make_spec(model: dict[str, Any], steps: Iterable[dict[str, Any]], decoder: dict[str, Any]) -> Spec:
    return {
        "version": "1.0",
        "truncation": None,
        "padding": None,
        "added_tokens": [],
        "normalizer": None,
        "pre_tokenizer": {"type": "Sequence", "pretokenizers": list(steps)},
        "post_processor": None,
        "decoder": decoder,
        "model": model,
    }
