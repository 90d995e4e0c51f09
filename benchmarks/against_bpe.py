"""Training time and peak memory beside gigabpe and rustbpe, the fastest trainers of BPE, in turns."""

import sys
from pathlib import Path

from common import THUNDERTOK, VOCAB_SIZE, Bench, measure, print_table, rustbpe, spread, texts_of
from mix import shuffled

TURNS = 3
RECIPES = ("general", "paper")

PEERS = ("gigabpe", "rustbpe")
_GIGABPE = """
import sys, gigabpe
size = int(sys.argv[2])
vocabulary, _ = gigabpe.train_bpe([sys.argv[1]], vocab_size=size, pretokenizer="bytelevel")
sys.exit(len(vocabulary) != size and f"gigabpe learned {len(vocabulary):,} tokens")
"""


def gigabpe(bench: Bench, part: str, corpus: list[Path]) -> list[object]:
    """It reads plain text alone, and writing that is not timed. Its one lossless pattern is GPT-2's."""
    if not (file := bench.work / f"{part}.txt").exists():
        file.write_bytes("\n".join(texts_of(*corpus)).encode())
    return [sys.executable, "-c", _GIGABPE, file, VOCAB_SIZE]


def race(bench: Bench, part: str) -> None:
    corpus = [shuffled(bench)] if part == "mix" else bench.training_files(part)
    commands = {"gigabpe": gigabpe(bench, part, corpus), "rustbpe": rustbpe(*corpus)}
    for name in RECIPES:
        flags = ["--config", name, "--output", bench.work / "race"]
        commands[name] = [*THUNDERTOK, "train", *corpus, "--vocab-size", VOCAB_SIZE, *flags]
    costs = {name: [] for name in commands}
    for name, command in [*commands.items()] * TURNS:
        costs[name].append(measure(command))

    def ratios(name: str, peer: str) -> str:
        return spread([a.seconds / b.seconds for a, b in zip(costs[name], costs[peer], strict=True)], ".2f")

    rows = [
        [
            name,
            spread([cost.seconds for cost in runs], ".1f"),
            *(ratios(name, peer) for peer in PEERS),
            f"{max(cost.peak_bytes for cost in runs) / 1e9:.2f}",
        ]
        for name, runs in costs.items()
    ]
    print_table(part, ["", "Time, s", *(f"÷ {peer}'s" for peer in PEERS), "Peak, GB"], rows)
    for name in RECIPES:
        print(name, *(line for line in costs[name][-1].output.splitlines() if line.startswith("time ")))


if __name__ == "__main__":
    bench = Bench(__doc__, ("en", "ko", "mix"))
    bench.compile_kernels()
    for part in bench.parts:
        race(bench, part)
