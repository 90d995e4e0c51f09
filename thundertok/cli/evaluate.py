"""`thundertok evaluate`: score a model on benchmarks and held-out text, and time it."""

import argparse
import json
import sys
from typing import TYPE_CHECKING, Any

from thundertok.cli import corpus_flags, model_flags
from thundertok.cli.common import add_run_flags, print_rows
from thundertok.cli.output import output_files, print_table
from thundertok.errors import ThunderTokError
from thundertok.evaluation.suites import (
    BENCHMARKS,
    BITS_PER_BYTE,
    CANONICAL_BITS,
    INFERENCE_TIME,
    MEASURES,
    SUITES,
    expand,
)

if TYPE_CHECKING:
    from thundertok.analysis.tables import Table

_MODULES = ("torch", "transformers", "lm_eval", "datasets", "nltk", "langdetect", "immutabledict")
_CHANGES = {"seam": "Seam", "prompt_cut": "Prompts cut", "response_cut": "Responses cut"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"Suites: {', '.join(SUITES)}. Benchmarks: {', '.join(BENCHMARKS)}."
    parser.add_argument(
        "model", metavar="MODEL", help="a model's folder or URL, or a Hub name such as distilbert/distilgpt2"
    )
    parser.add_argument(
        "--tasks",
        required=True,
        action="extend",
        type=lambda names: [name for name in map(str.strip, names.split(",")) if name],
        metavar="NAME,...",
        help=f"benchmarks, suites, {BITS_PER_BYTE}, {CANONICAL_BITS} and {INFERENCE_TIME}",
    )
    parser.add_argument("--json", metavar="FILE", help="write every figure as JSON, in lm-eval's layout")

    group = parser.add_argument_group("benchmarks")
    group.add_argument("--data-dir", metavar="DIR", help="a folder or URL with TASK/SPLIT.jsonl (the Hub)")
    group.add_argument("--limit", type=int, metavar="N", help="take the first N rows of each benchmark")
    group.add_argument(
        "--max-tokens", type=int, metavar="N", help="of a response (IFEval 1,280; GSM8K 256; Ko-GSM8K 2,048)"
    )
    group.add_argument(
        "--prompt-bytes", type=int, metavar="N", help="keep the last N bytes of each prompt (all)"
    )
    group.add_argument(
        "--chat",
        action=argparse.BooleanOptionalAction,
        help="put the prompts of IFEval and Ko-IFEval in the chat template (if the model has one)",
    )
    group.add_argument("--samples", metavar="FILE", help="write each row's prompts and results as JSON Lines")

    group = parser.add_argument_group(f"{BITS_PER_BYTE} and {INFERENCE_TIME}")
    corpus_flags.add_text_flag(group, "held-out text: files, folders, quoted globs or URLs, measured as one")
    group.add_argument(
        "--window-bytes", type=int, metavar="N", help="the text that the model sees at once (3 a position)"
    )
    group.add_argument("--by", metavar="COLUMN", help="give bits per byte for each value of this column too")
    group.add_argument("--sentences", type=int, default=1000, metavar="N", help="how many to time (1000)")
    corpus_flags.add_reading_flags(parser)
    parser.add_argument(
        "--device", choices=["auto", "cpu", "gpu"], default="auto", help="auto takes GPUs if there are any"
    )
    add_run_flags(parser, "processes (one; with --ray one a GPU, or else one a core)")


def run(arguments: argparse.Namespace) -> None:
    names = expand(arguments.tasks)
    if arguments.text and MEASURES.keys().isdisjoint(names):
        raise ThunderTokError(f"no task reads --text. Add {BITS_PER_BYTE} or {INFERENCE_TIME} to --tasks.")
    from thundertok.evaluation.rows import files_in
    from thundertok.outputs import Inputs

    rows = files_in(arguments.data_dir, names)
    inputs = Inputs([arguments.text], [arguments.model], rows, arguments.whole_files)
    outputs = output_files({"--json": arguments.json, "--samples": arguments.samples}, inputs)
    model_flags.require_extra("evaluate", _MODULES, "eval")
    from thundertok.evaluation.driver import evaluate
    from thundertok.storage.records import dump

    if arguments.ray is None and (arguments.workers or 1) > 1:
        arguments.ray = "local"
    with model_flags.running(arguments) as run_options:
        report = evaluate(
            arguments.model,
            arguments.tasks,
            data_dir=arguments.data_dir,
            text=arguments.text and corpus_flags.sources(arguments.text, arguments),
            options=corpus_flags.read_options(arguments),
            limit=arguments.limit,
            by=arguments.by,
            window_bytes=arguments.window_bytes,
            prompt_bytes=arguments.prompt_bytes,
            sentences=arguments.sentences,
            max_tokens=arguments.max_tokens,
            chat=arguments.chat,
            samples="--samples" in outputs,
            device=arguments.device,
            **run_options,
        )

    # Files first: a reader that closes the pipe early must not cost them.
    samples = report.pop("samples", {})
    for flag, (folder, name) in outputs.items():
        folder.write(name, dump(report) if flag == "--json" else _json_lines(samples))
        print(f"Wrote {folder / name}", file=sys.stderr)
    _print(report)
    if missing := report["missing"]:
        raise ThunderTokError(f"no data for {', '.join(missing)}. {next(iter(missing.values()))}")


def _json_lines(samples: dict[str, list[dict[str, Any]]]) -> bytes:
    rows = ({"task": task, **row} for task, part in samples.items() for row in part)
    return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows).encode(
        errors="backslashreplace"
    )


