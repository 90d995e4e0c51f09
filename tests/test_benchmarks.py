import os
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


def test_the_trials_for_a_gpu_pass_on_a_cpu_without_ray(tmp_path):
    (tmp_path / "ray.py").write_text("raise ImportError('this machine has no Ray')")
    # The default backend would take a minute to generate the same arithmetic as C++.
    quick = {"TORCH_COMPILE_OVERRIDE_BACKENDS": ">=0:eager", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, ROOT / "benchmarks/gpu.py", "--cpu", "--work", tmp_path / "work"],
        env=os.environ | quick | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("\nok ") == 13 and "| default-equal-tokens | " in done.stdout
