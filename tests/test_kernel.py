import os
import shutil
import subprocess
import sys

from tests.tools import ROOT

NOTICE = "compiling kernels"
# Two kernels, from the library or as a command.
PROGRAM = """
import argparse, sys
from thundertok.cli.main import execute
from thundertok.training import counter, hashing

def run(_):
    hashing.hash_strings(hashing.Strings.from_list([b"a"]))
    counter._move_slots(hashing.np.zeros(1, int), hashing.np.zeros(2, int))

execute(argparse.Namespace(run=run, check_destinations=bool)) if "command" in sys.argv else run(None)
print(hashing.__file__, sum(hashing.hash_strings.stats.cache_hits.values()))
"""


# A Numba that has renamed what we use of it beyond its manual.
WITHOUT_HOOKS = """
import numba
from numba.core import caching, cpu
del caching.InTreeCacheLocator, cpu.CPUTargetOptions
"""


def run_from(install, cache, role="command", prelude=""):
    """Whether the kernels came from the cache, and what the user was told."""
    environment = os.environ | {"THUNDERTOK_CACHE": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", prelude + PROGRAM, role]
    result = subprocess.run(command, cwd=install, env=environment, text=True, capture_output=True)
    assert result.stdout.startswith(str(install)), result.stderr
    return result.stdout.split()[1] == "1", result.stderr.splitlines()


def install_at(folder):
    """With new times of modification, as Ray unpacks a working directory."""
    caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "thundertok", folder / "thundertok", ignore=caches, copy_function=shutil.copy)
    return folder


def test_kernels_compile_once_whatever_the_path_and_again_when_a_helper_changes(tmp_path):
    first, second, cache = install_at(tmp_path / "first"), install_at(tmp_path / "second"), tmp_path / "cache"
    files = sorted(first.rglob("*"))
    cached, [notice] = run_from(first, cache)
    assert not cached
    assert notice.startswith(NOTICE)
    assert notice.endswith(str(cache))
    assert run_from(second, cache) == (True, [])
    assert sorted(first.rglob("*")) == files  # So the install may be read-only.

    with (second / "thundertok/kernel/intrinsics.py").open("a") as file:
        file.write("# changed\n")
    assert run_from(second, cache, role="library") == (False, [])


def test_a_run_with_compiled_kernels_loads_neither_the_compiler_nor_pandas(tmp_path):
    (tmp_path / "text.txt").write_text("one of the oldest cities of the world\n" * 2)
    program = """if True:
        import sys
        from thundertok.cli.main import main
        assert main(["train", "text.txt", "--output", "out", "--vocab-size", "280"]) == 0
        print(sorted({"numba.np.linalg", "scipy.linalg", "pandas"} & set(sys.modules)), file=sys.stderr)
        import importlib.util, pyarrow
        assert not importlib.util.find_spec("pandas") or pyarrow.array([1]).to_pandas().sum() == 1
    """
    for _ in range(2):  # The first may have to compile.
        result = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, text=True, capture_output=True)
        assert result.returncode == 0, result.stderr
    assert result.stderr.splitlines()[-1] == "[]"


def test_without_numbas_hooks_its_own_cache_keeps_the_kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "numba"))
    cached, [notice] = run_from(ROOT, tmp_path / "ours", prelude=WITHOUT_HOOKS)
    assert not cached
    assert notice.endswith("NUMBA_CACHE_DIR")
    assert run_from(ROOT, tmp_path / "ours", prelude=WITHOUT_HOOKS) == (True, [])
    assert not list((tmp_path / "ours").iterdir())


def test_kernels_run_where_no_cache_can_be_written_and_the_notice_names_the_way_out(tmp_path):
    (tmp_path / "file").touch()
    cached, [notice] = run_from(ROOT, tmp_path / "file/cache")
    assert not cached
    assert "set THUNDERTOK_CACHE" in notice
