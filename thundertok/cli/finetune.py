"""`thundertok finetune`"""

import argparse

from thundertok.cli import corpus_flags, model_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a folder, URL or Hub name")
    parser.add_argument(
        "data", nargs="+", metavar="DATA", help="a file, folder, glob or URL of messages, ShareGPT or Alpaca"
    )
    model_flags.add_training_flags(parser, "finetune-tiny")
    corpus_flags.add_valid_flag(
        parser, "conversations to validate on; may be repeated (every hundredth)", "DATA"
    )
    group = parser.add_argument_group("reading the data")
    group.add_argument("--prompt-field", metavar="NAME", help="(instruction, question or prompt)")
    group.add_argument("--answer-field", metavar="NAME", help="(output, response, answer or completion)")
    corpus_flags.add_decoding_flags(group, "JSON and CSV")


def run(arguments: argparse.Namespace) -> None:
    from thundertok.corpus import ReadOptions
    from thundertok.lm.config import FinetuneConfig

    config = model_flags.config(FinetuneConfig, arguments)
    options = ReadOptions(encoding=arguments.encoding, on_error=arguments.on_error)
    model_flags.require_extra("finetune")
    from thundertok.lm.commands.finetuning import finetune
    from thundertok.lm.data.conversations import Fields

    with model_flags.running(arguments) as run_options:
        outcome = finetune(
            arguments.model,
            arguments.data,
            config,
            arguments.output,
            valid=arguments.valid,
            options=options,
            fields=Fields(arguments.prompt_field, arguments.answer_field),
            **run_options,
        )
    model_flags.print_outcome(outcome)
