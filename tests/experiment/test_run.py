"""Whole experiments, of a size that takes a minute."""

import json
import re
import shutil
import signal
import subprocess
import sys
from functools import partial
from xml.etree import ElementTree

import pytest
import torch
import yaml

from tests.lm.helpers import LOOP, SHAPE, Notes, assert_same_run, tiny
from tests.tools import ROOT, output_of
from thundertok.cli.experiment import load_config
from thundertok.cli.main import main, parse
from thundertok.corpus import ReadOptions
from thundertok.evaluation.driver import evaluate
from thundertok.experiment import driver
from thundertok.experiment.driver import run_experiment
from thundertok.experiment.plan import Plan
from thundertok.experiment.summary import BITS, TOKENS
from thundertok.lm.commands.pretraining import pretrain
from thundertok.storage import Folder

PIQA = [
    {"goal": "To name a value", "sol1": "assign it to a variable", "sol2": "boil the variable", "label": 0},
    {"goal": "To leave a loop", "sol1": "paint it", "sol2": "use the break statement", "label": 1},
    {"goal": "To call a method", "sol1": "pass the arguments", "sol2": "fold it twice", "label": 0},
]
GSM8K = [{"question": f"What is {n} and 2?", "answer": f"It is {n + 2}.\n#### {n + 2}"} for n in range(6)]


def write_rows(file, rows):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text("".join(f"{json.dumps(row)}\n" for row in rows))


@pytest.fixture(scope="module")
def home(corpus_files, tmp_path_factory):
    """A corpus whose folder also holds the held-out file, benchmark rows, and a config that names them."""
    torch.set_num_threads(1)
    home = tmp_path_factory.mktemp("experiment")
    (home / "corpus").mkdir()
    shutil.copy(corpus_files[0], home / "corpus/train.txt")
    (home / "corpus/valid.txt").write_text(corpus_files[1].read_text("utf-8")[:4000], "utf-8")
    write_rows(home / "rows/piqa/validation.jsonl", PIQA)
    write_rows(home / "rows/gsm8k/train.jsonl", GSM8K)
    write_rows(home / "rows/gsm8k/test.jsonl", [{"question": "What is 9 and 1?", "answer": "#### 10"}])
    write_rows(home / "chat.jsonl", [{"instruction": f"Say {n}", "output": str(n)} for n in range(8)])
    config = {
        "corpus": str(home / "corpus"),
        "valid": str(home / "corpus/valid.txt"),
        "tokenizers": {"bpe": {"baseline": "bpe"}, "ours": None},
        "vocab_size": 700,
        "model": LOOP | SHAPE,
        "seeds": [0, 1],
        "finetune": {"steps": 2, "sequence_length": 24, "batch_size": 2},
        "finetune_data": str(home / "chat.jsonl"),
        "tasks": ["piqa", "gsm8k"],
        "data_dir": str(home / "rows"),
        "max_tokens": 3,
        "sentences": 4,
    }
    config["model"]["sequence_length"] = config["finetune"]["sequence_length"] = 48
    (home / "mine.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return home


def command(home, output, *settings):
    flags = [part for setting in settings for part in ("--set", setting)]
    return ["experiment", str(home / "mine.yaml"), "--output", str(output), *flags]


def started(log):
    return re.findall(r"(\S+/\S+) \.\.\.$", log, re.MULTILINE)


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture(scope="module")
def finished(home):
    """Interrupted after the first checkpoint of its second model, and run again."""

    class Impatient(Notes):
        def note(self, message):
            if "models/ours/seed-0 ..." in self.notes:
                self._stop_at = "step 5/8"
            super().note(message)

    arguments = command(home, home / "out")
    plan = Plan(load_config(parse(arguments)), Folder(home / "out"), ReadOptions())
    with pytest.raises(KeyboardInterrupt):
        run_experiment(plan, None, 1, None, Impatient())
    again = Notes()
    assert run_experiment(plan, None, 1, None, again) == {}
    assert main(arguments) == 0
    return home / "out", again.notes


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "out")


def test_a_rerun_goes_on_inside_the_step_that_was_interrupted(finished, tmp_path):
    folder, notes = finished
    assert started("\n".join(notes))[0] == "models/ours/seed-0"
    assert "resuming after step 3" in notes
    pretrain(str(folder / "tokens/ours"), tiny(sequence_length=48), str(tmp_path))
    assert_same_run(folder / "models/ours/seed-0", tmp_path)


def test_the_figures_are_those_of_evaluate(finished, home):
    folder, valid = finished[0], home / "corpus/valid.txt"
    alone = evaluate(
        str(folder / "models/ours/seed-1"), ["bits_per_byte", "piqa"], text=valid, data_dir=str(home / "rows")
    )["results"]
    ours, bpe = (summary_of(folder)["figures"][name] for name in ("ours", "bpe"))
    assert ours[BITS]["by_seed"]["1"] == pytest.approx(alone["bits_per_byte"]["bits_per_byte,none"])
    assert ours[BITS]["by_seed"]["0"] != ours[BITS]["by_seed"]["1"]
    assert ours["average"]["by_seed"]["1"] == alone["piqa"]["acc_npsq,none"]
    assert ours[TOKENS]["difference"] == ours[TOKENS]["mean"] - bpe[TOKENS]["mean"] != 0


