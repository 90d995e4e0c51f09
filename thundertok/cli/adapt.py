"""`thundertok adapt`"""

import argparse

from thundertok.cli import model_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a folder, URL or Hub name")
    parser.add_argument("tokens", metavar="TOKENS", help="a stream made with the new tokenizer")
    model_flags.add_training_flags(parser, "adapt-qwen2.5-1.5b")
    model_flags.add_tokenizer_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    from thundertok.lm.config import AdaptConfig

    config = model_flags.config(AdaptConfig, arguments)
    model_flags.require_extra("adapt")
    from thundertok.lm.commands.adaptation import adapt

    with model_flags.running(arguments) as run_options:
        outcome = adapt(
            arguments.model,
            arguments.tokens,
            config,
            arguments.output,
            tokenizer=arguments.tokenizer,
            **run_options,
        )
    model_flags.print_outcome(outcome)
