"""What the jobs share. Import it before `thundertok`, which it puts on the path."""

import argparse
import os
import sys
from pathlib import Path
from typing import NoReturn

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # The checkout need not be installed.

from thundertok.cli.main import execute, parse
from thundertok.errors import ThunderTokError
from thundertok.storage.remote import local_path

_WRITTEN = ("output", "work_dir", "json", "samples")


def parse_job(command: str, flags: list[str], check_folders: bool = True) -> argparse.Namespace:
    """A command's arguments, set to run on the job's cluster, or on a local one outside a job."""
    # Or evaluate.py would stand in for the package of that name, which lm-eval and transformers look for.
    sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != Path(__file__).resolve().parent]
    arguments = parse([command, *flags])
    arguments.ray = arguments.ray or ("auto" if "RAY_ADDRESS" in os.environ else "local")
    if check_folders:
        arguments.check_destinations = _check_destinations
    return arguments


def _check_destinations(arguments: argparse.Namespace) -> None:
    for name in _WRITTEN:
        location = getattr(arguments, name, None)
        if location and "/runtime_resources/working_dir_files/" in (local_path(location) or ""):
            raise ThunderTokError(
                f"--{name.replace('_', '-')} {location} lies in Ray's copy of --working-dir, which Ray "
                "deletes after the job. Pass an absolute path or a URL."
            )


def run_job(command: str) -> NoReturn:
    sys.exit(execute(parse_job(command, sys.argv[1:])))
