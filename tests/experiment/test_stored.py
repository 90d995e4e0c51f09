"""The results of `experiment` and `evaluate` that the release 6b5b9f8 wrote."""

import json

import fsspec
import pytest

from tests.experiment.stored import HOME, command
from tests.tools import ROOT
from thundertok.cli.main import main
from thundertok.storage import Folder

STORED = ROOT / "tests/stored"


@pytest.fixture
def experiment(tmp_path):
    """The command, and the stored folder at the place where that command wrote it."""
    folder, sample = Folder(f"{HOME}/experiment"), STORED / "experiment-1"
    for file in sample.rglob("*"):
        if file.is_file():
            folder.write(file.relative_to(sample).as_posix(), file.read_bytes())
    yield command(tmp_path), folder
    fsspec.filesystem("memory").rm(HOME, recursive=True)


def test_a_stored_experiment_is_done_and_gives_its_summary_again(experiment, capsys):
    arguments, folder = experiment
    folder.remove("summary.json")
    assert main(arguments) == 0
    assert "11 of 11 steps are done already" in capsys.readouterr().err
    assert folder.read("summary.json") == (STORED / "experiment-1/summary.json").read_bytes()


def test_a_stored_experiment_resumes_to_the_figures_that_it_had(experiment, capsys):
    (arguments, folder), name = experiment, "results/ours/seed-0/choice.json"
    stored = json.loads(folder.read(name))
    folder.remove(name)
    assert main(arguments) == 0
    assert "10 of 11 steps are done already" in capsys.readouterr().err
    assert json.loads(folder.read(name))["results"] == stored["results"]


def test_evaluate_still_writes_every_field_of_the_stored_results(experiment, tmp_path):
    inputs = ["--tasks", "piqa,bits_per_byte", "--data-dir", f"{HOME}/rows", "--text", f"{HOME}/valid.jsonl"]
    outputs = ["--json", f"{tmp_path}/results.json", "--samples", f"{tmp_path}/samples.jsonl"]
    assert main(["evaluate", f"{HOME}/experiment/models/ours/seed-0", *inputs, *outputs]) == 0
    then, now = (
        json.loads((home / "results.json").read_bytes()) for home in (STORED / "evaluation-1", tmp_path)
    )
    assert then.keys() <= now.keys() and then["config"].keys() <= now["config"].keys()
    for section in ("format", "versions", "n-shot", "n-samples", "higher_is_better", "changes", "missing"):
        assert now[section] == then[section]
    for task, figures in then["results"].items():
        close = {key: pytest.approx(x, rel=1e-4) for key, x in figures.items() if isinstance(x, float)}
        assert now["results"][task] == figures | close
    then, now = (
        json.loads((home / "samples.jsonl").read_bytes()) for home in (STORED / "evaluation-1", tmp_path)
    )
    assert then.keys() <= now.keys()
    assert (now["doc"], now["arguments"], now["acc"]) == (then["doc"], then["arguments"], then["acc"])
