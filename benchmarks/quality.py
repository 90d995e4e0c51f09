"""What each tokenizer does to a small model's bits per byte, on English and on the mix.

An interrupted run resumes, if the corpus's files have kept their modification times. Scoring all of the
held-out text would take as long as a third of the training, so the models are scored on the start of each
document.
"""

import json
import re
import subprocess
from itertools import combinations
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from common import THUNDERTOK, Bench, print_table, texts_of
from mix import corpus_of

from thundertok.experiment.summary import BITS, figure_of

# The folders of the held-out text: each one's group, and the share of each document that is scored.
HELD_OUT = {
    "english": {"en": ("English", 0.25)},
    "mix": {"en": ("English", 0.1), "code": ("code", 0.1), "ko": ("other", 0.04), "world": ("other", 0.1)},
}


def start_of(text: str, share: float) -> str:
    """Up to the end of a word, unless that is far off."""
    length = max(1, round(share * len(text)))
    space = re.search(r"\s", text[length : length + 40])
    return text[: length + (space.start() if space else 0)]


def held_out(bench: Bench, part: str) -> Path:
    file = bench.work / "quality" / f"{part}-valid.parquet"
    if not file.exists():  # A new file would be a new input to the experiment.
        rows = [
            {"text": start_of(text, share), "group": group}
            for folder, (group, share) in HELD_OUT[part].items()
            for text in texts_of(bench.validation_file(folder))
        ]
        file.parent.mkdir(exist_ok=True)
        pq.write_table(pa.Table.from_pylist(rows), file)
    return file


def print_differences(summary: Path) -> None:
    """The experiment's own report compares each row with the first alone."""
    figures = json.loads(summary.read_bytes())["figures"]
    bits = {name: {int(s): x for s, x in row[BITS]["by_seed"].items()} for name, row in figures.items()}
    rows = []
    for first, second in combinations(bits, 2):
        figure, base = figure_of(bits[second], bits[first]), figures[first][BITS]["mean"]
        margin = "unknown" if figure.margin is None else f"{100 * figure.margin / base:.2f}"
        rows.append([second, first, f"{100 * (figure.difference or 0) / base:+.2f}", margin])
    print_table("Every difference in bits per byte", ["Row", "Against", "Change, %", "± at 95%"], rows)


if __name__ == "__main__":
    bench = Bench(__doc__, tuple(HELD_OUT))
    for part in bench.parts:
        corpus = bench.training_files("en") if part == "english" else corpus_of(bench.data)
        output = bench.work / "quality" / part
        flags = ["--corpus", *corpus, "--valid", held_out(bench, part), "--output", output, "--ray", "local"]
        subprocess.run([*THUNDERTOK, "experiment", f"quality-{part}", *flags], check=True)
        print_differences(output / "summary.json")
