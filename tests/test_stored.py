"""What earlier releases wrote must open for good. Add to `stored/`, and never change what is in it."""

import json
import shutil
from pathlib import Path

import pytest

from tests.lm.helpers import Notes, assert_same_run, tiny
from thundertok import Tokenizer, TrainConfig, train
from thundertok.lm.generation import Sampling, Writer
from thundertok.lm.pretraining import pretrain
from thundertok.lm.streams import TokenStream, Windows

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
    config = TrainConfig(**json.loads((STORED / "work-1/run.json").read_text())["config"])
    resumed = train(iter(TEXTS), config, work_dir=tmp_path / "work", workers=3)
    assert resumed.encode_batch(TEXTS) == Tokenizer.load(STORED / "tokenizer-1").encode_batch(TEXTS)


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
        Writer(str(model)).complete("the", Sampling(5)) for model in (STORED / "model-1", folder)
    )
    assert list(stored) == list(resumed)
