"""`thundertok tokenize`"""

import argparse
import sys

from thundertok.cli import corpus_flags, model_flags
from thundertok.cli.common import add_run_flags, print_rows
from thundertok.utils.sizes import format_size


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("tokenizer", metavar="TOKENIZER", help="a folder, URL, tokenizer.json or Hub name")
    parser.add_argument("corpus", nargs="+", metavar="CORPUS", help="a file, folder, glob or URL")
    parser.add_argument(
        "--output", required=True, metavar="DIR", help="a folder or URL; the same command resumes"
    )
    corpus_flags.add_valid_flag(
        parser,
        "text to validate on and never to train on; may be repeated (a data set's validation split, or 1%%)",
    )
    corpus_flags.add_reading_flags(parser)
    add_run_flags(parser, "threads, or tasks at a time with --ray (one a core)")


def run(arguments: argparse.Namespace) -> None:
    from thundertok.corpus.finding.inventory import summary_of
    from thundertok.lm.commands.tokenizing import tokenize
    from thundertok.lm.data.streams import SPLITS

    with model_flags.running(arguments) as run_options:
        stream = tokenize(
            arguments.tokenizer,
            corpus_flags.sources(arguments.corpus, arguments),
            arguments.output,
            valid=corpus_flags.sources(arguments.valid, arguments),
            options=corpus_flags.read_options(arguments),
            **run_options,
        )
    for reason in stream.manifest["skipped_reasons"]:
        print(f"skipped {reason}", file=sys.stderr)
    rows = [("stream", str(stream.folder))]
    rows += [("files", summary_of(record)) for record in [stream.manifest.get("corpus")] if record]
    for split in SPLITS:
        tokens, documents, size = (stream.total(split, unit) for unit in ("tokens", "documents", "bytes"))
        rows.append((split, f"{tokens:,} tokens, {documents:,} documents, {format_size(size)} of text"))
    if skipped := stream.manifest["skipped"]:
        rows.append(("skipped", f"{skipped:,} bad records"))
    print_rows(rows)
