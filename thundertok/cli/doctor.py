"""`thundertok doctor`"""

import argparse

from thundertok.cli import model_flags
from thundertok.cli.common import add_run_flags, add_set_flag, parse_setting, print_rows
from thundertok.errors import ThunderTokError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--output",
        required=True,
        metavar="DIR",
        help="a folder or URL where runs will write; it is left as it is",
    )
    parser.add_argument(
        "--config", metavar="NAME|FILE", help="the model to time (llama-560m on GPUs, llama-tiny on CPUs)"
    )
    parser.add_argument(
        "--vocab-size", type=int, metavar="N", help="of that model (128000 on GPUs, 4000 on CPUs)"
    )
    add_set_flag(parser)
    add_run_flags(parser, "processes (one a GPU; without GPUs one, or one a core with --ray)")


def run(arguments: argparse.Namespace) -> None:
    from thundertok.lm.config import PretrainConfig

    def load(usual: str) -> PretrainConfig:
        return PretrainConfig.load(arguments.config or usual, **dict(map(parse_setting, arguments.set)))

    model_flags.require_extra("doctor")
    from thundertok.doctor.driver import examine

    with model_flags.running(arguments) as run_options:
        findings = examine(arguments.output, load, arguments.vocab_size, **run_options)
    print_rows([(each.check, each.text if each.is_sound else f"FAILED: {each.text}") for each in findings])
    if failed := [each for each in findings if not each.is_sound]:
        raise ThunderTokError(
            f"{len(failed)} check(s) failed. The first is {failed[0].check}: {failed[0].text}"
        )
