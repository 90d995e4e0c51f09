"""What earlier releases wrote must open for good. Add to `stored/`, and never change what is in it."""

import json
import re
import shutil
from pathlib import Path

import pytest

from tests.corpus.helpers import json_lines, save
from tests.lm.helpers import Notes, assert_same_run, tiny
from tests.tools import ROOT, paper
from thundertok import ThunderTokError, Tokenizer, TrainConfig, train
from thundertok.corpus import ReadOptions, opening
from thundertok.experiment.config import ExperimentConfig
from thundertok.experiment.plan import Plan
from thundertok.experiment.steps import digest
from thundertok.lm.commands import tokenizing
from thundertok.lm.commands.generation import Sampling, TextGenerator
from thundertok.lm.commands.pretraining import pretrain
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.data.streams import TokenStream, Windows
from thundertok.storage import Folder

STORED = Path(__file__).with_name("stored")
TEXTS = json.loads((STORED / "texts.json").read_text("utf-8"))


@pytest.mark.parametrize("folder", sorted(STORED.glob("tokenizer-*")), ids=lambda folder: folder.name)
def test_a_stored_tokenizer_gives_the_ids_that_it_gave(folder):
    tokenizer, expected = Tokenizer.load(folder), json.loads((folder / "expected.json").read_text())
    assert tokenizer.encode_batch(TEXTS, allowed_special="all") == expected["ids"]
    assert tokenizer.decode_batch(expected["ids"]) == TEXTS
    assert [tokenizer.eos_id, tokenizer.pad_id, bool(tokenizer.chat_template)] == expected["roles"]


def test_a_stored_work_folder_resumes(tmp_path):
    """It stopped after its second round, on the way to `tokenizer-1`."""
    shutil.copytree(STORED / "work-1", tmp_path / "work")
    config = paper(**json.loads((STORED / "work-1/run.json").read_text())["config"])
    resumed = train(iter(TEXTS), config, work_dir=tmp_path / "work", workers=3)
    assert resumed.encode_batch(TEXTS) == Tokenizer.load(STORED / "tokenizer-1").encode_batch(TEXTS)


def test_a_stored_work_folder_with_groups_and_places_resumes(tmp_path):
    """It stopped after its first round with weights, on the way to `tokenizer-2`."""
    shutil.copytree(STORED / "work-2", tmp_path / "work")
    config = paper(**json.loads((STORED / "work-2/run.json").read_text())["config"])
    records = ({"text": text, "language": "ko" if row < 3 else "en"} for row, text in enumerate(TEXTS))
    resumed = train(records, config, work_dir=tmp_path / "work", workers=3)
    assert resumed.encode_batch(TEXTS) == Tokenizer.load(STORED / "tokenizer-2").encode_batch(TEXTS)


@pytest.mark.parametrize("name", ["tokenizer-1", "tokenizer-2", "tokenizer-2-extended"])
def test_a_stored_tokenizer_is_saved_again_in_todays_version(name, tmp_path):
    (stored := Tokenizer.load(STORED / name)).save(tmp_path)
    assert json.loads((tmp_path / "training.json").read_text())["format"] == 3
    assert Tokenizer.load(tmp_path).encode_batch(TEXTS) == stored.encode_batch(TEXTS)


def test_a_stored_work_folder_of_the_default_resumes(tmp_path):
    """It stopped after its first round with weights, on the way to `tokenizer-3`."""
    shutil.copytree(STORED / "work-3", tmp_path / "work")
    config = TrainConfig(**json.loads((STORED / "work-3/run.json").read_text())["config"])
    resumed = train(iter([*TEXTS, *TEXTS[:2]]), config, work_dir=tmp_path / "work", workers=3)
    assert resumed.encode_batch(TEXTS) == Tokenizer.load(STORED / "tokenizer-3").encode_batch(TEXTS)


def test_a_work_folder_of_the_earlier_default_is_told_to_name_the_papers_recipe(tmp_path):
    shutil.copytree(STORED / "work-1", tmp_path / "work")
    with pytest.raises(ThunderTokError, match="Add --config paper to resume it"):
        train(iter(TEXTS), work_dir=tmp_path / "work")


def test_a_stored_work_folder_counts_as_read_line_by_line(tmp_path):
    shutil.copytree(STORED / "work-1", tmp_path / "work")
    config = paper(**json.loads((STORED / "work-1/run.json").read_text())["config"])
    with pytest.raises(ThunderTokError, match="whole_files was False and is now True"):
        train(iter(TEXTS), config, work_dir=tmp_path / "work", whole_files=True)


