"""The commands that users type: `ray job submit`, and `--ray`."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests import s3 as s3_server
from tests.s3 import s3  # noqa: F401
from tests.tools import ROOT, THUNDERTOK, output_of, run_cli
from thundertok import Tokenizer, demo
from thundertok.storage import Folder

SUBMIT = [str(Path(sys.executable).with_name("ray")), "job", "submit"]
JOB = ["--working-dir", ".", "--", "python", "jobs/train_tokenizer.py"]


class TestSubmittedJobs:
    @pytest.fixture(scope="class")
    @classmethod
    def checkout(cls, tmp_path_factory, trained_folder):
        """A copy of the project, with a cluster of three nodes started from it."""
        folder = tmp_path_factory.mktemp("checkout")
        for part in ("thundertok", "jobs", "configs", "distributed"):
            shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("__pycache__"))
        with tempfile.TemporaryDirectory(dir="/tmp") as ray_folder:
            environment = os.environ | s3_server.environment() | {"RAY_TMPDIR": ray_folder}
            options = {"cwd": folder, "env": environment, "text": True}
            cluster = [sys.executable, "distributed/local/cluster.py"]
            subprocess.run(
                [*cluster, "start", "--nodes", "3", "--cpus-per-node", "1", "--port", "0"],
                check=True,
                **options,
            )
            try:
                yield options
            finally:
                subprocess.run([*cluster, "stop"], check=True, **options)

    def test_the_bare_job_trains_the_demo(self, checkout):
        result = subprocess.run([*SUBMIT, "jobs/train_tokenizer.py"], capture_output=True, **checkout)
        assert result.returncode == 0, result.stdout + result.stderr
        assert "3 actor(s)" in result.stdout
        assert Tokenizer.load(checkout["cwd"] / "output/demo").vocab_size == demo.VOCAB_SIZE

    def test_a_killed_driver_resumes_from_object_storage(self, checkout, corpus_files, tmp_path, s3):
        for file in corpus_files:
            Folder(s3).write(f"corpus/{file.name}", file.read_bytes())
        flags = ["--vocab-size", "1000", "--set", "prune_percent=15"]
        command = [*SUBMIT, *JOB, f"{s3}/corpus", "--output", f"{s3}/out", "--work-dir", f"{s3}/work", *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **checkout) as first:
            next(line for line in first.stdout if re.search(r"rounds .* s$", line))
            keeper = int(
                re.search(
                    r'"keeper": (\d+)',
                    next(Path(checkout["env"]["RAY_TMPDIR"]).rglob("thundertok-*.json")).read_text(),
                )[1]
            )
            for process in psutil.Process(keeper).children(recursive=True):
                with suppress(psutil.Error):
                    if process.cmdline()[1:2] == ["jobs/train_tokenizer.py"]:
                        process.kill()
            first.stdout.read()
        assert first.returncode != 0
        assert not Folder(s3).exists("out/tokenizer.json")

        second = subprocess.run(command, capture_output=True, **checkout)
        assert second.returncode == 0, second.stdout + second.stderr
        assert "seeds: taken from the work folder" in second.stdout
        run_cli("train", *corpus_files, "--output", tmp_path, *flags, check=True)
        assert Folder(s3).read("out/tokenizer.json") == output_of(tmp_path)
        stored = [Folder(s3).read(name).decode() for name in ("out/training.json", "work/run.json")]
        assert s3_server.environment()["AWS_SECRET_ACCESS_KEY"] not in "".join([second.stdout, *stored])

    def test_an_output_that_ray_would_delete_is_refused(self, checkout, corpus_files):
        result = subprocess.run(
            [*SUBMIT, *JOB, corpus_files[0], "--output", "out"], capture_output=True, **checkout
        )
        assert result.returncode != 0
        assert "Pass an absolute path or a URL" in result.stdout


def test_ray_local_gives_the_same_bytes(corpus_files, trained_folder, tmp_path):
    result = run_cli(
        "train", *corpus_files, "--output", tmp_path, "--vocab-size", 2000, "--ray", "local", "--shards", 8
    )
    assert result.returncode == 0, result.stderr
    assert output_of(tmp_path) == output_of(trained_folder)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "scheduler"])
def test_a_stop_leaves_nothing_running(corpus_files, tmp_path, stop):
    flags = ["--output", tmp_path, "--vocab-size", "300", "--set", "prune_percent=1", "--ray", "local"]
    with subprocess.Popen(
        [*THUNDERTOK, "train", *corpus_files, *flags],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        next(line for line in process.stderr if "rounds" in line)
        started = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(stop)
        log = process.stderr.read()
    assert (process.returncode, log.splitlines()[-1]) == (130, "interrupted")
    assert len(started) > 3
    assert [p for p in psutil.wait_procs(started, timeout=10)[1] if p.status() != psutil.STATUS_ZOMBIE] == []


@pytest.mark.parametrize("address", ["127.0.0.1:1", "http://127.0.0.1:8265"])
def test_a_cluster_that_is_not_there_is_named_at_once(corpus_files, tmp_path, address):
    result = run_cli("train", *corpus_files, "--output", tmp_path, "--ray", address)
    assert (
        result.stderr.decode().splitlines()[-1].startswith(f"error: cannot reach a Ray cluster at {address}")
    )
