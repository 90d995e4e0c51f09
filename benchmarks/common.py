"""What the benchmarks share: the corpora, a folder of trained tokenizers, timing a process, tables."""

import argparse
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pyarrow.parquet as pq

from thundertok.baselines.words import word_pattern
from thundertok.utils.resources import usable_cores

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT))  # Some benchmarks use the servers and meters of the tests.
THUNDERTOK = [sys.executable, "-m", "thundertok"]
VOCAB_SIZE = 128_000
LANGUAGES = ("en", "ko")
PARTS = (*LANGUAGES, "code", "world")
BASELINES = ("bpe", "unigram", "superbpe", "bpe-mecab")


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int
    output: str


def measure(command: Sequence[object]) -> Cost:
    """Wall time and peak resident memory of a process, from its start to its end."""
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log)
        # Polled, because `ru_maxrss` of a child starts from the peak of its parent.
        peak = 0
        while process.poll() is None:
            with suppress(OSError, IndexError):
                peak = (
                    int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
                )
            time.sleep(0.02)
        seconds = time.perf_counter() - started
        log.seek(0)
        if process.returncode:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{log.read()}")
        return Cost(seconds, peak, log.read())


class Bench:
    def __init__(self, description: str | None, parts: Sequence[str] = (), python: str = "") -> None:
        """`python` is the help of an argument that names another interpreter."""
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument(
            "--data", type=Path, default=ROOT.parent / "shared/data", help="as docs/results.md describes"
        )
        parser.add_argument("--work", type=Path, default=ROOT / "output/benchmarks", help="keeps tokenizers")
        if parts:
            parser.add_argument("--only", nargs="+", choices=parts, default=parts)
        if python:
            parser.add_argument("python", type=Path, help=python)
        arguments = parser.parse_args()
        self.python: Path = arguments.python if python else Path(sys.executable)
        self.data: Path = arguments.data.resolve()
        self.work: Path = arguments.work.resolve()
        self.parts: Sequence[str] = arguments.only if parts else ()
        if not self.training_files("en"):
            parser.error(f"{self.data} has no en/train-*.parquet. Pass --data.")
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or every timed process would compile its imports.
        self.work.mkdir(parents=True, exist_ok=True)
        print(f"{platform.machine()}, {usable_cores()} cores, load {os.getloadavg()[0]:.1f}", flush=True)

    def training_files(self, language: str) -> list[Path]:
        return sorted((self.data / language).glob("train-*.parquet"))

    def validation_file(self, language: str) -> Path:
        return self.data / language / "valid.parquet"

    def tokenizer(
        self, language: str, name: str, *flags: str, corpus: Sequence[Path] = (), saved_as: str = ""
    ) -> Path:
        """A baseline, a shipped config or "default" at 128,000, trained unless the work folder has it."""
        folder = self.work / language / (saved_as or name)
        if not (folder / "tokenizer.json").exists():
            recipe = (
                ["baseline", name]
                if name in BASELINES
                else ["train", *["--config", name] * (name != "default")]
            )
            files = corpus or self.training_files(language)
            measure([*THUNDERTOK, *recipe, *files, "--output", folder, "--vocab-size", VOCAB_SIZE, *flags])
        return folder

    def compile_kernels(self) -> None:
        warm_up = [*map(self.validation_file, PARTS), "--output", self.work / "warm-up", "--vocab-size", 9000]
        for recipe in ([], ["--config", "paper"]):
            measure([*THUNDERTOK, "train", *warm_up, *recipe])


def rustbpe(*files: Path) -> list[object]:
    """The command that trains the fastest BPE trainer on these files, with GPT-4o's pattern."""
    return [sys.executable, ROOT / "benchmarks/train_rustbpe.py", word_pattern("learned"), VOCAB_SIZE, *files]


def spread(values: Sequence[float], form: str) -> str:
    """The median and the range."""
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def texts_of(*files: Path) -> list[str]:
    return [text for file in files for text in pq.read_table(file, columns=["text"])["text"].to_pylist()]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n", *(f"| {' | '.join(map(str, line))} |" for line in lines), sep="\n", flush=True)
