"""Encoding speed on one core beside the fastest BPE encoders, with 128,000 ids and GPT-4o's pattern for BPE.

Fresh processes take turns. Each warms up on 3 MB of validation text, and is then timed on 20 MB or more that
it has not seen. Nor were the tokenizers trained on that text, except for code and `world/`, which the mix has
whole.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from common import LANGUAGES, ROOT, THUNDERTOK, Bench, measure, print_table, spread, texts_of
from mix import tokenizer_of

TURNS = 7
BPE_ENCODERS = ("tokenizers 1.0", "gigatoken")
Contestant = tuple[str, Path, str]


class Case(NamedTuple):
    folder: str
    timed: str  # A pattern for the files of that folder.
    recipe: str = ""  # Of the mix. Without one, the default is trained on the folder's other files.


CASES = {
    "en": Case("en", "train-007.parquet"),
    "ko": Case("ko", "train-003.parquet", "Default"),
    "code": Case("code", "train-001.parquet", "Default"),
    "world": Case("world", "train-*.parquet", "Default"),
}


def race(bench: Bench, entries: list[Contestant], warm_up: list[str], unseen: list[str]) -> list[list[float]]:
    """The seconds of each entry, turn by turn."""
    texts = bench.work / "texts.json"
    texts.write_text(json.dumps([warm_up, unseen]))

    def seconds(library: str, model: Path, way: str) -> float:
        python = ROOT / ".venv-tokenizers1/bin/python" if library in BPE_ENCODERS else sys.executable
        return float(
            subprocess.check_output([python, ROOT / "benchmarks/encode_once.py", library, model, way, texts])
        )

    turns = [[seconds(*entry) for entry in entries] for _ in range(TURNS)]
    return list(map(list, zip(*turns, strict=True)))


def tokenizers_of(bench: Bench, case: Case, timed: list[Path]) -> list[Path]:
    if case.recipe:
        return [tokenizer_of(bench, label) for label in (case.recipe, "BPE")]
    others = [file for file in bench.training_files(case.folder) if file not in timed]
    return [
        bench.tokenizer(case.folder, name, corpus=others, saved_as=f"{name}-held-out")
        for name in ("default", "bpe")
    ]


def throughput(bench: Bench, name: str, case: Case) -> None:
    timed = sorted((bench.data / case.folder).glob(case.timed))
    (ours, bpe), unseen = tokenizers_of(bench, case, timed), texts_of(*timed)
    size = sum(len(text.encode()) for text in unseen) / 1e6
    libraries = {"thundertok": ours} | dict.fromkeys(BPE_ENCODERS, bpe)
    ways = ["batch", "calls"] if name in LANGUAGES else ["batch"]
    entries = [(*library, way) for way in ways for library in libraries.items()]
    entries += [("thundertok", ours, "two threads")] * (name in LANGUAGES)
    warm_up = texts_of(bench.validation_file(case.folder))
    times = dict(zip(entries, race(bench, entries, warm_up, unseen), strict=True))

    rows = []
    for (library, _, way), seconds in times.items():
        own = times["thundertok", ours, "calls" if way == "calls" else "batch"]
        ratios = [theirs / mine for theirs, mine in zip(seconds, own, strict=True)]
        rows.append([library, way, spread([size / each for each in seconds], ".1f"), spread(ratios, ".2f")])
    print_table(f"{name}, {size:.0f} MB", ["", "", "MB/s", "Ours on one core ÷ this"], rows)


def tokenizing(bench: Bench) -> None:
    """Whole commands on all of the English, on every core."""
    seconds = {"Default": [], "BPE": []}
    for label in [*seconds] * 3:
        with tempfile.TemporaryDirectory() as folder:
            command = [
                "tokenize",
                tokenizer_of(bench, label),
                *bench.training_files("en"),
                "--output",
                folder,
            ]
            seconds[label].append(measure([*THUNDERTOK, *command]).seconds)
    print_table(
        "`tokenize`", ["", "Time, s"], [[label, spread(times, ".1f")] for label, times in seconds.items()]
    )


if __name__ == "__main__":
    bench = Bench(__doc__, (*CASES, "tokenize"))
    for part in bench.parts:
        throughput(bench, part, CASES[part]) if part in CASES else tokenizing(bench)
