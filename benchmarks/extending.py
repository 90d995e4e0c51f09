"""`extend` on SmolLM2-135M, beside the original, a control, mean initialisation and `adapt`.

It takes about ten hours of one core without bfloat16, and resumes if it is interrupted. The part `curves`
redraws two figures in docs/.
"""

import json
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import torch
from common import ROOT, THUNDERTOK, Bench, print_table, texts_of

from thundertok import TrainConfig, train
from thundertok.analysis.plots import Axis, Series, compact, palette, plot
from thundertok.baselines import load_tokenizer
from thundertok.cli.progress import LogLines
from thundertok.corpus import ReadOptions
from thundertok.distributed.threads import ThreadCluster
from thundertok.lm.commands.adaptation import adapt
from thundertok.lm.commands.extension import extend
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.config import AdaptConfig, ExtendConfig
from thundertok.lm.extending import training, vocabulary
from thundertok.lm.extending.model import Extended, InputRows, OutputRows
from thundertok.lm.extending.probing import Probes
from thundertok.lm.extending.report import Report
from thundertok.lm.extending.workload import Workload, read_workload
from thundertok.lm.training.journal import read_metrics
from thundertok.storage import Folder

MODEL = "HuggingFaceTB/SmolLM2-135M"
PASSAGE_BYTES = 3000  # Each is scored in one window. Of code, that is longer than a row in training.


class Case(NamedTuple):
    folder: str
    sources: list[str]
    passages: int
    add: int
    tokens: int


CASES = {
    "python": Case("code", ["python"], 16, 700, 700_000),
    "korean": Case("ko", ["wikipedia_ko", "petitions"], 8, 250, 700_000),
}
LONG = {"validate_every": 96, "validation_sequences": 32}
SHORT = {"steps": 32, "validate_every": 16, "validation_sequences": 16}
SHORT_ADDS = (200, 700, 1600)


class MeanStart(Extended):
    """The usual way: each new row starts as the mean of its parts' rows, and is trained as it is."""

    def _means(self, table: torch.Tensor) -> tuple[torch.Tensor, ...]:
        start = torch.stack([table[parts].mean(0) for parts in self.parts])
        return self._grown(table), self._new_ids(), start, start.new_zeros(len(start), 1)

    def _inputs(self, table: torch.Tensor) -> InputRows:
        return InputRows(*self._means(table), spread=(table - table.mean(0)).std())

    def _outputs(self, table: torch.Tensor, bias: torch.Tensor | None) -> OutputRows:
        width = table.shape[1]
        return OutputRows(bias, *self._means(table), whitening=torch.eye(width), constant=torch.zeros(width))


def rows_of(files: list[Path], sources: list[str]) -> pa.Table:
    return pq.read_table(files).filter(pc.field("source").isin(sources))


def workload_of(bench: Bench, name: str) -> str:
    file = bench.work / "extending" / f"{name}.parquet"
    if not file.exists():
        file.parent.mkdir(exist_ok=True)
        pq.write_table(rows_of(bench.training_files(CASES[name].folder), CASES[name].sources), file)
    return str(file)


def divided(bench: Bench, name: str) -> Workload:
    """Into the same two parts as by `extend`."""
    return read_workload(
        [workload_of(bench, name)], (), ReadOptions(), vocabulary.MERGE_BYTES, ThreadCluster()
    )