def test_only_generation_is_asked_of_the_tuned_model(finished):
    for label, kind in (("generation", "finetuned"), ("choice", "models"), ("text", "models")):
        results = json.loads((finished[0] / f"results/bpe/seed-0/{label}.json").read_text())
        assert results["config"]["model"].endswith(f"/{kind}/bpe/seed-0")


def test_no_tokenizer_sees_the_held_out_file(finished):
    for name in ("bpe", "ours"):
        files = json.loads((finished[0] / f"tokenizers/{name}/training.json").read_text())["corpus"]["files"]
        assert [file["name"].rpartition("/")[2] for file in files] == ["train.txt"]


def test_the_report_adds_the_models_to_that_of_compare(finished):
    page = (finished[0] / "report.html").read_text("utf-8")
    assert all(
        text in page
        for text in (
            "PIQA",
            "GSM8K",
            "Inference time",
            "Prompts cut",
            "same number of tokens",
            "Search the vocabularies",
        )
    )
    # Two models and two seeds, and then the two entries of the legend.
    for kind, shape in (("trade-off", "<use "), ("curve", "stroke-width: 1.5")):
        figure = re.findall(f'<figure class="{kind}">(.*?)</figure>', page, re.S)[-1]
        assert ElementTree.fromstring(figure).tag.endswith("svg") and figure.count(shape) == 4 + 2


def test_a_failed_step_loses_no_other_and_runs_again(home, copy, capsys, monkeypatch):
    monkeypatch.setattr(driver, "check_inputs", lambda *_: None)  # As if the tokenizer went away after that.
    more = "tokenizers.late.load=" + str(copy.parent / "late")
    arguments = command(home, copy, more, "seeds=[0]", "finetune=null", "finetune_data=[]", "tasks=[]")
    assert main(arguments) == 1
    printed = capsys.readouterr()
    assert re.search(r"error: tokenizers/late failed: .*no such file", printed.err)
    assert re.search(r"late +missing", printed.out)
    assert summary_of(copy)["figures"]["ours"].keys() >= {BITS, TOKENS}
    assert "tokenizers/late failed" in (copy / "report.html").read_text("utf-8")

    shutil.copytree(copy / "tokenizers/ours", copy.parent / "late")
    assert main(arguments) == 0
    assert [step for step in started(capsys.readouterr().err) if "/late" not in step] == ["timings/seed-0"]
    figures = summary_of(copy)["figures"]
    assert figures["late"][BITS]["mean"] == pytest.approx(figures["ours"][BITS]["mean"], rel=1e-4)


def test_no_average_hides_a_missing_benchmark(home, copy, capsys, monkeypatch):
    monkeypatch.setattr(driver, "check_inputs", lambda *_: None)
    assert main(command(home, copy, "tasks=[piqa, race_high]", "seeds=[0]")) == 1
    printed = capsys.readouterr()
    assert started(printed.err) == ["results/bpe/seed-0/choice", "results/ours/seed-0/choice"]
    assert "missing race_high" in printed.err
    assert re.search(r"ours +[\d.]+ +missing +missing", printed.out)


