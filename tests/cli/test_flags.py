import argparse
import subprocess
import sys
from collections import defaultdict
from importlib import import_module

import pytest

from thundertok.cli.main import COMMANDS


def test_a_flag_is_written_the_same_way_in_every_command():
    forms = defaultdict(dict)
    for name in COMMANDS:
        import_module(f"thundertok.cli.{name}").add_arguments(parser := argparse.ArgumentParser())
        for action in parser._actions:
            for flag in action.option_strings:
                repeats = isinstance(action, argparse._AppendAction)
                forms[flag][name] = (action.nargs, repeats, tuple(action.choices or ()))
    assert len(forms["--workers"]) > 5
    assert {flag: uses for flag, uses in forms.items() if len(set(uses.values())) > 1} == {}


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=["none", *COMMANDS])
def test_help_loads_no_heavy_library(command):
    run = [sys.executable, "-X", "importtime", "-m", "thundertok", *command, "--help"]
    result = subprocess.run(run, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"numba", "numpy", "pyarrow", "pydantic", "ray", "torch"}
