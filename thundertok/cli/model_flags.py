"""What the commands for language models share: their flags, their extra and their summary."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeVar

from thundertok.cli.common import add_run_flags, add_set_flag, parse_setting, print_rows
from thundertok.errors import require

if TYPE_CHECKING:
    from thundertok.lm.config import LoopConfig
    from thundertok.lm.training.driver import Outcome

Config = TypeVar("Config", bound="LoopConfig")

TRAINING_MODULES = ("torch", "transformers", "deepspeed", "tensorboardX", "pandas")


def require_extra(command: str, modules: tuple[str, ...] = TRAINING_MODULES, extra: str = "lm") -> None:
    """Imports nothing that is there, as DeepSpeed picks its device when it is imported."""
    for module in modules:
        if find_spec(module) is None:
            require(module, extra, f"thundertok {command}")


def add_training_flags(parser: argparse.ArgumentParser, example: str, has_defaults: bool = True) -> None:
    parser.add_argument(
        "--output",
        required=has_defaults,
        metavar="DIR",
        help="a folder or URL for the model and its checkpoints; the same command resumes",
    )
    parser.add_argument(
        "--config",
        required=not has_defaults,
        metavar="NAME|FILE",
        help=f"a shipped config, such as {example}, or a YAML file",
    )
    add_set_flag(parser)
    add_run_flags(parser, "processes (one a GPU; without GPUs one, or one a core with --ray)")


def add_tokenizer_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--tokenizer", metavar="TOKENIZER", help="refuse a stream that another one made")


def config(kind: type[Config], arguments: argparse.Namespace) -> Config:
    settings = dict(map(parse_setting, arguments.set))
    return kind.load(arguments.config, **settings) if arguments.config else kind(**settings)


@contextmanager
def running(arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The keyword arguments that say how a command runs and where it shows its progress."""
    from thundertok.cli.progress import show_progress

    with show_progress() as progress:
        yield {"workers": arguments.workers, "ray": arguments.ray, "progress": progress}


def print_outcome(outcome: "Outcome") -> None:
    from thundertok.lm.training.original import FIGURE
    from thundertok.utils.sizes import format_size

    sizes = outcome.sizes
    rows = [
        ("model", str(outcome.folder)),
        ("parameters", f"{sizes.parameters:,}, {sizes.trained:,} trained"),
    ]
    for last in outcome.metrics[-1:]:
        seen = f"{last['tokens']:,} tokens, {format_size(last['bytes'])}, {last['passes']:.2f} passes"
        rows.append(("seen", f"{last['step']:,} steps, {seen}"))
        if skipped := last.get("skipped_steps"):
            rows.append(("skipped", f"{skipped:,} step(s) whose gradient was not finite"))
    rows += [("loss", f"{record['loss']:.4f}") for record in outcome.metrics if "loss" in record][-1:]
    if figures := [record["valid_bits_per_byte"] for record in outcome.metrics if "valid_loss" in record]:
        rows.append(("validation", f"{figures[-1]:.4f} bits per byte, from {figures[0]:.4f} at step 0"))
        if original := outcome.metrics[0].get(FIGURE):
            change = figures[-1] / original - 1
            verdict = f"{abs(change):.1%} {'worse' if change > 0 else 'better'}"
            rows.append(("original", f"{original:.4f} on the same text, so the new model is {verdict}"))
    print_rows(rows)
