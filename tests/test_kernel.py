import os
import shutil
import subprocess
import sys

from tests.tools import ROOT

PROGRAM = """
from thundertok.tokenizer import pretokenizer
assert pretokenizer.split_chunks("a 1") == ["a ", "1"]
print(pretokenizer.__file__, sum(pretokenizer.cut_texts.stats.cache_hits.values()))
"""


def cache_hits(install, cache):
    environment = os.environ | {"THUNDERTOK_CACHE": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
    file, hits = subprocess.check_output(
        [sys.executable, "-c", PROGRAM], cwd=install, env=environment, text=True
    ).split()
    assert file.startswith(str(install))
    return int(hits)


def install_at(folder):
    shutil.copytree(ROOT / "thundertok", folder / "thundertok", ignore=shutil.ignore_patterns("__pycache__"))
    return folder


def test_kernels_compile_once_whatever_the_path_and_again_when_a_helper_changes(tmp_path):
    first, second = install_at(tmp_path / "first"), install_at(tmp_path / "second")
    files = sorted(first.rglob("*"))
    assert (cache_hits(first, tmp_path / "cache"), cache_hits(second, tmp_path / "cache")) == (0, 1)
    assert sorted(first.rglob("*")) == files  # So the install may be read-only.

    with (second / "thundertok/machine.py").open("a") as file:
        file.write("# changed\n")
    assert cache_hits(second, tmp_path / "cache") == 0


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert cache_hits(ROOT, tmp_path / "file/cache") == 0
