"""Training time, peak memory and fertility beside HF BPE and SentencePiece Unigram, on two cores.

Then the time of each stage beside a floor: what a library alone takes, on as many threads, for work that
the stage cannot avoid.
"""

import json
import re
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import sentencepiece
from common import LANGUAGES, THUNDERTOK, VOCAB_SIZE, Bench, measure, print_table, texts_of
from pydivsufsort import divsufsort

from thundertok import TrainConfig
from thundertok.baselines import load_tokenizer
from thundertok.training.chunks import HASHES, Counted, even_bounds, merge, split_by_hash
from thundertok.training.counter import StringCounter
from thundertok.training.cutting import Cutter
from thundertok.training.seeds.texts import END, join_chunks
from thundertok.training.seeds.words import words_of

WORKERS = 2
SHARD_BYTES = 8 << 20

# Its own defaults, but lossless like the others and with no line dropped for its length.
SENTENCEPIECE = """
import sys, sentencepiece
sentencepiece.SentencePieceTrainer.train(
    input=sys.argv[1], model_prefix=sys.argv[2], vocab_size=int(sys.argv[3]), num_threads=2,
    byte_fallback=True, normalization_rule_name="identity", remove_extra_whitespaces=False,
    max_sentence_length=1 << 20,
)
"""


def compare(bench: Bench, language: str) -> None:
    files, texts = bench.training_files(language), texts_of(bench.validation_file(language))
    words = sum(len(text.split()) for text in texts)
    results = {}

    def run(name: str, folder: Path, *command: object) -> None:
        cost = measure([*THUNDERTOK, *command, *files, "--output", folder, "--vocab-size", VOCAB_SIZE])
        results[name] = cost, len(load_tokenizer(folder).encode_flat(texts)[0]) / words

    run("Thunder-Tok", bench.work / language / "paper", "train", "--config", "paper", "--workers", WORKERS)
    run("HF BPE", bench.work / language / "bpe", "baseline", "bpe")
    if language == "en":
        lines, model = bench.work / "lines.txt", bench.work / "sentencepiece"
        lines.write_text("\n".join(texts_of(*files)), "utf-8")
        cost = measure([sys.executable, "-c", SENTENCEPIECE, lines, model, VOCAB_SIZE])
        lines.unlink()
        ids = sentencepiece.SentencePieceProcessor(model_file=f"{model}.model").encode(texts)
        results["SentencePiece Unigram"] = cost, sum(map(len, ids)) / words

    ours, bpe = results["Thunder-Tok"][0], results["HF BPE"][1]
    rows = [
        [
            name,
            f"{fertility:.3f}",
            f"{fertility / bpe - 1:+.1%}",
            f"{cost.seconds:.1f}",
            f"{ours.seconds / cost.seconds:.2f}",
            f"{cost.peak_bytes / 1e9:.2f}",
        ]
        for name, (cost, fertility) in results.items()
    ]
    print_table(language, ["", "Fertility", "Against BPE", "Time, s", "Our time ÷ theirs", "Peak, GB"], rows)
    print("", *ours.output.splitlines()[-5:], sep="\n")
    print_stages(language, ours.output, files, bench.work / language / "paper")


def seconds(work: Callable[[Any], object], items: Sequence[Any], repeat: int = 3) -> float:
    """The best time in which the threads do `work` on all items."""
    times = []
    with ThreadPoolExecutor(WORKERS) as pool:
        for _ in range(repeat):
            started = time.perf_counter()
            list(pool.map(work, items))
            times.append(time.perf_counter() - started)
    return min(times)


def read_texts(file: Path) -> pa.Array:
    return pq.ParquetFile(file).read(["text"], use_threads=False)["text"].combine_chunks()


def shards_of(files: Sequence[Path]) -> list[Counted]:
    cutter, batches = Cutter(TrainConfig.load("paper")), map(read_texts, files)
    chunks = merge(cutter.count(texts, np.ones(len(texts), np.int64)).counted for texts in batches)
    count = WORKERS * -(-len(chunks.strings.data) // (WORKERS * SHARD_BYTES))
    return split_by_hash(chunks, even_bounds(0, HASHES, count))


def sorted_texts(shards: Sequence[Counted]) -> list[np.ndarray]:
    """What the workers sort: each its distinct words, a shard's worth at a time."""
    texts = []
    for worker in range(WORKERS):
        gathered = StringCounter()
        for shard in shards[worker::WORKERS]:
            for spans, counts in words_of(shard):
                gathered.add_spans(spans, counts)
                if gathered.text_bytes >= SHARD_BYTES:
                    texts.append(join_chunks(Counted(*gathered.totals())))
                    gathered = StringCounter()
        texts.append(join_chunks(Counted(*gathered.totals())))
    return sorted(texts, key=len, reverse=True)


def print_stages(language: str, log: str, files: Sequence[Path], folder: Path) -> None:
    summary = next(line for line in log.splitlines() if line.startswith("time "))
    spent = {name: float(value) for name, value in re.findall(r"[(,] ?([a-z ]+) ([\d.]+)", summary)}
    passes = len(re.findall(r"seeds \((?:sieve \d+|exact counts)\) \.\.\.", log))
    rounds = len(re.findall(r"rounds \(.*\) \.\.\.", log))

    shards = shards_of(files)
    texts, words = list(map(join_chunks, shards)), sorted_texts(shards)
    bits = TrainConfig.load("paper").seeds.bit_length()
    sizes = [int(np.count_nonzero(text & 0xC0 != 0x80)) * bits // 8 for text in texts]
    suffixes = [np.count_nonzero((text & 0xC0 != 0x80) & (text != END)) for text in words]
    keys = [np.random.default_rng(0).integers(1 << 62, size=size) for size in suffixes]
    lattices = [np.ones(size, np.uint8) for size in sizes]
    text_pass, lattice_pass = seconds(np.max, texts), seconds(np.max, lattices)
    document = json.loads((folder / "tokenizer.json").read_bytes())

    def megabytes(arrays: Sequence[np.ndarray]) -> str:
        return f"{sum(map(len, arrays)) / 1e6:.0f} MB"

    floors = [
        ("reading", seconds(read_texts, files), "pyarrow reads the column"),
        ("suffix arrays", seconds(np.sort, keys), f"numpy sorts {sum(suffixes):,} keys, one for each suffix"),
        ("seeds", passes * text_pass, f"{passes} passes over {megabytes(texts)} of text in memory"),
        (
            "matching",
            text_pass + seconds(lambda size: np.ones(size, np.uint8), sizes),
            f"one such pass, and filling {megabytes(lattices)} of new memory",
        ),
        ("rounds", rounds * lattice_pass, f"{rounds} passes over {megabytes(lattices)} of lattice in memory"),
        ("export", seconds(json.dumps, [document]), "`json.dumps` of the same file"),
    ]
    rows = [
        [stage, f"{spent[stage]:.1f}", f"{floor:.2f}", f"{spent[stage] / floor:.1f}", what]
        for stage, floor, what in floors
    ]
    print_table(f"{language}, by stage", ["", "Time, s", "Floor, s", "Ratio", "The floor"], rows)
    whole = seconds(divsufsort, texts, repeat=1)
    print(f"\npydivsufsort on all {megabytes(texts)} of text, as the paper sorts it: {whole:.1f} s")


if __name__ == "__main__":
    bench = Bench(__doc__, LANGUAGES)
    bench.compile_kernels()
    for language in bench.parts:
        compare(bench, language)
