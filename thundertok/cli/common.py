"""What the commands that train share: some flags, and the layout of a summary."""

import argparse
from collections.abc import Iterable
from typing import Any

from thundertok.errors import ThunderTokError


def parse_setting(flag: str) -> tuple[str, Any]:
    import yaml

    key, equals, value = flag.partition("=")
    if not equals:
        raise ThunderTokError(f"--set {flag}: write KEY=VALUE, such as seeds=500000.")
    if key == "whole_runs" or (key.endswith("_token") and value != "null"):  # "[PAD]" is no list.
        return key, value
    try:
        return key, yaml.safe_load(value)
    except yaml.YAMLError:
        return key, value


def print_rows(rows: Iterable[tuple[str, str]]) -> None:
    print("\n".join(f"{label:<12} {value}" for label, value in rows))


def add_set_flag(parser: argparse._ActionsContainer, help: str = "change one config key") -> None:
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=help)


def add_run_flags(parser: argparse.ArgumentParser, workers: str) -> Any:
    """Gives their group, for a command that has more."""
    group = parser.add_argument_group("how it runs (none of these changes the result)")
    group.add_argument("--workers", type=int, metavar="N", help=workers)
    group.add_argument("--ray", metavar="ADDRESS|local", help="run on this cluster, or on one started here")
    return group


def add_digits_flag(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--digits",
        choices=["learned", "left", "right", "single"],
        help="make every group of up to three digits a token, grouped from the left or right; or single ones",
    )
