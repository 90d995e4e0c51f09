"""`thundertok experiment`"""

import argparse
import sys
from typing import TYPE_CHECKING

from thundertok.cli import corpus_flags, model_flags
from thundertok.cli.common import add_run_flags, add_set_flag, parse_setting
from thundertok.cli.output import print_table
from thundertok.errors import ThunderTokError

if TYPE_CHECKING:
    from thundertok.experiment.config import ExperimentConfig
    from thundertok.experiment.plan import Plan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", metavar="CONFIG", help="a shipped one, such as small-english, or a YAML file"
    )
    parser.add_argument(
        "--corpus",
        nargs="+",
        action="extend",
        metavar="CORPUS",
        help="files, folders, globs or URLs to train on",
    )
    corpus_flags.add_valid_flag(parser, "text to measure on and never to train on; may be repeated")
    parser.add_argument(
        "--output", metavar="DIR", help="a folder or URL for all that is made; the same command resumes"
    )
    parser.add_argument("--data-dir", metavar="DIR", help="the benchmarks' rows (from the Hub)")
    add_set_flag(parser, "change one key, such as model.steps")
    parser.add_argument("--dry-run", action="store_true", help="print the plan and its cost")
    corpus_flags.add_reading_flags(parser)
    add_run_flags(parser, "GPUs, or else cores, in use at once (all)").add_argument(
        "--workers-per-run",
        type=int,
        metavar="N",
        help="that train one model together (an even share of the GPUs, or one core)",
    )


def load_config(arguments: argparse.Namespace) -> "ExperimentConfig":
    from thundertok.experiment.config import ExperimentConfig

    flags = {
        key: value for key in ("corpus", "valid", "output", "data_dir") if (value := vars(arguments)[key])
    }
    return ExperimentConfig.load(arguments.config, **dict(map(parse_setting, arguments.set)) | flags)


def run(arguments: argparse.Namespace) -> None:
    model_flags.require_extra(
        "experiment", (*model_flags.TRAINING_MODULES, "lm_eval", "scipy", "matplotlib"), "eval"
    )
    from thundertok.experiment.plan import Plan
    from thundertok.storage import Folder

    config = load_config(arguments)
    arguments.check_destinations(argparse.Namespace(output=config.output))  # The config may name it.
    if not (config.output or arguments.dry_run):
        raise ThunderTokError("experiment needs --output DIR. For the plan alone, pass --dry-run.")
    # With no output there is nothing to resume, as in a folder that does not exist.
    plan = Plan(config, Folder(config.output or "memory://none"), corpus_flags.read_options(arguments))
    (_preview if arguments.dry_run else _carry_out)(plan, arguments)


def _preview(plan: "Plan", arguments: argparse.Namespace) -> None:
    from thundertok.experiment.cost import plan_tables
    from thundertok.experiment.driver import steps_left
    from thundertok.experiment.inputs import check_inputs

    workers = 1 if arguments.workers_per_run is None else arguments.workers_per_run
    check_inputs(plan, left := steps_left(plan, workers), may_fetch=False)
    for table in plan_tables(plan, left, workers):
        print_table(table)


def _carry_out(plan: "Plan", arguments: argparse.Namespace) -> None:
    from thundertok.cli.progress import LogLines
    from thundertok.experiment.driver import run_experiment
    from thundertok.experiment.plan import REPORT
    from thundertok.experiment.report import write_report
    from thundertok.experiment.summary import summarise

    failures = run_experiment(plan, arguments.workers, arguments.workers_per_run, arguments.ray, LogLines())
    if tables := write_report(plan, summarise(plan, failures)):
        for table in tables:
            print_table(table)
        print(f"Wrote {plan.folder / REPORT}", file=sys.stderr)
    if failures:
        (first, cause), more = next(iter(failures.items())), len(failures) - 1
        raise ThunderTokError(
            f"{first}{f' and {more} more step(s)' if more else ''} failed: {cause} "
            "The same command runs what is left."
        )
