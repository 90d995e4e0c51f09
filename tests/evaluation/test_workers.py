"""Two workers on two simulated nodes. One cluster serves every test."""

import json
import os
import runpy
import signal
import sys
from importlib.machinery import PathFinder
from pathlib import Path

import pytest
import ray

from tests.tools import ROOT
from thundertok.distributed import actor_set, waiting
from thundertok.distributed.local import local_cluster
from thundertok.errors import ThunderTokError
from thundertok.evaluation import bits, harness
from thundertok.evaluation.driver import evaluate


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(nodes=2, cpus_per_node=1) as cluster:
        ray.init(address=cluster.address, log_to_driver=False)
        yield cluster


def test_the_job_on_two_workers_equals_one_process_though_one_is_lost(
    cluster, model, data_dir, held_out, tmp_path, monkeypatch
):
    killed = tmp_path / "killed"

    def fatal(evaluated, texts, **settings):
        if texts == ["x"] and not killed.exists():
            killed.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return bits.measure_documents(evaluated, texts, **settings)  # A worker's own is not patched.

    monkeypatch.setattr(harness, "CALL_REQUESTS", 3)
    monkeypatch.setattr(bits, "_CALL_CHARACTERS", 1)
    tasks = ["hellaswag", "gsm8k", "bits_per_byte", "canonical_bits_per_byte", "inference_time"]
    flags = ["--tasks", ",".join(tasks), "--data-dir", data_dir, "--text", held_out[0], "--max-tokens", "3"]
    files = ["--json", f"{tmp_path}/out.json", "--samples", f"{tmp_path}/rows.jsonl"]
    monkeypatch.setattr(sys, "argv", ["evaluate.py", model, *flags, *files])
    monkeypatch.setattr(sys, "path", [str(ROOT / "jobs"), *sys.path])
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match=r"^0$"):
        patch.setattr(bits, "measure_documents", fatal)
        runpy.run_path(str(ROOT / "jobs/evaluate.py"), run_name="__main__")
    assert killed.exists()
    assert "jobs" not in Path(getattr(PathFinder.find_spec("evaluate"), "origin", "")).parts[-2:]

    spread = json.loads((tmp_path / "out.json").read_bytes())
    alone = evaluate(model, tasks, data_dir=data_dir, text=held_out[0], max_tokens=3, samples=True)
    assert spread["config"]["workers"] == 2
    times = [report["results"].pop("inference_time") for report in (spread, alone)]
    assert times[0]["tokens,none"] == times[1]["tokens,none"]
    assert (spread["results"], spread["changes"]) == (alone["results"], alone["changes"])
    rows = list(map(json.loads, (tmp_path / "rows.jsonl").read_bytes().splitlines()))
    assert rows == [{"task": task, **row} for task, part in alone["samples"].items() for row in part]


def test_fewer_workers_than_asked_for_do_the_work_and_no_gpu_at_all_is_refused(
    cluster, model, data_dir, monkeypatch
):
    monkeypatch.setattr(actor_set, "SETTLE_SECONDS", 1)
    spread = evaluate(model, ["piqa"], data_dir=data_dir, ray="auto", workers=3)
    assert spread["results"] == evaluate(model, ["piqa"], data_dir=data_dir)["results"]
    monkeypatch.setattr(waiting, "LIMIT_SECONDS", 0)
    with pytest.raises(ThunderTokError, match=r"needs 1 GPU\(s\), and the cluster has 0.*--device cpu"):
        evaluate(model, ["piqa"], data_dir=data_dir, ray="auto", device="gpu")
