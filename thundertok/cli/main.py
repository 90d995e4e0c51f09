"""The `thundertok` command.

Each subcommand is a module with `add_arguments(parser)` and `run(arguments)`. Those modules import
the heavy libraries inside `run`, which keeps `--help` quick.
"""

import argparse
import io
import logging
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from thundertok.errors import ThunderTokError, escaped
from thundertok.version import __version__

COMMANDS = {
    "train": "learn a tokenizer from a corpus",
    "encode": "turn text into ids",
    "decode": "turn ids back into text",
    "show": "display the tokens of a text",
    "inspect": "list what a vocabulary is made of",
    "baseline": "train BPE, Unigram, SuperBPE or BPE-Mecab on the same corpus",
    "compare": "measure tokenizers against each other on your text",
    "tokenize": "turn a corpus into a token stream for a language model",
    "doctor": "check in minutes that a cluster can train a language model",
    "pretrain": "train a LLaMA3 model on a token stream",
    "finetune": "teach a model to follow instructions",
    "adapt": "give a pretrained model a new tokenizer",
    "extend": "add tokens for your workload to a pretrained model",
    "generate": "continue a prompt with a model",
    "export": "write a model, tokenizer or token stream for other programs",
    "evaluate": "score a model on benchmarks and held-out text, and time it",
    "experiment": "compare tokenizers in language models, from a corpus to a report",
}


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="thundertok", description="Train and use multi-word tokenizers.")
    parser.add_argument("--version", action="version", version=f"thundertok {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in argv[:1]:
            module = import_module(f"thundertok.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run, check_destinations=lambda _: None)
    return parser.parse_args(argv)


def main(argv: Sequence[str] | None = None) -> int:
    return execute(parse(sys.argv[1:] if argv is None else argv))


def execute(arguments: argparse.Namespace) -> int:
    """Run a parsed command, and give its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A console may lack a token's characters.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # A scheduler's stop cleans up too.
    try:
        with _showing_notices():
            arguments.check_destinations(arguments)
            arguments.run(arguments)
        sys.stdout.flush()
    except ThunderTokError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:
        # The reader left, as `head` does. Python flushes once more on exit, so give it somewhere to go.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + 13
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # The stream is looked up late, as progress bars replace it.
        print(escaped(record.getMessage()), file=sys.stderr, flush=True)


@contextmanager
def _showing_notices() -> Iterator[None]:
    """What the library only logs, such as that it is compiling kernels, goes to standard error."""
    log, handler = logging.getLogger("thundertok"), _StandardError()
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False  # Or it would come twice where a library has given the root logger a handler.
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
