"""`thundertok extend`"""

import argparse
from typing import Any

from thundertok.cli import corpus_flags, model_flags
from thundertok.cli.common import print_rows
from thundertok.cli.output import print_table
from thundertok.utils.sizes import format_size


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a folder, URL or Hub name")
    parser.add_argument("corpus", nargs="+", metavar="CORPUS", help="the workload: text or chats")
    parser.add_argument("--add", type=int, metavar="N", help="the number of new tokens (1000)")
    parser.add_argument(
        "--tokenizer-only",
        action="store_true",
        help="write the tokenizer, print its savings, and train nothing",
    )
    corpus_flags.add_valid_flag(parser, "text to measure on; may be repeated (a twentieth of the workload)")
    parser.add_argument(
        "--general",
        action="append",
        default=[],
        metavar="CORPUS",
        help="other text that the model must stay good at; may be repeated (what the model itself writes)",
    )
    model_flags.add_training_flags(parser, "extend-tiny")
    corpus_flags.add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from thundertok.lm.commands.extension import extend
    from thundertok.lm.config import ExtendConfig

    arguments.set = arguments.set + [f"add={arguments.add}"] * (arguments.add is not None)
    config = model_flags.config(ExtendConfig, arguments)
    if not arguments.tokenizer_only:
        model_flags.require_extra("extend")
    with model_flags.running(arguments) as run_options:
        record = extend(
            arguments.model,
            arguments.corpus,
            config,
            arguments.output,
            valid=arguments.valid,
            general=arguments.general,
            tokenizer_only=arguments.tokenizer_only,
            options=corpus_flags.read_options(arguments),
            **run_options,
        )
    _print_record(record, arguments.output)


def _print_record(record: dict[str, Any], output: str) -> None:
    from thundertok.analysis.tables import Cell, Table, signed
    from thundertok.lm.extending.record import MARGIN, TEXTS, worse_on
    from thundertok.storage import Folder

    def change(before: float, after: float, error: str = "") -> Cell:
        return Cell(signed(after / before - 1) if before else "", error)

    def row(label: str, before: float, after: float, form: str, error: str = "") -> list[Cell]:
        return [Cell(label), Cell(f"{before:{form}}"), Cell(f"{after:{form}}"), change(before, after, error)]

    if worse := worse_on(record):
        rises = " and ".join(f"{rise:.1%} more bits per byte on {text}" for text, rise in worse.items())
        print(
            f"The model got worse: it needs {rises}, and the margin is {MARGIN:.0%}. "
            "Lower --add, or train for longer with --set tokens=N.\n"
        )
    tokens, held = {each["added"]: each["tokens"] for each in record["tokens"]}, record["held_out"]
    text = f"{format_size(held['bytes'])} of held-out text in {held['documents']:,} document(s)"
    if not (written := record.get("generation")):
        rows = [
            [Cell(f"{added:,}"), Cell(f"{count:,}"), change(tokens[0], count)]
            for added, count in tokens.items()
        ]
        print_table(Table(f"Tokens of {text}", ["--add", "Tokens", "Change"], [rows], 0))
        print_rows(
            [("tokenizer", f"{Folder(output)}, with {record['added']:,} new tokens that no model knows yet")]
        )
        return
    before, after = written["before"], written["after"]
    reading = [row("Tokens", tokens[0], tokens[record["added"]], ",")] + [
        row(
            f"Bits per byte, {TEXTS[name]}",
            bits["before"],
            bits["after"],
            ".4f",
            f"± {100 * bits['error']:.1f}",
        )
        for name, bits in record["bits_per_byte"].items()
    ]
    writing = [
        row("New tokens among those written", 0, written["share_of_new_tokens"], ".0%"),
        row("Bytes a step", before["bytes_a_step"], after["bytes_a_step"], ".2f"),
        row("Bytes a second", before["bytes_a_second"], after["bytes_a_second"], ",.0f"),
        [Cell("Continuations that loop"), Cell(str(before["loops"])), Cell(str(after["loops"])), Cell("")],
    ]
    notes = (f"The last four are of {written['prompts']} greedy continuations by Transformers' `generate`.",)
    print_table(Table(f"On {text}", ["", "Before", "After", "Change"], [reading, writing], notes=notes))
    print_rows([("model", f"{Folder(output)}, with {record['added']:,} new tokens")])
