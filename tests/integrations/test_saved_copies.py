"""The copies that Transformers saves after ordinary use."""

import json

import pytest
from hypothesis import given, settings
from transformers import AutoTokenizer

from tests.integrations import habits
from tests.tools import output_of
from thundertok import ThunderTokError, Tokenizer, TrainConfig, train
from thundertok.baselines.loader import load_tokenizer


def saved_after(habit, folder, output):
    tokenizer = AutoTokenizer.from_pretrained(folder)
    habit(tokenizer)
    tokenizer.save_pretrained(output)
    return output


@pytest.mark.parametrize("habit", habits.HABITS)
def test_a_copy_gives_the_ids_that_transformers_gives_and_is_saved_so_again(folder, habit, tmp_path):
    copy = saved_after(habit, folder, tmp_path / "copy")
    Tokenizer.load(copy).save(tmp_path / "again")
    ours, theirs = Tokenizer.load(tmp_path / "again"), AutoTokenizer.from_pretrained(copy)
    again = AutoTokenizer.from_pretrained(tmp_path / "again")
    assert {ours.id_to_token(id_): id_ for id_ in range(len(ours))}.keys() == theirs.get_vocab().keys()
    assert (ours.pad_id, ours.eos_id) == (theirs.pad_token_id, theirs.eos_token_id)

    @settings(max_examples=30)
    @given(habits.texts)
    def check(text):
        ids = theirs(text)["input_ids"]
        assert again(text)["input_ids"] == ids
        assert ids[: ours.adds_bos] == [ours.bos_id] * ours.adds_bos
        ids = ids[ours.adds_bos :]
        assert ours.encode(text, allowed_special="all") == ids
        assert ours.encode_batch([text, "", text], allowed_special="all")[::2] == [ids, ids]
        found, ranges = ours.encode_with_offsets(text, allowed_special="all")
        assert (found, len(ranges)) == (ids, len(ids))
        assert "".join(text[start:end] for start, end in ranges) == text
        if folder.name != "extended":  # There `tokenizers` cuts a special token that stays text.
            assert ours.encode(text) == theirs(text, split_special_tokens=True)["input_ids"][ours.adds_bos :]

    check()


def test_padding_and_truncation_leave_no_trace(folder, tmp_path):
    copy = saved_after(habits.pad_and_truncate, folder, tmp_path / "copy")
    assert json.loads(output_of(copy))["padding"]
    Tokenizer.load(copy).save(tmp_path / "again")
    assert output_of(tmp_path / "again") == output_of(folder)


@pytest.mark.parametrize("habit", [habits.do_everything, habits.add_with_options])
def test_no_continuation_changes_the_ids_of_a_split_prompt(folders, habit, tmp_path):
    ours = Tokenizer.load(saved_after(habit, folders["paper"], tmp_path))

    @settings(max_examples=40)
    @given(habits.texts)
    def check(text):
        whole = ours.encode(text)
        for end in range(len(text) + 1):
            ids, _ = ours.split_prompt(text[:end])
            assert whole[: len(ids)] == ids

    check()


def test_an_added_token_continues_a_prompt_that_ends_inside_it(folders, tmp_path):
    ours = Tokenizer.load(saved_after(habits.do_everything, folders["paper"], tmp_path))
    ids, pending = ours.split_prompt("1<too")
    assert (ours.decode(ids) + pending.decode(), ids[0]) == ("<s>1<too", ours.bos_id)
    assert pending.endswith(b"<too")
    assert ours.token_to_id("<tool>") in ours.continuations(b"<too")


def test_the_commands_add_nothing_to_a_text(folders, tmp_path):
    copy = load_tokenizer(saved_after(habits.add_both_ends, folders["paper"], tmp_path))
    assert copy.encode("the value") == Tokenizer.load(folders["paper"]).encode("the value")


@pytest.mark.parametrize(
    ("habit", "cause"),
    [(habits.add_words, "added or changed the token"), (habits.add_both_ends, "add_bos_token")],
)
def test_training_does_not_drop_additions_in_silence(folders, habit, cause, corpus_files, tmp_path):
    with pytest.raises(ThunderTokError, match=f"--base .*{cause}"):
        train(
            corpus_files[0],
            TrainConfig(vocab_size=800, base=saved_after(habit, folders["paper"], tmp_path)),
        )


def test_a_role_without_a_token_is_refused_with_the_way_out(folders, tmp_path):
    saved_after(lambda tokenizer: setattr(tokenizer, "pad_token", "[none]"), folders["paper"], tmp_path)
    with pytest.raises(ThunderTokError, match=r"'\[none\]'.*add_special_tokens"):
        Tokenizer.load(tmp_path)
