"""`thundertok baseline`: train one of the tokenizers that Thunder-Tok is compared with."""

import argparse
import sys

from thundertok.cli import corpus_flags
from thundertok.cli.common import add_digits_flag


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=["bpe", "unigram", "superbpe", "bpe-mecab"], help="the algorithm")
    parser.add_argument("corpus", nargs="+", metavar="CORPUS", help="files, folders, globs or URLs")
    parser.add_argument("--output", required=True, metavar="DIR", help="the folder or URL to write")
    parser.add_argument(
        "--vocab-size",
        required=True,
        type=int,
        metavar="N",
        help="ids in all, bytes and <|endoftext|> included",
    )
    add_digits_flag(parser)
    parser.add_argument(
        "--cuts", choices=["paper", "lines"], help="what no token of superbpe crosses (paper)"
    )
    parser.add_argument(
        "--switch-percent", type=int, metavar="N", help="superbpe's share of ids within words (90)"
    )
    corpus_flags.add_reading_flags(parser)
    corpus_flags.add_selection_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from thundertok.baselines import train_baseline
    from thundertok.storage import redact

    choices = {key: getattr(arguments, key) for key in ("digits", "cuts", "switch_percent")}
    tally = train_baseline(
        arguments.kind,
        corpus_flags.sources(arguments.corpus, arguments),
        arguments.output,
        arguments.vocab_size,
        options=corpus_flags.read_options(arguments),
        sample=corpus_flags.sample(arguments),
        sample_percent=arguments.sample_percent,
        **{key: value for key, value in choices.items() if value is not None},
    )
    if tally.skipped:
        print(f"warning: bad records skipped: {tally.skipped:,}", file=sys.stderr)
    print(f"Wrote {arguments.kind} with {arguments.vocab_size:,} ids to {redact(arguments.output)}")
