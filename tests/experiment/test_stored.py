"""What releases wrote for `experiment` and `evaluate`. The whole experiment is that of 6b5b9f8."""

import json
import shutil

import fsspec
import pytest

from tests.experiment.stored import HOME, MORE, command
from tests.tools import ROOT
from thundertok import ThunderTokError
from thundertok.cli.experiment import load_config
from thundertok.cli.main import main, parse
from thundertok.corpus import ReadOptions
from thundertok.experiment.plan import Plan
from thundertok.experiment.steps import unfinished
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


def test_a_stored_experiment_keeps_its_models_and_measures_again_what_has_a_new_version(experiment, capsys):
    arguments, folder = experiment
    then, weights = (
        json.loads(folder.read("summary.json")),
        folder.read("models/ours/seed-0/model.safetensors"),
    )
    assert main(arguments) == 0
    assert "7 of 11 steps are done already" in capsys.readouterr().err
    assert folder.read("models/ours/seed-0/model.safetensors") == weights
    assert json.loads(folder.read("results/ours/seed-0/choice.json"))["versions"] == {"piqa": 2.0}
    now = json.loads(folder.read("summary.json"))
    assert {key: now[key] for key in then if key != "figures"} == {k: then[k] for k in then if k != "figures"}
    for name, figures in then["figures"].items():
        # The text fits one window, so its bits per byte are as they were.
        for key, figure in figures.items():
            assert now["figures"][name][key]["mean"] == pytest.approx(figure["mean"], rel=1e-3), key
    assert main(arguments) == 0
    assert "11 of 11 steps are done already" in capsys.readouterr().err


def test_a_stored_experiment_of_the_earlier_default_is_told_to_name_the_papers_recipe(experiment, capsys):
    assert main([*experiment[0], "--set", "tokenizers.ours=general"]) == 1
    assert "Give that tokenizer `config: paper`" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("sample", "settings", "whole_files"),
    [("experiment-1-steps", MORE, True), ("experiment-2-steps", {}, False)],
)
def test_stored_steps_count_as_done_unless_a_setting_has_changed(tmp_path, sample, settings, whole_files):
    folder = Folder(shutil.copytree(STORED / sample, tmp_path / "out"))

    def left(*flags, whole_files=whole_files):
        config = load_config(parse([*command(tmp_path, **settings), *flags]))
        plan = Plan(config, folder, ReadOptions(whole_files=whole_files))
        for step in plan.steps:
            folder.write(step.product, b"")
        return [step.name for step in unfinished(folder, plan.steps, plan.marks)]

    assert left() == []
    assert {name.rpartition("/")[2] for name in left("--set", "limit=1")} - {"generation"} == {"choice"}
    with pytest.raises(ThunderTokError, match=r"tokenizers/bpe .* whole_files was"):
        left(whole_files=not whole_files)
    with pytest.raises(ThunderTokError, match=r"models/bpe/seed-0 .* schedule was 'cosine'"):
        left("--set", "model.schedule=linear")
    folder.remove("steps/tokenizers/ours.json")
    assert left() == ["tokenizers/ours"]
    with pytest.raises(ThunderTokError, match=r"tokens/ours was made with other settings: tokenizers/ours"):
        left("--set", "tokenizers.ours.min_count=3")


def test_evaluate_still_writes_every_field_of_the_stored_results(experiment, tmp_path):
    inputs = ["--tasks", "piqa,bits_per_byte", "--data-dir", f"{HOME}/rows", "--text", f"{HOME}/valid.jsonl"]
    outputs = ["--json", f"{tmp_path}/results.json", "--samples", f"{tmp_path}/samples.jsonl"]
    assert main(["evaluate", f"{HOME}/experiment/models/ours/seed-0", *inputs, *outputs]) == 0
    then, now = (
        json.loads((home / "results.json").read_bytes()) for home in (STORED / "evaluation-1", tmp_path)
    )
    assert then.keys() <= now.keys() and then["config"].keys() <= now["config"].keys()
    for section in ("format", "n-shot", "n-samples", "higher_is_better", "changes", "missing"):
        assert now[section] == then[section]
    for task, figures in then["results"].items():
        close = {key: pytest.approx(x, rel=1e-4) for key, x in figures.items() if isinstance(x, float)}
        assert {key: now["results"][task][key] for key in figures} == figures | close
    assert now["versions"] == {"piqa": 2.0, "bits_per_byte": 2.0}
    then, now = (
        json.loads((home / "samples.jsonl").read_bytes()) for home in (STORED / "evaluation-1", tmp_path)
    )
    assert then.keys() <= now.keys()
    assert (now["doc"], now["arguments"], now["acc"]) == (then["doc"], then["arguments"], then["acc"])


@pytest.mark.parametrize("had_finished_one", [True, False])
def test_further_models_of_a_stored_experiment_are_as_plain_as_its_first(experiment, had_finished_one):
    arguments, folder = experiment
    folder.remove("models" if had_finished_one else "steps")
    variants = "variants={new: {tokenizer: bpe}, asked: {tokenizer: bpe, composed_embeddings: true}}"
    config = load_config(parse([*arguments, "--set", "seeds=[1]", "--set", variants]))

    def rows_with(key, folder):
        return [run.name for run in Plan(config, folder, ReadOptions()).runs if run.training.settings[key]]

    assert (rows_with("composed_embeddings", folder), rows_with("word_credit", folder)) == (["asked"], [])
    for key in ("composed_embeddings", "word_credit"):
        assert rows_with(key, folder / "empty") == ["bpe", "ours", "new", "asked"]
