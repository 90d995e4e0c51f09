"""Encoding speed beside SentencePiece and `tokenizers`, with a vocabulary of 128,000.

Every figure is the median of fresh processes, taken in turns. Each warms up on 3 MB of training text,
and is then timed on text that it has not seen.
"""

import json
import statistics
import subprocess
import sys
import time
from itertools import accumulate
from pathlib import Path

import tokenizers
from common import LANGUAGES, ROOT, THUNDERTOK, Bench, measure, print_table, texts_of
from sentencepiece import sentencepiece_model_pb2 as proto

from thundertok import Tokenizer

REPEATS = 5
Contestant = tuple[str, Path, str]


def sentencepiece_model(folder: Path) -> Path:
    """Our vocabulary as a SentencePiece model, which makes it a multi-word one of the same size."""
    model = proto.ModelProto()
    model.trainer_spec.byte_fallback = True
    spec = model.normalizer_spec
    spec.name, spec.add_dummy_prefix, spec.remove_extra_whitespaces = "identity", False, False
    kinds = proto.ModelProto.SentencePiece
    for id_, (piece, score) in enumerate(
        json.loads((folder / "tokenizer.json").read_bytes())["model"]["vocab"]
    ):
        if not {"▁", "\0"} & set(piece):
            kind = kinds.BYTE if id_ < 256 else kinds.UNKNOWN if id_ == 256 else kinds.NORMAL
            model.pieces.add(piece=piece.replace(" ", "▁"), score=score, type=kind)
    path = folder.with_name("multi-word.model")
    path.write_bytes(model.SerializeToString())
    return path


def race(bench: Bench, contestants: list[Contestant], warm_up: list[str], unseen: list[str]) -> list[float]:
    texts = bench.work / "texts.json"
    texts.write_text(json.dumps([warm_up, unseen]))

    def seconds(library: str, model: Path, way: str) -> float:
        python = ROOT / ".venv-tokenizers1/bin/python" if library == "tokenizers 1.0" else sys.executable
        return float(
            subprocess.check_output([python, ROOT / "benchmarks/encode_once.py", library, model, way, texts])
        )

    turns = [[seconds(*contestant) for contestant in contestants] for _ in range(REPEATS)]
    return list(map(statistics.median, zip(*turns, strict=True)))


def megabytes(texts: list[str]) -> float:
    return sum(len(text.encode()) for text in texts) / 1e6


def sentences(texts: list[str]) -> list[str]:
    data = " ".join(texts).encode()[:500_000]
    return [data[start : start + 100].decode(errors="ignore") for start in range(0, len(data), 100)]


def speed(bench: Bench, language: str) -> None:
    ours, bpe = bench.tokenizer(language, "default"), bench.tokenizer(language, "bpe")
    first, *others = bench.training_files(language)
    training, unseen = texts_of(first), texts_of(bench.validation_file(language))
    sizes = accumulate(len(text.encode()) for text in training)
    warm_up = [text for text, size in zip(training, sizes, strict=True) if size < 3e6]
    size, rows = megabytes(unseen), []

    entries = [
        ("Thunder-Tok", "thundertok", ours),
        ("`tokenizers` 1.0, BPE", "tokenizers 1.0", bpe),
        ("SentencePiece, our vocabulary", "sentencepiece", sentencepiece_model(ours)),
        ("`tokenizers` 0.23, our file", "tokenizers 0.23", ours),
    ]
    times = race(
        bench, [(*entry[1:], way) for entry in entries for way in ("batch", "calls")], warm_up, unseen
    )
    for (name, *_), batch, calls in zip(entries, times[::2], times[1::2], strict=True):
        ratios = [f"{batch / times[0]:.2f}×", f"{calls / times[1]:.2f}×"]
        rows.append([name, f"{size / batch:.1f}", ratios[0], f"{size / calls:.1f}", ratios[1]])
    header = ["One core", "Batch, MB/s", "Ours is", "A document a call, MB/s", "Ours is"]
    print_table(f"{language}: throughput", header, rows)

    both = ("thundertok", "tokenizers 0.23")
    short = sentences(unseen)
    call = race(bench, [(library, ours, "calls") for library in both], sentences(warm_up), short)
    start = race(bench, [(library, ours, "start") for library in both], [], [])
    large = texts_of(*others[:2])
    one, two = race(bench, [("thundertok", ours, way) for way in ("batch", "two threads")], warm_up, large)
    rows = [
        [
            "100 bytes a call, µs",
            *(f"{1e6 * spent / len(short):.1f}" for spent in call),
            f"{call[0] / call[1]:.2f}",
        ],
        ["Import, load, first call, s", *(f"{spent:.2f}" for spent in start), f"{start[0] / start[1]:.2f}"],
    ]
    print_table(f"{language}: latency", ["", "Thunder-Tok", "`tokenizers` 0.23", "Ratio"], rows)
    print(f"\nTwo threads give {one / two:.2f} times one, on {megabytes(large):.0f} MB.")


