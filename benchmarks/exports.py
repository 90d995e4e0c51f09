"""How closely llama.cpp and JavaScript follow our ids, on the held-out text in passages of 600 characters.

Run `make install-dev` first. The exit status is 1 if JavaScript differs on any passage.
"""

import sys
import tempfile
from pathlib import Path

from common import PARTS, ROOT, Bench, print_table
from mix import tokenizer_of

sys.path.append(str(ROOT))  # The tests know how to start those programs.

from tests.export.helpers import passages, save_model
from tests.export.peers import in_javascript
from tests.export.servers import llama_cpp
from thundertok import Tokenizer
from thundertok.export import export
from thundertok.export.checking import measure

RECIPES = {"default": "Default", "paper": "`paper`"}


def in_llama_cpp(folder: Path, texts: dict[str, list[str]], scratch: Path) -> list[list[str]]:
    ours, rows = Tokenizer.load(folder), []
    export(save_model(folder, scratch / "model"), "gguf", scratch / "model.gguf")
    with llama_cpp(scratch / "model.gguf") as server:
        found = [measure(ours, server.encode, part) for part in texts.values()]
    for name, parts in (*zip(texts, ([each] for each in found), strict=True), ("all", found)):
        count, different, tokens, different_tokens = (
            sum(getattr(part, field) for part in parts)
            for field in ("texts", "different_texts", "tokens", "different_tokens")
        )
        rows.append([name, f"{count:,}", f"{1 - different / count:.2%}", f"{different_tokens / tokens:.3%}"])
    return rows


def differing_in_javascript(ours: Tokenizer, folder: Path, texts: list[str]) -> int:
    return sum(
        (ids, decoded) != (ours.encode(text, allowed_special="all"), text)
        for text, ids, decoded in zip(texts, *in_javascript(folder, texts), strict=True)
    )


def javascript_row(folder: Path, texts: list[str], scratch: Path) -> list[int]:
    ours = Tokenizer.load(folder)
    export(folder, "byte-level", scratch / "copy")
    without_bytes = [text for text in texts if min(ours.encode(text)) >= 256]
    return [
        len(without_bytes),
        differing_in_javascript(ours, folder, without_bytes),
        len(texts),
        differing_in_javascript(ours, scratch / "copy", texts),
    ]


def main() -> int:
    bench, llama_rows, javascript_rows = Bench(__doc__, list(RECIPES)), [], []
    held_out = {part: passages(bench.validation_file(part)) for part in PARTS}
    every = [
        text for part in (*held_out.values(), passages(bench.data / "multi/sample.parquet")) for text in part
    ]
    for recipe in bench.parts:
        folder = tokenizer_of(bench, RECIPES[recipe])
        with tempfile.TemporaryDirectory() as scratch:
            llama_rows += [[recipe, *row] for row in in_llama_cpp(folder, held_out, Path(scratch))]
            javascript_rows.append([recipe, *javascript_row(folder, every, Path(scratch))])
    print_table("llama.cpp", ["Recipe", "Text", "Passages", "Cut as we do", "Tokens that differ"], llama_rows)
    header = ["Recipe", "Passages with no byte token", "Wrong", "All, with the byte-level copy", "Wrong"]
    print_table("JavaScript", header, javascript_rows)
    return any(row[2] or row[4] for row in javascript_rows)


if __name__ == "__main__":
    sys.exit(main())
