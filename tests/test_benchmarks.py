import subprocess
import sys

from tests.tools import ROOT


def test_every_benchmark_still_finds_what_it_imports():
    """They take hours, so nothing else would notice a module that has moved."""
    scripts = sorted(file.stem for file in (ROOT / "benchmarks").glob("*.py"))
    assert len(scripts) > 10
    subprocess.run(
        [sys.executable, "-c", f"import {', '.join(scripts)}"], cwd=ROOT / "benchmarks", check=True
    )
