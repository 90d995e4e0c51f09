"""Two workers on two simulated nodes. One cluster serves every test."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
import ray

from tests import s3 as s3_server
from tests.lm.helpers import LOOP, MUON, Notes, assert_same_run, figures, tiny
from tests.loopback import listening
from tests.s3 import s3  # noqa: F401
from tests.tools import ROOT
from thundertok.distributed import waiting
from thundertok.distributed.local import local_cluster
from thundertok.doctor.driver import examine
from thundertok.errors import ThunderTokError
from thundertok.lm.commands import pretraining
from thundertok.lm.commands.finetuning import finetune
from thundertok.lm.commands.generation import Sampling, TextGenerator
from thundertok.lm.commands.pretraining import pretrain
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.config import FinetuneConfig
from thundertok.lm.data.streams import TokenStream
from thundertok.lm.training import checkpoints, driver, loop
from thundertok.storage import Folder


@pytest.fixture(scope="module")
def cluster():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in s3_server.environment().items():
            patch.setenv(name, value)
        with local_cluster(nodes=2, cpus_per_node=1, dashboard=True) as cluster:
            ray.init(address=cluster.address, log_to_driver=False)
            yield cluster


def test_a_killed_worker_resumes_from_object_storage(
    cluster,
    trained_folder,
    corpus_files,
    tokens,
    pretrained,
    tmp_path,
    monkeypatch,
    s3,
):
    stream = tokenize(
        str(trained_folder), corpus_files, f"{s3}/tokens", valid=corpus_files[2], ray="auto", workers=2
    )
    assert stream.digest == TokenStream(tokens).digest
    killed, drive = tmp_path / "killed", pretraining.drive

    class Fatal:
        """Kills the second worker, once, when it reads for step 6."""

        def __init__(self, rows):
            self.rows, self.is_remote, self.reads = rows, False, 0

        def __len__(self):
            return len(self.rows)

        def __getitem__(self, index):
            self.reads += 1
            if self.reads > 20 and os.environ["RANK"] == "1" and not killed.exists():
                killed.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return self.rows[index]

    monkeypatch.setattr(
        pretraining, "drive", lambda job, *rest: drive(replace(job, train=Fatal(job.train)), *rest)
    )
    progress = Notes()
    pretrain(f"{s3}/tokens", tiny(zero_stage=2), f"{s3}/out", ray="auto", progress=progress)
    assert killed.exists()
    assert "resuming after step 3" in progress.notes
    assert_same_run(f"{s3}/out", pretrained)

    texts = [
        "".join(TextGenerator(model).complete("The", Sampling(5))) for model in (f"{s3}/out", pretrained)
    ]
    assert texts[0] == texts[1]
    output = Folder(f"{s3}/out")
    assert (output / "tensorboard").names()
    records = b"".join(output.read(name) for name in output.names() if ".json" in name).decode()
    assert s3_server.environment()["AWS_SECRET_ACCESS_KEY"] not in records + "".join(progress.notes)


def test_a_submitted_job_on_two_workers_at_zero_3_resumes_the_fine_tuning_of_one(cluster, tokens, tmp_path):
    base, data = str(tmp_path / "base"), tmp_path / "data"
    pretrain(tokens, tiny(sequence_length=64, steps=1, tie_embeddings=True), base)
    data.mkdir()
    (data / "valid.jsonl").write_text(json.dumps({"instruction": "Why?", "output": "a b"}))
    (data / "train.jsonl").write_text(
        "".join(json.dumps({"instruction": f"{n}?", "output": "a b " * n}) + "\n" for n in range(9))
    )

    config, valid = FinetuneConfig(**LOOP | {"sequence_length": 64}), f"{data}/valid.jsonl"
    finetune(base, [str(data)], config, f"{tmp_path}/whole", valid=[valid])
    assert figures(tmp_path / "whole", "passes")[-1] == 8 * 8 / 9  # The validation file is left out.
    with pytest.raises(KeyboardInterrupt):
        finetune(
            base, [str(data)], config, f"{tmp_path}/broken", valid=[valid], progress=Notes(stop_at="step 5/")
        )

    (tmp_path / "tiny.yaml").write_text(
        json.dumps(config.model_dump(exclude_defaults=True) | {"zero_stage": 3})
    )
    job = [
        "python",
        ROOT / "jobs/finetune.py",
        base,
        data,
        "--valid",
        valid,
        "--config",
        tmp_path / "tiny.yaml",
    ]
    submit = [Path(sys.executable).with_name("ray"), "job", "submit", "--address", cluster.dashboard_url]
    result = subprocess.run(
        [*submit, "--", *job, "--output", tmp_path / "broken"], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert all(
        line in result.stdout
        for line in ("2 CPU worker(s), ZeRO 3", "resuming after step 3", "step 8/8, loss")
    )
    assert_same_run(tmp_path / "broken", tmp_path / "whole")


def test_two_workers_share_out_muon_and_a_checkpoint_are_heard_and_listen_on_loopback(
    cluster, tokens, tmp_path, monkeypatch
):
    settings, read = MUON | {"composed_embeddings": True}, tmp_path / "read"
    monkeypatch.setattr(checkpoints, "PART_ELEMENTS", 20_000)
    pretrain(tokens, tiny(**settings), f"{tmp_path}/whole")
    with pytest.raises(KeyboardInterrupt):
        pretrain(tokens, tiny(**settings), f"{tmp_path}/broken", progress=Notes(stop_at="step 5/"))
    stored = sorted(file.name for file in (tmp_path / "broken/checkpoints").glob("*/*.safetensors"))
    run = loop.run

    def watched(job, device, tell):
        plain, rank = checkpoints.Checkpoint._read, os.environ["RANK"]

        def logged(checkpoint, name):
            with read.open("a") as log:
                print(checkpoint.position["step"], rank, name, file=log)
            return plain(checkpoint, name)

        checkpoints.Checkpoint._read = logged
        os.write(2, f"a word from {rank}\n".encode())
        run(job, device, tell)
        tell(f"{rank} listens on {set(listening().values())}")

    monkeypatch.setattr(driver, "loop", SimpleNamespace(run=watched))
    config, progress = tiny(worker_logs=True, **settings), Notes()
    pretrain(tokens, config, f"{tmp_path}/broken", ray="auto", workers=2, progress=progress)
    assert_same_run(tmp_path / "broken", tmp_path / "whole")
    fetched = [line.split()[1:] for line in read.read_text().splitlines() if line.startswith("3 ")]
    assert sorted(name for _, name in fetched) == stored
    assert {rank for rank, _ in fetched} == {"0", "1"}
    assert {"worker 0: a word from 0", "worker 1: a word from 1"} <= set(progress.notes)
    assert {"0 listens on {'127.0.0.1'}", "1 listens on {'127.0.0.1'}"} <= set(progress.notes)


def test_the_doctor_passes_two_nodes_and_their_object_storage(cluster, s3):
    findings = examine(f"{s3}/runs", lambda _: tiny(zero_stage=3), 300, ray="auto")
    assert [each.is_sound for each in findings] == [True] * 6, findings
    assert "all-reduce sums" in findings[2].text
    assert not Folder(f"{s3}/runs").names()


def test_a_diverged_run_is_not_started_again(cluster, tokens, tmp_path):
    progress = Notes()
    with pytest.raises(ThunderTokError, match="not finite"):
        pretrain(tokens, tiny(learning_rate=1e30), str(tmp_path), ray="auto", workers=1, progress=progress)
    assert not any("starting again" in note for note in progress.notes)
    assert len(figures(tmp_path)) < 8


def test_more_gpus_or_cpus_than_the_cluster_has_are_refused(cluster, tokens, tmp_path, monkeypatch):
    monkeypatch.setattr(waiting, "LIMIT_SECONDS", 0)
    with pytest.raises(ThunderTokError, match=r"needs 2 GPU\(s\), and the cluster has 0"):
        pretrain(tokens, tiny(device="gpu"), str(tmp_path), ray="auto", workers=2)
    with pytest.raises(ThunderTokError, match=r"needs 4 CPU\(s\), and the cluster has 2"):
        pretrain(tokens, tiny(), str(tmp_path), ray="auto", workers=4)
    assert list(tmp_path.iterdir()) == []
