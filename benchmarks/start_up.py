"""What a newcomer waits for: `--help`, and the compiling of the first run."""

import os
import subprocess
import sys
import tempfile
import timeit
from functools import partial
from statistics import median

from common import THUNDERTOK, Bench, print_table, spread

TURNS = 3


def seconds(command: list[object], repeat: int = 1) -> float:
    run = partial(subprocess.run, list(map(str, command)), check=True, capture_output=True)
    return median(timeit.repeat(run, number=1, repeat=repeat))


if __name__ == "__main__":
    bench = Bench(__doc__)
    bare, with_help = (
        seconds(command, 11) for command in ([sys.executable, "-c", ""], [*THUNDERTOK, "--help"])
    )
    rows = [["`thundertok --help`", f"{with_help:.3f}", f"{bare:.3f} (Python alone)"]]
    output = bench.work / "warm-up"
    commands = {
        "`train` on 3 MB": ["train", bench.validation_file("en"), "--output", output, "--vocab-size", 1000],
        "`show`, after that": ["show", output, "one of the"],
    }
    turns = {name: [] for name in commands}
    for _ in range(TURNS):
        with tempfile.TemporaryDirectory() as cache:
            os.environ["THUNDERTOK_CACHE"] = cache
            for name, command in commands.items():
                turns[name].append([seconds([*THUNDERTOK, *command]) for _ in range(2)])
    for name, pairs in turns.items():
        first, second = (spread(times, ".1f") for times in zip(*pairs, strict=True))
        longer = spread([first - second for first, second in pairs], ".1f")
        rows.append([f"The first {name}", first, f"{second}, the second: {longer} less"])
    print_table("Start-up", ["", "Time, s", "Beside"], rows)
