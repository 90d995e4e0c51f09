"""On one worker. tests/lm/test_cluster.py runs it on two."""

import re

import pytest
import torch.distributed as dist

from tests.lm.conftest import one_thread  # noqa: F401
from tests.lm.helpers import SHAPE
from thundertok.cli.main import main
from thundertok.doctor import machines
from thundertok.lm.training import loss
from thundertok.lm.training.engine import Engine
from thundertok.storage import Folder

SMALL = [f"--set={key}={value}" for key, value in (SHAPE | {"sequence_length": 8}).items()]
CHECKS = ["versions", "storage", "collectives", "training", "resume", "speed"]


@pytest.fixture
def examine(tmp_path, capsys):
    def run(*flags):
        status = main(["doctor", "--output", str(tmp_path), "--vocab-size", "300", *SMALL, *flags])
        assert list(tmp_path.iterdir()) == []
        return status, dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())

    return run


@pytest.mark.parametrize("flags", [[], ["--set=zero_stage=3", "--set=precision=bf16"]])
def test_a_sound_machine_passes_every_check(examine, flags):
    status, findings = examine(*flags)
    assert (status, list(findings)) == (0, CHECKS)
    assert re.match(r"[1-9][\d,]* tokens/s", findings["speed"])


def test_each_check_finds_its_fault(examine, monkeypatch):
    versions, software = iter(["0.1", "0.2"]), machines.software()
    monkeypatch.setattr(machines, "software", lambda: software | {"torch": next(versions)})
    monkeypatch.setattr(dist, "reduce_scatter", lambda *_: None)
    plain, restore = loss.chunked_loss, Engine.restore
    monkeypatch.setattr(loss, "chunked_loss", lambda *arguments: plain(*arguments) * 1.01)
    monkeypatch.setattr(
        Engine, "restore", lambda engine, step, weights, _: restore(engine, step, weights, {})
    )
    status, findings = examine()
    assert status == 1
    assert [name for name, text in findings.items() if "FAILED" not in text] == ["storage", "speed"]
    assert re.search(r"torch differs: 0.2 on \S+, 0.1 on the driver", findings["versions"])
    assert "reduce-scatter gave a wrong result" in findings["collectives"]


def test_storage_that_loses_a_file_is_found(examine, monkeypatch):
    write = Folder.write
    monkeypatch.setattr(Folder, "write", lambda folder, name, data: write(folder, name, data[:-1]))
    status, findings = examine()
    assert status == 1
    assert "does not see what worker 0 wrote" in findings["storage"]
    assert "not tried" in findings["resume"]