def passages(documents: list[str], count: int) -> list[str]:
    """Whole lines from the middle of some documents, as their starts are often a licence or a title."""
    long = [text.encode() for text in documents if len(text.encode()) > 1.5 * PASSAGE_BYTES]
    middles = (text[(len(text) - PASSAGE_BYTES) // 2 :][:PASSAGE_BYTES] for text in long)
    lines = (middle.partition(b"\n")[2].rpartition(b"\n")[0].decode() for middle in middles)
    return list(filter(None, lines))[:count]


def scored(bench: Bench, name: str, groups: dict[str, list[str]]) -> list[object]:
    """The flags that have `evaluate` score these texts."""
    file = bench.work / "extending" / f"{name}-scored.parquet"
    rows = [{"text": text, "group": group} for group, texts in groups.items() for text in texts]
    pq.write_table(pa.Table.from_pylist(rows), file)
    return ["--text", file, "--by", "group", "--window-bytes", 2 * PASSAGE_BYTES]


def extended(bench: Bench, name: str, variant: str = "", **settings: int) -> tuple[Path, dict[str, Any]]:
    output = bench.work / "extending" / (name + variant)
    config = ExtendConfig(**settings or {"add": CASES[name].add, "tokens": CASES[name].tokens} | LONG)
    return output, extend(MODEL, [workload_of(bench, name)], config, str(output), progress=LogLines())


@contextmanager
def lean(bench: Bench, name: str) -> Iterator[None]:
    """The further runs on a workload share their probes, and time no generation."""
    with (
        patch.object(Probes, "_folder", Folder(str(bench.work / "extending" / f"{name}-probes"))),
        patch.object(Report, "_generation") as it,
    ):
        it.return_value = None
        yield


def control(bench: Bench, name: str) -> Path:
    """Its one new token is two bytes that UTF-8 never has in a row, so it reads the old ids."""

    def never(bpe: Any, *_: Any) -> list[tuple[int, int]]:
        return [(bpe.tokenizer.spellings.index(b"\xd0"),) * 2]

    with lean(bench, name), patch.object(vocabulary, "learn", never):
        return extended(bench, name, "-control", add=1, tokens=CASES[name].tokens, validation_sequences=2)[0]


def scores(bench: Bench, model: object, file: str, *flags: object) -> dict[str, Any]:
    if not (path := bench.work / "extending" / f"{file}.json").exists():
        command = [*THUNDERTOK, "evaluate", model, "--data-dir", bench.data / "benchmarks", "--json", path]
        subprocess.run(list(map(str, [*command, *flags])), check=True)
    return json.loads(path.read_bytes())["results"]


def on_workload(bench: Bench, name: str, model: object) -> dict[str, float]:
    case = CASES[name]
    valid = rows_of([bench.validation_file(case.folder)], case.sources)["text"].to_pylist()
    groups = {"Held out": divided(bench, name).held, "`valid`": valid}
    flags = scored(bench, name, {group: passages(texts, case.passages) for group, texts in groups.items()})
    found = scores(bench, model, f"{Path(str(model)).name}-on-{name}", "--tasks", "bits_per_byte", *flags)
    return found["bits_per_byte"]["groups"]


def on_english(bench: Bench, model: object) -> dict[str, Any]:
    name = f"{Path(str(model)).name}-on-english"
    flags = scored(bench, name, {"English": passages(texts_of(bench.validation_file("en")), 16)})
    return scores(bench, model, name, "--tasks", "bits_per_byte,piqa", *flags)


def table(bench: Bench, name: str) -> None:
    folder, record = extended(bench, name)
    rows, original = [], {}
    for label, model in {"Original": MODEL, "Extended": folder, "Control": control(bench, name)}.items():
        english = on_english(bench, model)
        bits, piqa = on_workload(bench, name, model) | english["bits_per_byte"]["groups"], english["piqa"]
        original = original or bits
        changes = [f"{bits[group]:.4f} ({bits[group] / original[group] - 1:+.1%})" for group in original]
        rows.append([label, *changes, f"{piqa['acc,none']:.1%} ± {196 * piqa['acc_stderr,none']:.1f}"])
    print_table(f"{name}: bits per byte, and accuracy", ["", *original, "PIQA"], rows)
    print(json.dumps(record, indent=1))


class Curve(NamedTuple):
    """The rise in bits per byte on held-out text by the tokens of training, and the change in its tokens."""

    points: list[tuple[float, float]]
    tokens: float


def points_of(folder: Path, original: float | None = None) -> list[tuple[float, float]]:
    metrics = [each for each in read_metrics(Folder(str(folder))) if "valid_bits_per_byte" in each]
    original = original or metrics[0]["original_bits_per_byte"]
    return [(each["tokens"], each["valid_bits_per_byte"] / original - 1) for each in metrics]


def curve_of(folder: Path, record: dict[str, Any]) -> Curve:
    tokens = {each["added"]: each["tokens"] for each in record["tokens"]}
    points = points_of(folder, record["bits_per_byte"]["workload"]["before"])
    return Curve(points, tokens[record["added"]] / tokens[0] - 1)


def short(bench: Bench, add: int, start: type = Extended) -> Curve:
    with lean(bench, "python"), patch.object(training, "Extended", start):
        return curve_of(*extended(bench, "python", f"-{start.__name__}-{add}", add=add, **SHORT))


def adapted(bench: Bench) -> Curve:
    """To a tokenizer of the original's size, which the default recipe learns from the workload."""
    workload, old = divided(bench, "python"), load_tokenizer(MODEL)
    tokenizer, tokens, model = (
        bench.work / "extending/adapt" / each for each in ("tokenizer", "ids", "model")
    )
    if not (tokens / "tokens.json").exists():
        train(iter(workload.train), TrainConfig(vocab_size=old.vocab_size), output=tokenizer)
        tokenize(str(tokenizer), iter(workload.train), str(tokens), valid=iter(workload.held))
    config = AdaptConfig(**SHORT, sequence_length=512, batch_size=4, learning_rate=3e-3)
    adapt(MODEL, str(tokens), config, str(model), progress=LogLines())
    before, after = (len(each.encode_flat(workload.held)[0]) for each in (old, load_tokenizer(tokenizer)))
    return Curve(points_of(model), after / before - 1)


def curves(bench: Bench) -> None:
    add, up = CASES["python"].add, Axis("Bits per byte against the original", "{:+.0%}".format)
    by_add = {each: short(bench, each) for each in SHORT_ADDS}
    by_way = {
        "Long": curve_of(*extended(bench, "python")),
        "Short": by_add[add],
        "Short, mean start": short(bench, add, MeanStart),
        "Short, adapt": adapted(bench),
    }
    colours = palette(by_way, "Short, adapt")

    def draw(file: str, lines: dict[str, list[tuple[float, float]]], across: Axis) -> None:
        series = [Series(name, colours[name], points) for name, points in lines.items()]
        (ROOT / "docs" / file).write_text(plot(series, across, up, marked=True), "utf-8")

    trained = {name: curve.points[1:] for name, curve in by_way.items()}
    draw("extending-by-training.svg", trained, Axis("Tokens of training", compact, is_logarithmic=True))
    ends = {name: [(add, curve.points[-1][1])] for name, curve in by_way.items() if "adapt" not in name}
    ends["Short"] = [(each, curve.points[-1][1]) for each, curve in by_add.items()]
    draw("extending-by-add.svg", ends, Axis("New tokens", compact, is_logarithmic=True))
    rows = [
        [name, f"{curve.tokens:+.1%}", ", ".join(f"{at:,.0f}: {rise:+.1%}" for at, rise in curve.points)]
        for name, curve in (by_way | {f"Short, --add {each}": by_add[each] for each in by_add}).items()
    ]
    print_table("python", ["", "Tokens", "Bits per byte, by the tokens of training"], rows)


if __name__ == "__main__":
    bench = Bench(__doc__, (*CASES, "curves"))
    for part in bench.parts:
        curves(bench) if part == "curves" else table(bench, part)
