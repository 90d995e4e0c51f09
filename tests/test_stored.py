"""What earlier releases wrote must open for good. Add to `stored/`, and never change what is in it."""

import json
import re
import shutil
from pathlib import Path

import pytest

from tests.experiment.stored import data_set
from tests.lm.helpers import Notes, assert_same_run, figures, tiny
from tests.prose import LATIN, prose, save_texts
from tests.tools import ROOT, paper
from thundertok import ThunderTokError, Tokenizer, TrainConfig, train
from thundertok.lm.commands.extension import extend
from thundertok.lm.commands.generation import Sampling, TextGenerator
from thundertok.lm.commands.pretraining import pretrain
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.config import ExtendConfig
from thundertok.lm.data.streams import SplitIds, TokenStream, Windows
from thundertok.lm.models import StoredModel
from thundertok.storage import upgrades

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


def test_a_stored_work_folder_with_shortcuts_resumes(tmp_path):
    """It stopped before the count that follows its last round."""
    shutil.copytree(STORED / "work-4", tmp_path / "work")
    resumed = train(iter(TEXTS), TrainConfig(vocab_size=310, seeds=1000), work_dir=tmp_path / "work")
    assert resumed.encode_batch(TEXTS) == json.loads((STORED / "work-4-ids.json").read_text())


def test_a_work_folder_of_the_earlier_default_is_told_to_name_the_papers_recipe(tmp_path):
    shutil.copytree(STORED / "work-1", tmp_path / "work")
    with pytest.raises(ThunderTokError, match="Add --config paper to resume it"):
        train(iter(TEXTS), work_dir=tmp_path / "work")


def test_a_stored_work_folder_counts_as_read_line_by_line(tmp_path):
    shutil.copytree(STORED / "work-1", tmp_path / "work")
    config = paper(**json.loads((STORED / "work-1/run.json").read_text())["config"])
    with pytest.raises(ThunderTokError, match="whole_files was False and is now True"):
        train(iter(TEXTS), config, work_dir=tmp_path / "work", whole_files=True)


@pytest.mark.parametrize("name", ["tokens-2", "tokens-3"])
def test_a_stored_token_stream_resumes(tmp_path, name):
    folder, notes = shutil.copytree(STORED / name, tmp_path / "tokens"), Notes()
    (folder / "tokens.json").unlink()
    (folder / "pieces/000001.json").unlink()
    tokenize(str(STORED / "tokenizer-1"), iter(TEXTS * 4), str(folder), valid=iter(TEXTS[:3]), progress=notes)
    assert "resuming: 1 of 2 pieces are done" in notes.notes
    shard = "valid/000001-0000.bin"
    assert (folder / shard).read_bytes() == (STORED / name / shard).read_bytes()


def test_a_stream_of_version_1_is_kept_if_it_is_finished_and_else_is_tokenized_again(tmp_path):
    """Release 5c5666b wrote it. Its second piece is the script, which is no longer corpus."""
    folder, notes = shutil.copytree(STORED / "tokens-1-data-set", tmp_path / "tokens"), Notes()
    arguments = str(STORED / "tokenizer-1-byte-level"), data_set()
    assert len(tokenize(*arguments, str(folder), progress=notes).manifest["train"]) == 3
    assert notes.notes == [f"{folder} is complete already"]
    (folder / "tokens.json").unlink()
    with pytest.raises(ThunderTokError, match="holds another run"):
        tokenize(str(STORED / "tokenizer-1"), data_set(), str(folder))
    assert len(list(folder.glob("train/*"))) == 3
    assert tokenize(*arguments, str(folder)).digest == tokenize(*arguments, str(tmp_path / "new")).digest
    assert len(list(folder.glob("train/*"))) == 2


def test_a_work_folder_that_read_the_script_beside_its_data_resumes(tmp_path):
    """Release 5c5666b wrote it, and the ids that the run ended with."""
    folder = shutil.copytree(STORED / "work-2-data-set", tmp_path / "work")
    with pytest.raises(ThunderTokError, match=r"z\.jsonl is gone"):
        train(f"{data_set()}/a.jsonl", paper(vocab_size=300, seeds=80), work_dir=folder)
    resumed = train(data_set(), paper(vocab_size=300, seeds=80), work_dir=folder, workers=1)
    assert resumed.encode_batch(TEXTS) == json.loads((folder / "expected.json").read_text())["ids"]


def test_every_key_of_a_recipe_has_a_value_for_the_records_that_lack_it():
    assert upgrades.RECIPE.keys() == TrainConfig.model_fields.keys()


def test_a_stored_token_stream_holds_its_texts():
    stream = TokenStream(str(STORED / "tokens-1"))
    copy, rows = stream.tokenizer(), Windows(stream, "train", stream.total("train") - 1)
    assert copy.tokenizer.decode(rows[0][1]) == "<|endoftext|>".join(TEXTS * 4)


def test_a_stored_token_stream_with_a_bos_token_holds_its_texts():
    stream = TokenStream(str(STORED / "tokens-3-bos"))
    copy, ids = stream.tokenizer(), SplitIds(stream, "train").read(0, stream.total("train"))
    assert copy.tokenizer.decode(ids) == "".join(f"<s>{text}<|endoftext|>" for text in TEXTS)
    assert (copy.bos_id, len(copy.tokenizer.encode("<think>"))) == (ids[0], 1)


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


@pytest.mark.parametrize("sample", ["checkpoint-1-composed", "checkpoint-1-word-credit"])
def test_a_stored_checkpoint_with_shared_vectors_goes_on_as_it_did(tmp_path, sample):
    """Its metrics are those of the whole run. The first is from e315d38, which had no word credit."""
    folder, notes = shutil.copytree(STORED / sample, tmp_path / "model"), Notes()
    recipe = json.loads((folder / "run.json").read_text())["config"]
    pretrain(str(STORED / "tokens-1"), tiny(**recipe), str(folder), progress=notes)
    assert "resuming after step 3" in notes.notes
    for name in ("loss", "gradient_norm"):
        assert figures(folder, name) == pytest.approx(figures(STORED / sample, name), rel=1e-5)


def test_a_stored_extension_is_complete_and_resumes_from_its_first_checkpoint(tmp_path):
    """`model-1` was extended. A run knows that by its path, so the record gets this checkout's."""
    folder, original = shutil.copytree(STORED / "extension-1", tmp_path / "model"), str(STORED / "model-1")
    run = json.loads((folder / "run.json").read_text()) | {"model": StoredModel(original).identity()}
    (folder / "run.json").write_text(json.dumps(run))
    config = ExtendConfig(**run["config"], precision="fp32", log_every=1, validation_sequences=2)
    arguments = original, [str(save_texts(tmp_path / "texts.jsonl", prose(LATIN, 8)))], config, str(folder)
    assert extend(*arguments) == json.loads((folder / "extension.json").read_text())
    shutil.rmtree(folder / "checkpoints/step-00000004")
    for name in ("config.json", "extension.json"):
        (folder / name).unlink()
    extend(*arguments, progress=(notes := Notes()))
    assert "resuming after step 2" in notes.notes
    assert_same_run(folder, STORED / "extension-1")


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
