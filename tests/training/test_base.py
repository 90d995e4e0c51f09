"""Training on top of a tokenizer."""

import json
import shutil

import pytest
import tokenizers
from hypothesis import given
from transformers import AutoTokenizer

from tests.tools import KOREAN, ROOT, as_they_do, ids_in_tokenizers_1, output_of, paper, trickier_texts
from thundertok import ThunderTokError, Tokenizer, TrainConfig, demo, train
from thundertok.baselines import load_tokenizer, train_baseline
from thundertok.cli.main import main
from thundertok.lm.commands.adaptation import match_vocabularies
from thundertok.training.base import open_base

ENGLISH = [text for text in demo.paragraphs() if text.isascii()][:400]
NEW = [f"{left.strip()} {right}" for left in KOREAN for right in KOREAN] + ENGLISH[:3]
SPECIALS = {"bos_token": "<s>", "pad_token": "[빈 칸]", "chat_template": "chatml", "reserved_tokens": 1}
BASES = {
    "paper": SPECIALS,
    "default": TrainConfig().model_dump(exclude={"vocab_size", "seeds"}) | SPECIALS,
    "lines": {"cuts": "lines", "digits": "single", "normalization": "nfc", "token_cost": 30, **SPECIALS},
    "byte level": {"partial_characters": "isolated", **SPECIALS},
    "scaled": {"token_cost": 45, "score_scale": 4, "whole_runs": "-", **SPECIALS},
}


@pytest.fixture(scope="module", params=BASES)
def folders(request, tmp_path_factory):
    old, new = (tmp_path_factory.mktemp(name) for name in ("old", "new"))
    train(iter(ENGLISH), paper(vocab_size=900, seeds=20_000, **BASES[request.param]), output=old)
    train(iter(NEW), TrainConfig(base=old, special_tokens=["<|new|>"]), vocab_size=960, output=new)
    return old, new


@pytest.fixture(scope="module")
def pair(folders):
    return Tokenizer.load(folders[1]), tokenizers.Tokenizer.from_file(str(folders[1] / "tokenizer.json"))


def test_every_id_is_kept_with_its_role(folders):
    old, new = map(Tokenizer.load, folders)
    assert list(map(new.id_to_token, range(900))) == list(map(old.id_to_token, range(900)))
    assert dict(new.special_tokens) == {**old.special_tokens, "<|new|>": 959}
    assert (new.bos_id, new.eos_id, new.pad_id) == (old.bos_id, old.eos_id, old.pad_id)
    assert new.chat_template == old.chat_template
    assert new.decode([new.bos_id, 900, 959], skip_special=True) == new.decode([900])
    assert not set(new.special_tokens.values()).intersection(new.continuations(b"<"))


def test_the_new_text_gets_shorter_and_text_without_a_new_token_keeps_its_ids(folders):
    old, new = map(Tokenizer.load, folders)
    assert new.count("".join(KOREAN)) < old.count("".join(KOREAN)) / 3
    unchanged = [text for text in ENGLISH if max(new.encode(text)) < 900]
    assert len(unchanged) > 100
    assert new.encode_batch(unchanged) == old.encode_batch(unchanged)


@given(trickier_texts)
def test_tokenizers_gives_our_ids(pair, text):
    ours, theirs = pair
    text = f"{text}<s>{text}[빈 칸]<|new|>"
    theirs.encode_special_tokens = False
    assert theirs.encode(text).ids == as_they_do(ours, text)
    theirs.encode_special_tokens = True
    for ids in (theirs.encode(text).ids[1:], ours.encode(text)):
        assert not set(ours.special_tokens.values()).intersection(ids)
        assert ours.decode(ids) == ours.decode(ours.encode(text, allowed_special="all"))


def test_transformers_and_tokenizers_1_give_our_ids(folders, tmp_path):
    ours, auto = Tokenizer.load(folders[1]), AutoTokenizer.from_pretrained(folders[1])
    texts = [*NEW, "<s><|im_start|>서울<|im_end|><|new|>[빈 칸]<|endoftext|>"]
    expected = ours.encode_batch(texts, allowed_special="all")
    assert (auto(texts, add_special_tokens=False)["input_ids"], len(auto), auto.eos_token_id) == (
        expected,
        960,
        ours.eos_id,
    )
    assert auto.batch_decode(expected) == texts
    auto.save_pretrained(tmp_path)
    assert Tokenizer.load(tmp_path).encode_batch(texts, allowed_special="all") == expected
    if not ours._contents.vocabulary.byte_level:
        assert ids_in_tokenizers_1(folders[1], texts) == [as_they_do(ours, text) for text in texts]


