"""Byte-level BPE on much text, by `fastokens`, which is many times as fast as `tokenizers`.

It gets only what the two are known to encode alike. Other tokenizers and texts stay with `tokenizers`.
"""

import json
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from thundertok.errors import require

# What the regex engines of the two read differently, or may: scripts and other classes beyond the general
# categories, anchors, sets within sets, and a sign after a counted repeat.
_UNSURE_SYNTAX = re.compile(
    r"\\p\{(?!(?:L[ultmo]?|[MNPS])\})|\\[^psSrnt\W]|(?<![\[\\])[$^]|&&|\[:|[\d,]\}[+?]"
)
_UNSURE_OF_MODEL = ("unk_token", "byte_fallback", "continuing_subword_prefix", "end_of_word_suffix")


def bulk_spec(spec: dict[str, Any]) -> str | None:
    """What `fastokens` gets of a tokenizer.json as `tokenizers` writes it, or None if it gets nothing."""
    model, first = spec["model"], spec.get("pre_tokenizer") or {}
    *cuts, last = first.get("pretokenizers") or [first]
    is_plain = (
        model["type"] == "BPE"
        and not any(map(model.get, _UNSURE_OF_MODEL))
        and spec.get("normalizer") in (None, {"type": "NFC"})
        and last.get("type") == "ByteLevel"
        and last.get("add_prefix_space") is False
        and all(map(_is_plain_cut, cuts))
    )
    rest: dict[str, Any] = {"added_tokens": []} | dict.fromkeys(
        ("normalizer", "post_processor", "truncation", "padding")
    )
    return json.dumps(spec | rest) if is_plain else None


def _is_plain_cut(step: dict[str, Any]) -> bool:
    if step["type"] != "Split":
        return step["type"] == "Digits"
    pattern = step["pattern"].get("Regex")
    return (
        bool(pattern)
        and step["behavior"] == "Isolated"
        and not (step["invert"] or _UNSURE_SYNTAX.search(pattern))
    )


class BulkEncoder:
    def __init__(self, library: Any, added: Sequence[str], normalizes: bool) -> None:
        self._library, self._normalizes = library, normalizes
        self._added = re.compile("|".join(map(re.escape, added))) if added else None

    @classmethod
    def of(cls, spec: str, added: Sequence[str], normalizes: bool) -> "BulkEncoder | None":
        """`added` are the tokens that are matched before the cuts. None if `fastokens` refuses the file."""
        fastokens = require("fastokens", "compare", "Encoding much text with BPE")
        try:
            return cls(fastokens.Tokenizer.from_json_str(spec), added, normalizes)
        except ValueError:
            return None

    def encode(
        self, texts: Sequence[str], slowly: Callable[[str], list[int]], threads: int
    ) -> list[np.ndarray]:
        """The ids of each. With more threads than one, `fastokens` takes every core."""
        plain = [index for index, text in enumerate(texts) if self._is_plain(text)]
        rows: dict[int, np.ndarray] = {}
        for batch in [plain] if threads > 1 else ([index] for index in plain):
            try:
                ids, offsets = self._library.encode_batch_flat([texts[index] for index in batch])
            except ValueError:  # Not valid Unicode, or beyond the limits of its regex engine.
                continue
            parts = np.split(np.frombuffer(ids, "<u4"), np.frombuffer(offsets, "<i8")[1:-1])
            rows.update(zip(batch, parts, strict=False))
        return [
            rows[at] if at in rows else np.array(slowly(text), np.uint32) for at, text in enumerate(texts)
        ]

    def _is_plain(self, text: str) -> bool:
        if self._added and self._added.search(text):
            return False
        return not self._normalizes or unicodedata.is_normalized("NFC", text)
