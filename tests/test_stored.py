"""What earlier releases wrote must open for good. Add to `stored/`, and never change what is in it."""

import json
import shutil
from pathlib import Path

import pytest

from thundertok import Tokenizer, TrainConfig, train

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
