"""Our vocabulary in other libraries, and the cost of short calls and of long texts, with 128,000 ids.

throughput.py has the race against BPE.
"""

import json
import statistics
import subprocess
import time
from pathlib import Path

import tokenizers
from common import LANGUAGES, ROOT, THUNDERTOK, Bench, measure, print_table, texts_of
from sentencepiece import sentencepiece_model_pb2 as proto
from throughput import Contestant, race

from thundertok import Tokenizer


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


def medians(bench: Bench, entries: list[Contestant], warm_up: list[str], unseen: list[str]) -> list[float]:
    return list(map(statistics.median, race(bench, entries, warm_up, unseen)))


def same_vocabulary(bench: Bench, language: str) -> None:
    ours, unseen = bench.tokenizer(language, "paper"), texts_of(bench.validation_file(language))
    models = {"thundertok": ours, "sentencepiece": sentencepiece_model(ours), "tokenizers 0.23": ours}
    warm_up = texts_of(bench.training_files(language)[0])[: len(unseen)]
    entries = [(*model, way) for model in models.items() for way in ("batch", "calls")]
    size, times = sum(len(text.encode()) for text in unseen) / 1e6, medians(bench, entries, warm_up, unseen)
    rows = [
        [library, way, f"{size / seconds:.1f}", f"{seconds / times[way == 'calls']:.1f}"]
        for (library, _, way), seconds in zip(entries, times, strict=True)
    ]
    print_table(f"{language}: our vocabulary on one core", ["", "", "MB/s", "Ours ÷ this"], rows)


def sentences(texts: list[str]) -> list[str]:
    data = " ".join(texts).encode()[:500_000]
    return [data[start : start + 100].decode(errors="ignore") for start in range(0, len(data), 100)]


def latency(bench: Bench, language: str) -> None:
    ours, both = bench.tokenizer(language, "paper"), ("thundertok", "tokenizers 0.23")
    warm_up = sentences(texts_of(bench.training_files(language)[0]))
    short = sentences(texts_of(bench.validation_file(language)))
    call = medians(bench, [(each, ours, "calls") for each in both], warm_up, short)
    start = medians(bench, [(each, ours, "start") for each in both], [], [])
    rows = [
        [
            "100 bytes a call, µs",
            *(f"{1e6 * spent / len(short):.1f}" for spent in call),
            f"{call[0] / call[1]:.2f}",
        ],
        ["Import, load, first call, s", *(f"{spent:.2f}" for spent in start), f"{start[0] / start[1]:.2f}"],
    ]
    print_table(f"{language}: latency", ["", "Thunder-Tok", "`tokenizers` 0.23", "Ratio"], rows)


def equality(bench: Bench, language: str) -> None:
    folder = bench.tokenizer(language, "paper")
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
    folder = bench.tokenizer("en", "paper")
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
            same_vocabulary(bench, language)
            latency(bench, language)
        if "equality" in bench.parts:
            equality(bench, language)
    if "growth" in bench.parts:
        growth(bench)
