"""What a newcomer waits for: `--help`, and the compiling of the first run."""

import os
import subprocess
import sys
import tempfile
import timeit
from functools import partial
from statistics import median

from common import THUNDERTOK, Bench, print_table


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
    with tempfile.TemporaryDirectory() as cache:
        os.environ["THUNDERTOK_CACHE"] = cache
        for name, command in commands.items():
            first, second = (seconds([*THUNDERTOK, *command]) for _ in range(2))
            rows.append([f"The first {name}", f"{first:.1f}", f"{second:.1f} (the second)"])
    print_table("Start-up", ["", "Time, s", "Beside"], rows)