@pytest.mark.parametrize("dry_run", [[], ["--dry-run"]])
@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("tasks=[race_high]", r"race_high has no data: \S+test.jsonl: no such file"),
        ("data_dir={bad}", r'validation.jsonl, line 1: no field "goal"'),
        ("finetune_data={bad}/piqa/validation.jsonl", r"line 1: no .* with prompt_field\.$"),
        ("valid={bad}/piqa/validation.jsonl", 'no field "text"'),
        ("finetune.sequence_length=64", "Pass --set finetune.sequence_length=48"),
    ],
)
def test_every_input_is_checked_before_any_work(home, tmp_path, capsys, setting, cause, dry_run):
    write_rows(tmp_path / "bad/piqa/validation.jsonl", [{"gaol": "a"}])
    assert main([*command(home, tmp_path / "out", setting.format(bad=tmp_path / "bad")), *dry_run]) == 1
    assert re.search(cause, capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


def test_at_equal_bytes_a_variant_reuses_its_tokenizer_and_groups_are_apart(home, copy, capsys):
    for folder in ("models", "tokens", "steps/models", "steps/tokens"):
        shutil.rmtree(copy / folder)
    write_rows(
        copy / "valid.jsonl", [{"text": "The value.", "kind": "<b>en"}, {"text": "서울", "kind": "ko"}]
    )
    settings = ["model.window_bytes=48", "model.steps=2", "by=kind", f"corpus={home}/corpus/train.txt"]
    settings += [f"valid={copy}/valid.jsonl", "variants.more={tokenizer: ours, steps: 4}"]
    settings += ["finetune=null", "finetune_data=[]", "tasks=[]", "sentences=0"]
    assert main(command(home, copy, *settings)) == 0
    summary, page = summary_of(copy), (copy / "report.html").read_text("utf-8")
    work = {name: runs["1"] for name, runs in summary["work"].items()}
    assert (summary["equal"], summary["tokenizers"]["more"]) == ("bytes", "ours")
    assert [work[name]["bytes"] for name in work] == pytest.approx([768, 768, 1536], rel=0.05)
    assert len({each["tokens"] for each in work.values()}) == 3
    flops_a_token = [each["flops"] / each["tokens"] for each in work.values()]
    assert flops_a_token == pytest.approx(flops_a_token[:1] * 3, rel=0.02)
    assert summary["figures"]["more"]["bits_per_byte/groups/ko"]["margin"] > 0
    assert "the same bytes in the same order" in page and "&lt;b&gt;en" in page and "<b>en" not in page
    assert "Held-out text, at equal bytes" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("gpus", "runs", "share"), [(32, 4, 8), (32, 20, 8), (32, 1, 32), (4, 8, 1), (0, 4, 1)]
)
def test_runs_share_all_the_gpus_unless_told_otherwise(gpus, runs, share):
    assert driver.even_share(gpus, runs, 288) == share


def test_other_settings_for_a_finished_model_are_refused(home, copy, capsys):
    before = sorted(copy.rglob("*"))
    assert main(command(home, copy, "model.steps=9")) == 1
    assert (
        "models/bpe/seed-0 was made with other settings: steps was 8 and is now 9" in capsys.readouterr().err
    )
    assert sorted(copy.rglob("*")) == before


def test_a_dry_run_counts_what_is_left_and_writes_nothing(home, copy, capsys):
    before = sorted(copy.rglob("*"))
    assert main([*command(home, copy, "seeds=[0, 1, 2]"), "--dry-run"]) == 0
    printed = capsys.readouterr().out
    assert "11 of 37 to do" in printed
    parameters = 2 * 700 * 16 + 2 * (2 * 16 * 16 + 2 * 16 * 8 + 3 * 16 * 24 + 2 * 16) + 16
    assert re.search(rf"ours +1 +{8 * 8 * 48:,} +{parameters:,}", printed)
    assert sorted(copy.rglob("*")) == before


def test_adaptation_is_shown_beside_the_original_model(home, finished, tmp_path):
    original = finished[0] / "models/bpe/seed-0"
    settings = [f"base_model={original}", "model={steps: 2, sequence_length: 24, batch_size: 2}"]
    fewer = ["tokenizers={ours: {}}", "seeds=[0]", "finetune=null", "finetune_data=[]", "tasks=[]"]
    assert main(command(home, tmp_path, *settings, *fewer)) == 0
    assert json.loads((tmp_path / "models/ours/seed-0/run.json").read_text())["command"] == "adapt"
    alone = evaluate(str(original), ["bits_per_byte"], text=home / "corpus/valid.txt", window_bytes=3 * 24)
    expected = alone["results"]["bits_per_byte"]["bits_per_byte,none"]  # In the adapted model's windows.
    assert summary_of(tmp_path)["figures"]["original"][BITS]["mean"] == pytest.approx(expected)


def test_the_job_shares_a_cluster_and_resumes_after_ctrl_c(home, finished, tmp_path):
    fewer = ["seeds=[0]", "finetune=null", "finetune_data=[]", "tasks=[]", "sentences=0"]
    job = [sys.executable, ROOT / "jobs/compare_tokenizers.py", *command(home, tmp_path, *fewer)[1:]]
    job += ["--workers", "2"]
    hear_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # A background job ignores it.
    with subprocess.Popen(job, stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c) as first:
        log = ""
        while not re.search(r"models/\S+ \.\.\.", log) and (line := first.stderr.readline()):
            log += line
        first.send_signal(signal.SIGINT)
        assert first.stderr.read().endswith("interrupted\n"), log
    assert re.search(r"tokenizers/bpe \.\.\.\n.* tokenizers/ours \.\.\.", log)

    second = subprocess.run(job, capture_output=True, text=True)
    assert second.returncode == 0, second.stderr
    assert set(re.findall(r"(\S+/\S+): [\d.]+ s", log)).isdisjoint(started(second.stderr))
    for name in ("bpe", "ours"):
        assert output_of(tmp_path / "tokenizers" / name) == output_of(finished[0] / "tokenizers" / name)
        assert_same_run(tmp_path / f"models/{name}/seed-0", finished[0] / f"models/{name}/seed-0")
        assert BITS in summary_of(tmp_path)["figures"][name]
