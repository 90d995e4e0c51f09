"""`thundertok compare`: measure tokenizers against each other on a corpus."""

import argparse
import sys

from thundertok.cli import corpus_flags
from thundertok.cli.output import output_files, print_table
from thundertok.errors import require


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tokenizers",
        nargs="+",
        metavar="TOKENIZER",
        help="a tokenizer's folder, a tokenizer.json, or a Hub name such as openai-community/gpt2",
    )
    corpus_flags.add_text_flag(
        parser, "held-out text; each file, folder, quoted glob or URL is measured by itself", required=True
    )
    parser.add_argument(
        "--reference", metavar="TOKENIZER", help="what changes are measured against (the first)"
    )
    parser.add_argument(
        "--by", default="source", metavar="COLUMN", help="group by this column; '' for none (source)"
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of the intervals and the examples (0)"
    )
    parser.add_argument("--json", metavar="FILE", help="write every figure as JSON")
    parser.add_argument(
        "--report", metavar="FILE.html", help="write a page with figures, examples and a search"
    )
    corpus_flags.add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from thundertok.analysis import compare, render_report
    from thundertok.analysis.tables import all_tables
    from thundertok.outputs import Inputs

    inputs = Inputs([arguments.text], arguments.tokenizers, whole_files=arguments.whole_files)
    outputs = output_files({"--json": arguments.json, "--report": arguments.report}, inputs)
    if arguments.report is not None:
        require("jinja2", "compare", "The report")
        require("matplotlib", "compare", "The report")

    comparison = compare(
        arguments.tokenizers,
        arguments.text,
        reference=arguments.reference,
        by=arguments.by,
        seed=arguments.seed,
        options=corpus_flags.read_options(arguments),
    )
    if arguments.by not in ("", "source") and not any(corpus.groups for corpus in comparison.corpora):
        print(f"warning: --by {arguments.by!r}: the column is absent or has one value", file=sys.stderr)
    # Files first: a reader that closes the pipe early must not cost them.
    for flag, (folder, name) in outputs.items():
        folder.write(name, (comparison.to_json() if flag == "--json" else render_report(comparison)).encode())
    for table in all_tables(comparison):
        print_table(table)
    for folder, name in outputs.values():
        print(f"Wrote {folder / name}", file=sys.stderr)
