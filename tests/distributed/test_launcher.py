import subprocess
import sys

import pytest

from tests.tools import ROOT


@pytest.mark.parametrize(
    "job",
    [
        ["train_tokenizer.py", "corpus", "--output", "out"],
        ["compare_tokenizers.py", "small-english", "--set", "output=out"],
    ],
    ids=["a flag", "a config"],
)
def test_an_output_that_ray_would_delete_is_refused(job, tmp_path):
    (copy := tmp_path / "runtime_resources/working_dir_files/job").mkdir(parents=True)
    command = [sys.executable, ROOT / "jobs" / job[0], *job[1:]]
    result = subprocess.run(command, cwd=copy, capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.startswith("error: --output out lies in Ray's copy of --working-dir")
