import subprocess
import sys

import pytest
from numba.core import event

from tests.tools import ROOT, paper
from thundertok import TrainConfig
from thundertok.training import warm_up

# Kernels come from the cache if they are there. Either way a process lists the types that it has them for.
PROGRAM = """
from thundertok import TrainConfig, demo, train
from thundertok.kernel.jit import _fates
from thundertok.training import warm_up

def loaded():
    return {(kernel.py_func.__name__, str(types)) for kernel in _fates for types in kernel.signatures}

train(iter(list(demo.paragraphs())[:200]), vocab_size=500, workers=2)
needed = loaded()
for name in warm_up.rehearsals_for(TrainConfig()):
    warm_up.REHEARSALS[name]()
print(loaded() - needed)
"""


@pytest.mark.slow
def test_the_rehearsals_compile_nothing_that_a_run_does_not_need():
    result = subprocess.run([sys.executable, "-c", PROGRAM], cwd=ROOT, text=True, capture_output=True)
    assert result.stdout == "set()\n", result.stderr


def test_the_papers_recipe_needs_neither_savings_nor_places():
    assert warm_up.REHEARSALS.keys() - warm_up.rehearsals_for(paper()) == {"savings", "places"}


def test_helpers_start_only_when_a_kernel_is_missing_and_end_with_the_run(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1])
    with warm_up.compiling_ahead(TrainConfig(), 3):
        assert not started
        for _ in range(2):
            with event.trigger_event("numba:compile", {"dispatcher": None}):
                pass
    assert sorted(name for process in started for name in process.args[3:]) == sorted(warm_up.REHEARSALS)
    assert [process.poll() is None for process in started] == [False] * 3


def test_a_helper_runs_as_the_run_starts_it():
    subprocess.run([sys.executable, "-m", warm_up.__name__, "sums"], cwd=ROOT, check=True)