def test_adapt_copies_every_old_vector(folders):
    pieces = match_vocabularies(*map(load_tokenizer, folders))
    assert pieces.offsets[:901].tolist() == list(range(901))
    assert pieces.ids[:900].tolist() == list(range(900))


def test_an_extended_tokenizer_can_be_extended_again(folders, tmp_path):
    (tmp_path / "more.txt").write_text(
        "Привет, мир, и привет всем\nВсем привет, весь мир\nИ всем привет, мир\n"
    )
    flags = ["--base", str(folders[1]), "--vocab-size", "980", "--output", str(tmp_path / "out")]
    assert main(["train", str(tmp_path / "more.txt"), *flags]) == 0
    old, new = Tokenizer.load(folders[1]), Tokenizer.load(tmp_path / "out")
    assert (len(new), new.special_tokens) == (980, old.special_tokens)
    assert list(map(new.id_to_token, range(960))) == list(map(old.id_to_token, range(960)))
    assert json.loads((tmp_path / "out/training.json").read_text())["config"]["base"] == str(folders[1])


def test_every_key_of_the_recipe_is_inherited(tmp_path):
    changes = {"punctuation": "apart", "banned_pattern": "zz", "balance_percent": 9, "whole_runs": "-"}
    train(iter(ENGLISH), paper(vocab_size=900, sample_documents=300, **changes), output=tmp_path / "old")
    train(iter(NEW), TrainConfig(base=tmp_path / "old", vocab_size=920), output=tmp_path / "new")
    old, new = (
        json.loads((tmp_path / f"{name}/training.json").read_text())["config"] for name in ("old", "new")
    )
    assert old.keys() == TrainConfig.model_fields.keys()
    of_the_run = {"vocab_size", "base", "sample_documents", "special_tokens"}
    assert {key for key in old if old[key] != new[key]} == of_the_run


@pytest.mark.parametrize("name", ["tokenizer-1", "tokenizer-2"])
def test_a_key_that_an_earlier_release_lacked_is_inherited_as_that_release_behaved(name):
    config = open_base(TrainConfig(base=ROOT / "tests/stored" / name))[0]
    assert (config.split_sentences, config.drop_secrets, config.punctuation) == (False, False, "anywhere")


def test_a_tokenizer_of_the_first_release_can_be_extended():
    base = ROOT / "tests/stored/tokenizer-1"
    old = Tokenizer.load(base)
    new = train(iter(ENGLISH), TrainConfig(base=base, vocab_size=len(old) + 50))
    assert list(map(new.id_to_token, range(len(old)))) == list(map(old.id_to_token, range(len(old))))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"vocab_size": 1999}, "no room for the base.*Ask for 2000 or more"),
        ({"cuts": "paper"}, "it has cuts 'lines', which cannot change to 'paper'"),
        ({"token_cost": 30}, "it has token_cost 45.0"),
        ({"partial_characters": "any"}, "it has partial_characters 'none'"),
        ({"banned_tokens": [" the"]}, "' the' is banned, but also in the base"),
        ({"special_tokens": [" the"]}, "' the' is an ordinary token there"),
        ({"required_tokens": ["utf8"]}, "'utf8' becomes"),
    ],
)
def test_what_would_change_the_base_is_refused(trained_folder, settings, message):
    with pytest.raises(ThunderTokError, match=message):
        train("no such corpus", TrainConfig(**{"base": trained_folder, "vocab_size": 2100} | settings))


def test_another_kind_of_tokenizer_is_no_base(tmp_path):
    train_baseline("bpe", iter(ENGLISH), tmp_path, 300)
    with pytest.raises(ThunderTokError, match=r"--base .*its model is BPE.*Pass a tokenizer that"):
        train(iter(NEW), TrainConfig(base=tmp_path))


def test_a_run_does_not_resume_on_a_base_that_has_changed(trained_folder, tmp_path):
    shutil.copytree(trained_folder, tmp_path / "base")
    config = TrainConfig(base=tmp_path / "base", vocab_size=2010)
    for name in ("first", "again"):
        train(iter(NEW), config, work_dir=tmp_path / "work", output=tmp_path / name)
    assert output_of(tmp_path / "first") == output_of(tmp_path / "again")
    train(iter(ENGLISH), vocab_size=2000, output=tmp_path / "base")
    with pytest.raises(ThunderTokError, match="the base tokenizer has changed"):
        train(iter(NEW), config, work_dir=tmp_path / "work")
