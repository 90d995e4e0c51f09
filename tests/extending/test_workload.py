"""What `extend` reads, and the rows that it makes of it."""

import json

import pytest

from tests.appending.published import WORKLOAD
from tests.prose import LATIN, prose, save_texts
from thundertok import ThunderTokError
from thundertok.corpus import ReadOptions
from thundertok.distributed.threads import ThreadCluster
from thundertok.lm.config import ExtendConfig
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.extending.rows import packed, windows, with_old_prompts
from thundertok.lm.extending.vocabulary import Extender
from thundertok.lm.extending.workload import read_workload, size_of, texts_of
from thundertok.utils.progress import Progress

TEXTS = prose(LATIN, 200)


def read(files, size=10**6, threads=1, valid=(), **options):
    return read_workload(list(map(str, files)), valid, ReadOptions(**options), size, ThreadCluster(threads))


def save_chats(file, texts):
    turns = (
        [{"role": "user", "content": "Go on."}, {"role": "assistant", "content": text}] for text in texts
    )
    file.write_text("".join(json.dumps({"messages": each}) + "\n" for each in turns))
    return file


@pytest.mark.parametrize("save", [save_texts, save_chats])
def test_a_sample_has_its_size_whatever_the_files_and_shares_nothing_with_what_is_held_out(save, tmp_path):
    one = read([save(tmp_path / "all.jsonl", TEXTS)], 100_000)
    halves = [save(tmp_path / "a.jsonl", TEXTS[:90:-1]), save(tmp_path / "b.jsonl", TEXTS[:91])]
    assert read(halves, 100_000, threads=3) == one and one.digest != read(halves).digest
    assert 100_000 <= sum(map(size_of, one.train + one.held)) < 103_000
    assert 3000 < sum(map(size_of, one.held)) < 5200 and not [each for each in one.held if each in one.train]


def test_one_long_document_gives_passages_to_hold_out(tmp_path):
    workload = read([save_texts(tmp_path / "a.jsonl", [text := "".join(TEXTS)])])
    assert workload.held and sorted("".join(workload.train + workload.held).splitlines()) == sorted(
        text.splitlines()
    )


def test_the_lines_of_a_text_file_are_read_as_running_text(tmp_path):
    (tmp_path / "a.txt").write_text(text := "".join(TEXTS))
    workload = read([tmp_path / "a.txt"])
    passages = sorted(workload.train + workload.held, key=text.index)
    assert "".join(passages) == text and min(map(len, passages[:-1])) > 7000


def test_a_bad_chat_is_named_or_skipped_and_a_named_field_makes_a_corpus(tmp_path):
    file = save_chats(tmp_path / "a.jsonl", TEXTS)
    assert texts_of(read([file], text_field="messages").train[0])[0].startswith("Go on.\n\n")
    file.write_text('{"messages": [{"role": "user", "content": "Alone"}]}\n' + file.read_text())
    with pytest.raises(ThunderTokError, match=r"a.jsonl, line 1: .*no answer"):
        read([file])
    assert texts_of(read([file], on_error="skip").train[0])[0] == "Go on."


def test_of_a_chat_the_answers_are_learned_if_the_model_has_a_template(original, tmp_path):
    chats = read([save_chats(tmp_path / "a.jsonl", TEXTS)]).held[:1]
    answer = texts_of(chats[0])[1]
    for name, expected in (("Qwen", f"{answer}<|im_end|>"), ("GPT-2", f"<|endoftext|>Go on.\n\n{answer}")):
        ids, learned = packed(chats, copy := TokenizerCopy.load(original(name)))
        assert copy.tokenizer.decode(ids[learned]) == expected


def test_rows_open_with_the_bos_token_and_some_with_a_prompt_in_the_old_ids(original, workload):
    old = TokenizerCopy.load(original("Llama 3"))
    extension = Extender(original("Llama 3"), old).extend(read([workload]), [], 300, None, Progress())
    new, text = extension.new, packed(WORKLOAD, extension.new)
    rows = windows(text, new, 64)
    assert [id_ for row in rows for id_ in row.ids[row.learned]] == text.ids[1:].tolist()
    assert all(row.ids[0] == new.bos_id and len(row.ids) <= 65 for row in rows)
    changed = 0
    for row, mixed in zip(rows, with_old_prompts(rows, extension, 64, 0), strict=True):
        spelled, whole = (b"".join(map(new.tokenizer.id_to_bytes, each.ids)) for each in (mixed, row))
        assert whole.startswith(spelled) and len(mixed.ids) <= 65
        if mixed.learned.argmax() > 2:
            changed += 1
            assert mixed.ids[~mixed.learned].max() < old.tokenizer.vocab_size
    assert len(rows) / 6 < changed <= len(rows) / 4 + 1


def test_the_default_budget_follows_the_new_tokens_and_spares_a_small_workload():
    assert ExtendConfig(add=2048).total_steps(10**6) * 4 * 512 == 2048 * 1000
    assert ExtendConfig(add=250).total_steps(10**6) == ExtendConfig(tokens=700_000).total_steps(10**6)
    assert ExtendConfig(add=2048).total_steps(40) == 30 and ExtendConfig(steps=77).total_steps(40) == 77
