"""How training scales with workers, on Ray, and with the corpus under a fixed memory budget."""

import json
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from common import LANGUAGES, THUNDERTOK, VOCAB_SIZE, Bench, Cost, measure, print_table, spread, texts_of
from mix import shuffled

from thundertok.kernel.strings import Strings
from thundertok.training.hashing import hash_strings

TURNS = 3
ALPHABETS = ((ord("a"), 26), (ord("A"), 26), (ord("가"), 11_172))


def train(bench: Bench, corpus: list[Path], *flags: object, folder: str = "scaling") -> tuple[Cost, bytes]:
    output = bench.work / folder
    cost = measure([*THUNDERTOK, "train", *corpus, "--output", output, "--vocab-size", VOCAB_SIZE, *flags])
    return cost, (output / "tokenizer.json").read_bytes()


def workers(bench: Bench) -> None:
    """Two runs at once share no work, so they show what the machine's two cores can give at best."""
    ways = {
        "1 thread": ["--workers", 1],
        "1 thread, beside another run": ["--workers", 1],
        "2 threads": ["--workers", 2],
        "2 Ray actors": ["--workers", 2, "--ray", "local"],
    }
    seconds, tokenizers = {name: [] for name in ways}, set()
    for name, flags in [*ways.items()] * TURNS:
        run = partial(train, bench, bench.training_files("en"), *flags)
        with ThreadPoolExecutor() as pool:
            others = [pool.submit(run, folder="scaling-beside")] if "beside" in name else []
            cost, tokenizer = run()
        tokenizers.update(other.result()[1] for other in others)
        start_up = re.search(r"cluster start (\d+\.\d+)", cost.output)
        seconds[name].append(cost.seconds - (float(start_up[1]) if start_up else 0))
        tokenizers.add(tokenizer)
        print(name, *cost.output.splitlines()[-2:], sep="\n  ", flush=True)
    rows = [
        [name, spread(times, ".1f"), spread(np.divide(times, seconds["2 threads"]), ".2f")]
        for name, times in seconds.items()
    ]
    print_table("en, Ray's start-up aside", ["", "Time, s", "÷ 2 threads"], rows)
    if len(tokenizers) > 1:
        sys.exit("the runs gave different tokenizers")


def derive_corpus(bench: Bench, large: Path, small: Path) -> None:
    """2 GB of distinct lines in `large`, and every tenth of them in `small`.

    Copy k of the English and Korean lines has every Latin letter and Hangul syllable moved on by k
    places. Each copy is thus a new language with new words, which is harder than more of the same.
    """
    files = [file for language in LANGUAGES for file in bench.training_files(language)]
    lines = pc.unique(pc.split_pattern(pa.array(texts_of(*files), pa.large_string()), "\n").flatten())
    lines = lines.filter(pc.greater(pc.count_substring_regex(lines, "[a-zA-Z가-힣]"), 20))
    written, hashes = 0, []
    with large.open("wb") as large_file, small.open("wb") as small_file:
        for shift in count():
            table = np.arange(0x110000, dtype=np.uint32)
            for first, size in ALPHABETS:
                table[first : first + size] = first + (np.arange(size) + shift) % size
            for start in range(0, len(lines), 20_000):
                codes = np.frombuffer(
                    "\n".join(lines[start : start + 20_000].to_pylist()).encode("utf-32-le"), "<u4"
                )
                shifted = table[codes].tobytes().decode("utf-32-le").encode().split(b"\n")
                hashes.append(hash_strings(Strings.from_list(shifted)))
                written += large_file.write(b"\n".join(shifted) + b"\n")
                small_file.write(b"\n".join(shifted[::10]) + b"\n")
                if written >= 2e9:
                    every = np.concatenate(hashes)
                    print(f"{len(every):,} lines, {len(np.unique(every)):,} distinct")
                    return


def memory(bench: Bench) -> None:
    large, small = bench.work / "2GB.txt", bench.work / "200MB.txt"
    if not large.exists():
        derive_corpus(bench, large.with_suffix(".draft"), small)
        large.with_suffix(".draft").rename(large)
    # Shifted words look like keys, and millions would be left out.
    flags, costs = ("--memory", "2GB", "--workers", 2, "--set", "drop_secrets=false"), {small: [], large: []}
    for file in [*costs] * TURNS:
        costs[file].append(train(bench, [file], *flags)[0])
    rows = []
    for file, runs in costs.items():
        print(file.name, *(line for line in runs[-1].output.splitlines() if line[:1].isalpha()), sep="\n  ")
        times, least = ([cost.seconds for cost in costs[each]] for each in (file, small))
        size, peak = f"{file.stat().st_size / 1e6:,.0f} MB", max(cost.peak_bytes for cost in runs) / 1e9
        rows.append([size, spread(times, ".0f"), spread(np.divide(times, least), ".1f"), f"{peak:.2f}"])
    print_table("Under --memory 2GB", ["Text", "Time, s", "Ratio", "Peak, GB"], rows)


def recipes(bench: Bench) -> None:
    """What the sizing page is fitted to: a part that is fixed, and one for each GB of text."""
    cases = {
        "English, default": (bench.training_files("en"), []),
        "English, `paper`": (bench.training_files("en"), ["--config", "paper"]),
        "The mix, default": ([shuffled(bench)], []),
        "The mix, `paper`": ([shuffled(bench)], ["--config", "paper"]),
    }
    rows = []
    for name, (corpus, flags) in cases.items():
        points = []
        for percent in (30, 100):
            cost, _ = train(
                bench, corpus, *flags, "--sample-percent", percent, "--memory", "4GB", "--workers", 2
            )
            record = json.loads((bench.work / "scaling/training.json").read_bytes())
            points.append((record["corpus"]["text_bytes"] / 1e9, 2 * cost.seconds))
            print(name, *cost.output.splitlines()[-4:], sep="\n  ")
        slope, fixed = np.polyfit(*zip(*points, strict=True), 1)
        measured = (f"{1e3 * size:.0f} MB in {seconds / 2:.0f} s" for size, seconds in points)
        rows.append([name, *measured, f"{fixed / 2:.0f}", f"{slope:.0f}"])
    header = ["Corpus and recipe", "A sample", "All of it", "Fixed, s", "Core-seconds per GB"]
    print_table("Two workers, under --memory 4GB", header, rows)


if __name__ == "__main__":
    bench = Bench(__doc__, ("workers", "memory", "recipes"))
    bench.compile_kernels()
    for part in bench.parts:
        {"workers": workers, "memory": memory, "recipes": recipes}[part](bench)