@pytest.mark.parametrize("stream", ["tokens-1", "tokens-2"])
def test_a_stored_token_stream_resumes(tmp_path, stream):
    folder, notes = shutil.copytree(STORED / stream, tmp_path / "tokens"), Notes()
    (folder / "tokens.json").unlink()
    (folder / "pieces/000001.json").unlink()
    tokenize(str(STORED / "tokenizer-1"), iter(TEXTS * 4), str(folder), valid=iter(TEXTS[:3]), progress=notes)
    assert "resuming: 1 of 2 pieces are done" in notes.notes
    shard = "valid/000001-0000.bin"
    assert (folder / shard).read_bytes() == (STORED / stream / shard).read_bytes()


def test_a_stream_of_many_files_begun_in_version_1_keeps_its_pieces(tmp_path, monkeypatch):
    """That made a piece of each file. A stored sample cannot show it, as it would hold the files' paths."""
    for number, text in enumerate(["one", "two", "three"]):
        save(tmp_path / f"corpus/{number}.txt", text)
    arguments = str(STORED / "tokenizer-1"), tmp_path / "corpus", str(tmp_path / "tokens")
    with monkeypatch.context() as patch:
        patch.setattr(tokenizing, "RUN_FORMAT", 1)
        expected = tokenize(*arguments).digest
    for name in ("tokens.json", "pieces/000001.json"):
        (tmp_path / "tokens" / name).unlink()
    monkeypatch.setattr(opening, "_FEW_FILES", 2)
    assert tokenize(*arguments).digest == expected != tokenize(*arguments[:2], str(tmp_path / "new")).digest


def test_a_run_begun_by_the_old_rules_keeps_the_code_beside_its_data(tmp_path):
    files = [save(tmp_path / "corpus/a.jsonl", json_lines({"text": text} for text in TEXTS))]
    files.append(save(tmp_path / "corpus/loader.py", "import datasets"))
    config = paper(**json.loads((STORED / "work-1/run.json").read_text())["config"])
    expected = train(files, config, work_dir=tmp_path / "work", workers=1)
    run = json.loads((tmp_path / "work/run.json").read_text())
    del run["config"]["sample_percent"]
    save(tmp_path / "work/run.json", json.dumps(run))
    resumed = train(tmp_path / "corpus", config, work_dir=tmp_path / "work", workers=1)
    assert resumed.encode_batch(TEXTS) == expected.encode_batch(TEXTS)


def test_an_experiments_steps_keep_the_marks_that_the_first_release_stored():
    def mark(options):
        config = ExperimentConfig(
            tokenizers={"bpe": {"baseline": "bpe"}}, vocab_size=8000, sample_bytes="50MB", model={"steps": 1}
        )
        steps = {step.name: step for step in Plan(config, Folder("memory://none"), options).steps}
        return digest(steps["tokens/bpe"].signature())

    assert mark(ReadOptions()) == "c98ce8ed608b7efe" != mark(ReadOptions(whole_files=True))


def test_a_stored_token_stream_holds_its_texts():
    stream = TokenStream(str(STORED / "tokens-1"))
    copy, rows = stream.tokenizer(), Windows(stream, "train", stream.total("train") - 1)
    assert copy.tokenizer.decode(rows[0][1]) == "<|endoftext|>".join(TEXTS * 4)


def test_a_stored_checkpoint_resumes_to_the_stored_model(tmp_path):
    """It stopped after its third step, on the way to `model-1`."""
    folder, notes = shutil.copytree(STORED / "checkpoint-1", tmp_path / "model"), Notes()
    recipe = json.loads((folder / "run.json").read_text())["config"]
    pretrain(str(STORED / "tokens-1"), tiny(**recipe), str(folder), progress=notes)
    assert "resuming after step 3" in notes.notes
    assert_same_run(folder, STORED / "model-1")
    stored, resumed = (
        TextGenerator(str(model)).complete("the", Sampling(5)) for model in (STORED / "model-1", folder)
    )
    assert list(stored) == list(resumed)


def test_the_settings_in_the_upgrade_notes_are_those_of_the_earlier_recipes(tmp_path):
    notes = (ROOT / "CHANGELOG.md").read_text("utf-8")
    general, compact = re.findall(r"```yaml\n(.*?)```", notes, re.DOTALL)[-2:]
    earlier = {
        general: {"cuts": "lines", "digits": "left", "phrases": "boundaries", "punctuation": "apart"}
        | {"min_places": 8, "score": "savings", "token_cost": 45, "score_scale": 4, "whole_runs": " -=*#/"}
        | {"max_token_characters": 48, "max_token_bytes": 48, "seeds": 3_000_000, "prune_percent": 20},
        compact: {"phrases": "punctuation", "score": "savings", "token_cost": 30, "max_token_characters": 24}
        | {"seeds": 1_500_000, "prune_percent": 20},
    }
    for text, keys in earlier.items():
        (tmp_path / "recipe.yaml").write_text(text)
        assert TrainConfig.load(tmp_path / "recipe.yaml").model_dump() == paper(**keys).model_dump()
