"""What the driver receives and computes when two processes play 32, 128 and 512 workers on Ray.

The text is en/, copied several times. The recipe has few seeds, since every worker holds tables of their
size. The last row shows what the default recipe's seeds bring to the driver.
"""

import logging
import os
import shutil
import sys
import time
from pathlib import Path
from typing import NamedTuple

import ray
from common import ROOT, VOCAB_SIZE, Bench, print_table, texts_of

from tests.many_workers import Traffic, played_by
from thundertok import TrainConfig
from thundertok.api import RunOptions, run_training
from thundertok.corpus import ReadOptions
from thundertok.distributed.local import local_cluster
from thundertok.utils.progress import Progress

FEW_SEEDS = TrainConfig.load("paper", vocab_size=4000, seeds=10_000)
FILES = 128  # In one copy.


class Run(NamedTuple):
    text: int
    received: int
    received_in_reading: int
    cpu_seconds: float
    seconds: float
    tokenizer: bytes


class Meter(Progress):
    def __init__(self, traffic: Traffic) -> None:
        super().__init__()
        self._traffic, self._stage, self.by_stage = traffic, "", dict[str, int]()

    def begin(self, name: str, detail: str) -> None:
        self._stage, self._before = name, self._traffic.received()

    def end(self, seconds: float) -> None:
        self.by_stage[self._stage] = self._traffic.received() - self._before


def write_copies(bench: Bench, copies: int) -> list[Path]:
    texts, folders = texts_of(*bench.training_files("en")), []
    for copy in range(copies):
        folders.append(bench.work / "many-workers" / str(copy))
        folders[-1].mkdir(parents=True, exist_ok=True)
        for part in range(FILES):
            (folders[-1] / f"{part}.txt").write_text("\n".join(texts[part::FILES]), "utf-8")
    return folders


def train(corpus: list[Path], config: TrainConfig, workers: int, output: Path) -> Run:
    with played_by(2, piece_bytes=2 << 20), Traffic().counting() as traffic:
        before, cpu, started = traffic.received(), time.process_time(), time.perf_counter()
        options, meter = RunOptions(workers, memory=10**12), Meter(traffic)
        run = run_training(corpus, config, output, options, ReadOptions(), meter)
        return Run(
            run.read.bytes,
            traffic.received() - before,
            meter.by_stage["reading"],
            time.process_time() - cpu,
            time.perf_counter() - started,
            (output / "tokenizer.json").read_bytes(),
        )


if __name__ == "__main__":
    bench = Bench(__doc__)
    bench.compile_kernels()
    folders, output = write_copies(bench, 8), bench.work / "many-workers/out"
    os.environ["PYTHONPATH"] = str(ROOT)  # For the players.
    runs = {}
    with local_cluster(cpus_per_node=2) as cluster:
        ray.init(address=cluster.address, logging_level=logging.ERROR, log_to_driver=False)
        train(folders[:1], FEW_SEEDS, 2, output)  # Loads the driver's kernels.
        for workers, copies, config in [
            (32, 8, FEW_SEEDS),
            (128, 8, FEW_SEEDS),
            (512, 8, FEW_SEEDS),
            (32, 1, FEW_SEEDS),
            (2, 1, TrainConfig.load("paper", vocab_size=VOCAB_SIZE)),
        ]:
            runs[workers, copies, config.seeds] = run = train(folders[:copies], config, workers, output)
            print(workers, run[:-1], flush=True)
    shutil.rmtree(output.parent)
    print_table(
        "The driver",
        [
            "Workers",
            "Seeds",
            "Text, MB",
            "Received, MB",
            "Of the text",
            "In reading, MB",
            "CPU, s",
            "Time, s",
        ],
        [
            [
                workers,
                f"{seeds:,}",
                f"{run.text / 1e6:,.0f}",
                f"{run.received / 1e6:.1f}",
                f"{run.received / run.text:.2%}",
                f"{run.received_in_reading / 1e6:.2f}",
                f"{run.cpu_seconds:.1f}",
                f"{run.seconds:.0f}",
            ]
            for (workers, _, seeds), run in runs.items()
        ],
    )
    if len({run.tokenizer for (_, copies, _), run in runs.items() if copies > 1}) > 1:
        sys.exit("the teams gave different tokenizers")
