"""Training time and peak memory beside rustbpe, the fastest trainer of BPE, in turns on all cores."""

from common import THUNDERTOK, VOCAB_SIZE, Bench, measure, print_table, rustbpe, spread
from mix import shuffled

TURNS = 3
RECIPES = ("general", "paper")


def race(bench: Bench, part: str) -> None:
    corpus = [shuffled(bench)] if part == "mix" else bench.training_files(part)
    commands = {"rustbpe": rustbpe(*corpus)}
    for name in RECIPES:
        flags = ["--config", name, "--output", bench.work / "race"]
        commands[name] = [*THUNDERTOK, "train", *corpus, "--vocab-size", VOCAB_SIZE, *flags]
    costs = {name: [] for name in commands}
    for name, command in [*commands.items()] * TURNS:
        costs[name].append(measure(command))

    rows = [
        [
            name,
            spread([cost.seconds for cost in runs], ".1f"),
            spread(
                [ours.seconds / peer.seconds for ours, peer in zip(runs, costs["rustbpe"], strict=True)],
                ".2f",
            ),
            f"{max(cost.peak_bytes for cost in runs) / 1e9:.2f}",
        ]
        for name, runs in costs.items()
    ]
    print_table(part, ["", "Time, s", "÷ rustbpe's", "Peak, GB"], rows)
    for name in list(commands)[1:]:
        print(name, *(line for line in costs[name][-1].output.splitlines() if line.startswith("time ")))


if __name__ == "__main__":
    bench = Bench(__doc__, ("en", "ko", "mix"))
    bench.compile_kernels()
    for part in bench.parts:
        race(bench, part)