def _print(report: dict[str, Any]) -> None:
    from thundertok.analysis.tables import printable

    results = report["results"]
    if results.keys() & BENCHMARKS.keys():
        print_table(_table(report))
    for name, label in {BITS_PER_BYTE: "bits/byte", CANONICAL_BITS: "canonical"}.items():
        if not (bits := results.get(name)):
            continue
        figure = f"{bits['bits_per_byte,none']:.4f} {_spread(bits['bits_per_byte_stderr,none'], 1, 4)}"
        size = f"{bits['bytes,none']:,} bytes, {bits['tokens,none']:,} tokens"
        print_rows([(label, f"{figure.strip()} over {size}")])
        for group, value in bits.get("groups", {}).items():
            print_rows([(f"  {printable(group)}", f"{value:.4f}")])
    if time := results.get(INFERENCE_TIME):
        size = f"{time['sentences,none']:,} sentences, {time['tokens,none']:,} tokens"
        speed = f"{time['ms_per_token,none']:.2f} ms a token"
        print_rows([("inference", f"{time['seconds,none']:.2f} s for {size}, {speed}")])


def _table(report: dict[str, Any]) -> "Table":
    from thundertok.analysis.tables import Cell, Table

    rows, averages = [], []
    for name, figures in report["results"].items():
        if name in SUITES:
            averages.append([Cell(name), Cell("average"), Cell(f"{100 * figures['average,none']:.2f}")])
        for metric in BENCHMARKS[name].metrics if name in BENCHMARKS else ():
            error = _spread(figures[metric.replace(",", "_stderr,")], 100, 2)
            changes = report["changes"][name]
            counts = [report["n-shot"][name], report["n-samples"][name]["effective"], changes["requests"]]
            rows.append(
                [Cell(name), Cell(metric.removesuffix(",none")), Cell(f"{100 * figures[metric]:.2f}", error)]
                + [Cell(f"{count:,}") for count in (*counts, *map(changes.get, _CHANGES))]
            )
    headers = ["Task", "Metric", "Percent", "Shots", "Rows", "Requests", *_CHANGES.values()]
    return Table("Benchmarks", headers, [rows, averages], labels=2)


def _spread(error: float | str, scale: int, digits: int) -> str:
    """lm-eval has "N/A" for the standard error of one row."""
    return "" if isinstance(error, str) else f"± {scale * error:.{digits}f}"
