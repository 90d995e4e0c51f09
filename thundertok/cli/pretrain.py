"""`thundertok pretrain`"""

import argparse

from thundertok.cli import model_flags
from thundertok.cli.common import print_rows
from thundertok.errors import ThunderTokError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("tokens", nargs="?", metavar="TOKENS", help="a stream from `thundertok tokenize`")
    model_flags.add_training_flags(parser, "llama-tiny", has_defaults=False)
    model_flags.add_tokenizer_flag(parser)
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="print the model's size and the memory of each GPU; without TOKENS, for 128,000 ids",
    )


def run(arguments: argparse.Namespace) -> None:
    from thundertok.lm.config import PretrainConfig
    from thundertok.lm.data.streams import TokenStream

    config = model_flags.config(PretrainConfig, arguments)
    if not (arguments.dry_run or (arguments.tokens and arguments.output)):
        raise ThunderTokError("pretrain needs TOKENS and --output DIR. For the sizes alone, pass --dry-run.")
    model_flags.require_extra("pretrain")
    from thundertok.lm.commands.pretraining import PAPER_VOCAB_SIZE, estimate, pretrain

    if arguments.dry_run:
        vocab_size, tokenizer = PAPER_VOCAB_SIZE, None
        if arguments.tokens:
            vocab_size = (stream := TokenStream(arguments.tokens)).manifest["vocab_size"]
            if config.composed_embeddings:
                tokenizer = stream.tokenizer(arguments.tokenizer).tokenizer
        workers = 1 if arguments.workers is None else arguments.workers
        sizes = estimate(config, vocab_size, workers, tokenizer)
        rows = [("parameters", f"{sizes.parameters:,} with {vocab_size:,} ids")]
        print_rows([*rows, ("GPU memory", sizes.describe(workers))])
        return
    with model_flags.running(arguments) as run_options:
        outcome = pretrain(
            arguments.tokens, config, arguments.output, tokenizer=arguments.tokenizer, **run_options
        )
    model_flags.print_outcome(outcome)
