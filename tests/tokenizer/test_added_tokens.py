"""Tokens that are whole but not special, and the card of a tokenizer's folder."""

import json

import numpy as np
import pyarrow as pa
import pytest
import tokenizers
from hypothesis import given
from hypothesis import strategies as st

from tests.tools import paper
from thundertok import Tokenizer, TrainConfig, train
from thundertok.baselines import load_tokenizer

TAGS = ["<think>", "</think>", "<tool_call>", "</tool_call>", "<tool_response>", "</tool_response>", "[생각]"]
CHAT = {"chat_template": "chatml", "added_tokens": TAGS[-1:]}
pieces = st.lists(
    st.sampled_from([*TAGS, "<", "</", "think>", "<thi", "nk", " of the", "\n", "<|im_end|>", "생", "12"])
)


@pytest.fixture(scope="module")
def folders(corpus_files, tmp_path_factory):
    root = tmp_path_factory.mktemp("added")
    texts = [f"{line} <think>So.</think>" for line in corpus_files[0].read_text("utf-8").splitlines()]
    configs = {
        "general": TrainConfig(vocab_size=700, **CHAT),
        "paper": paper(vocab_size=700, **CHAT),
        "general, extended": TrainConfig(vocab_size=760, base=root / "general"),
        "paper, extended": TrainConfig(vocab_size=760, base=root / "paper", chat_template="chatml"),
    }
    for name, config in configs.items():
        train(iter(texts), config, output=root / name, workers=1)
    return {name: root / name for name in configs}


@pytest.fixture(scope="module", params=["general", "paper", "general, extended", "paper, extended"])
def pair(request, folders):
    folder = folders[request.param]
    return Tokenizer.load(folder), tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json"))


def test_they_are_whole_and_survive_skipping_the_special_ones(pair):
    ours, theirs = pair
    ids = ours.encode("".join(TAGS) + "<|im_end|>", allowed_special="all")
    assert ids[:-1] == list(range(693, 700)) and not set(TAGS) & set(ours.special_tokens)
    assert (
        ours.decode(ids, skip_special=True) == theirs.decode(ids, skip_special_tokens=True) == "".join(TAGS)
    )
    assert not any("<think>" in ours.id_to_token(id_) for id_ in range(len(ours)) if id_ != ids[0])


@given(pieces)
def test_every_way_to_encode_gives_the_ids_of_tokenizers(pair, parts):
    (ours, theirs), text = pair, "".join(parts)
    assert ours.encode(text, allowed_special="all") == theirs.encode(text).ids
    ids = ours.encode(text)
    assert ours.decode(ids) == text
    assert (
        ours.encode_batch(["a", text])
        == ours.encode_batch(pa.array(["", "a", text])[1:])
        == [ours.encode("a"), ids]
    )
    assert np.concatenate(list(ours._encode_stream(map(str.encode, parts)))).tolist() == ids
    for count in range(len(parts)):
        settled = ours.split_prompt("".join(parts[:count])).ids
        assert ids[: len(settled)] == settled


def test_the_commands_encode_with_our_own_encoder(folders):
    assert all(load_tokenizer(folder).can_stream for folder in folders.values())


def test_a_tag_that_is_declared_special_stays_so(corpus_files):
    config = TrainConfig(vocab_size=500, chat_template="chatml", special_tokens=["<think>"])
    tokenizer = train(corpus_files[0], config, workers=1)
    assert "<think>" in tokenizer.special_tokens and len(tokenizer.encode("</think>")) == 1


def test_the_card_tells_what_was_recorded_and_names_no_file(corpus_files, tmp_path):
    config = TrainConfig(vocab_size=500, added_tokens=["`|<b>"])
    train(corpus_files[0], config, output=tmp_path, workers=1)
    card, record = (tmp_path / "README.md").read_text(), json.loads((tmp_path / "training.json").read_text())
    assert card.startswith("---\nlibrary_name: transformers\n") and "| Ids | 500 |" in card
    assert f"{record['corpus']['documents']:,} documents" in card and "| `` `\\|<b> `` |" in card
    assert corpus_files[0].name not in card


def test_a_card_is_replaced_only_while_it_is_ours_and_unedited(folders, tmp_path):
    card = tmp_path / "README.md"
    for name, size in (("general", 700), ("general, extended", 760)):
        Tokenizer.load(folders[name]).save(tmp_path)
        assert f"| Ids | {size} |" in card.read_text()
    for text in (card.read_text().replace("# Tokenizer", "# Mine"), card.read_text() + "Mine.", "Mine.", ""):
        card.write_text(text)
        Tokenizer.load(folders["general"]).save(tmp_path)
        assert card.read_text() == text
