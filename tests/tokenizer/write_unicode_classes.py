"""Rewrites unicode_classes.json from the regex engine of the installed `tokenizers`."""

import json
from itertools import groupby
from pathlib import Path

from tokenizers import Regex, pre_tokenizers

CLASSES = {"letter": r"\p{L}\p{M}", "digit": r"\p{N}", "whitespace": r"\s"}


def ranges_of(members):
    everything = "".join(chr(code) for code in range(0x110000) if not 0xD800 <= code < 0xE000)
    split = pre_tokenizers.Split(Regex(f"[^{members}]+"), "removed")
    codes = [ord(character) for piece, _ in split.pre_tokenize_str(everything) for character in piece]
    runs = ([code for _, code in run] for _, run in groupby(enumerate(codes), lambda pair: pair[1] - pair[0]))
    return [[run[0], run[-1]] for run in runs]


if __name__ == "__main__":
    target = Path(__file__).parents[2] / "thundertok/tokenizer/unicode_classes.json"
    lines = [f'"{name}": {json.dumps(ranges_of(members))}' for name, members in CLASSES.items()]
    target.write_text("{\n" + ",\n".join(lines) + "\n}\n")