def equality(bench: Bench, language: str) -> None:
    folder = bench.tokenizer(language, "default")
    files = [*map(bench.validation_file, LANGUAGES), bench.data / "multi/sample.parquet"]
    ours, texts = Tokenizer.load(folder), texts_of(*files)
    ids = ours.encode_batch(texts)
    old = tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json")).encode_batch_fast(texts)
    program = (
        "import json, sys, tokenizers; peer = tokenizers.Tokenizer.from_file(sys.argv[1]).compile();"
        "print(json.dumps([encoding.ids for encoding in peer.encode_batch(json.load(sys.stdin))]))"
    )
    command = [ROOT / ".venv-tokenizers1/bin/python", "-c", program, folder / "tokenizer.json"]
    new = json.loads(subprocess.check_output(command, input=json.dumps(texts).encode()))
    checks = {
        "equal ids in 0.23": (ids, [encoding.ids for encoding in old]),
        "equal ids in 1.0": (ids, new),
        "round trips": (ours.decode_batch(ids), texts),
    }
    counts = {name: sum(a == b for a, b in zip(*pair, strict=True)) for name, pair in checks.items()}
    print(f"\n{language}, of {len(texts)} documents: {counts}")


def growth(bench: Bench) -> None:
    folder = bench.tokenizer("en", "default")
    ours, prose = Tokenizer.load(folder), "".join(texts_of(bench.training_files("en")[0]))
    words = " ".join(word for word in prose.split() if word.isalpha() and word.isascii())
    ours.count("Builds the tables.")
    rows = []
    for name, unit in (("One line of words", words), ("One letter", "a"), ("Spaces", " ")):
        times = []
        for size in (10**7, 10**8):
            text = (unit * (size // len(unit) + 1))[:size]
            started = time.perf_counter()
            ours.count(text)
            times.append(time.perf_counter() - started)
        rows.append([name, f"{times[0]:.2f}", f"{times[1]:.2f}", f"{times[1] / times[0]:.1f}"])
    print_table("Time by length", ["", "10 MB, s", "100 MB, s", "Ratio"], rows)

    rows, text_file, id_file = [], bench.work / "stream.txt", bench.work / "stream.ids"
    block = prose.encode()[: 10**7].decode(errors="ignore").encode()
    for copies in (1, 100):
        with text_file.open("wb") as file:
            file.writelines([block] * copies)
        steps = (("encode", text_file, id_file), ("decode", id_file, "/dev/null"))
        shell = ["sh", "-c", 'out=$1; shift; exec "$@" > "$out"', "sh"]
        costs = [
            measure([*shell, target, *THUNDERTOK, verb, folder, source]) for verb, source, target in steps
        ]
        rows.append(
            [
                f"{10 * copies} MB",
                *(f"{cost.peak_bytes / 1e6:.0f} MB, {cost.seconds:.1f} s" for cost in costs),
            ]
        )
    text_file.unlink()
    id_file.unlink()
    print_table("The commands' peak memory and time", ["Text", "`encode`", "`decode`"], rows)


if __name__ == "__main__":
    bench = Bench(__doc__, ("speed", "equality", "growth"))
    for language in LANGUAGES:
        if "speed" in bench.parts:
            speed(bench, language)
        if "equality" in bench.parts:
            equality(bench, language)
    if "growth" in bench.parts:
        growth(bench)
