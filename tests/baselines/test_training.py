import json
import re
import signal
import threading
from collections import Counter

import pyarrow.parquet as pq
import pytest
import tokenizers
from hypothesis import example, given
from hypothesis import strategies as st

from thundertok import ThunderTokError
from thundertok.baselines import load_tokenizer, train, train_baseline
from thundertok.baselines.morphemes import passages, split_morphemes
from thundertok.baselines.unigram import _seeds
from thundertok.cli.main import main


@pytest.fixture(scope="module")
def tokenizer(folders, kind):
    return load_tokenizer(folders[kind])


def test_folder_has_the_size_asked_for_and_one_end_token(folders, kind, tokenizer):
    assert tokenizer.vocab_size == 600
    assert tokenizer.eos_id == tokenizer.special_tokens["<|endoftext|>"] == 599
    record = json.loads((folders[kind] / "training.json").read_text())
    assert (record["format"], record["algorithm"], record["config"]["vocab_size"]) == (1, kind, 600)


@given(st.text() | st.text(" \n\r\t\0\x0b\xa0\u3000▁⁇▅a1.공을😀"))
@example("")
@example("<|endoftext|> <|unk|> <0x41> <0xAB> <unk>")
def test_any_text_round_trips_without_a_special_token(tokenizer, text):
    ids = tokenizer.encode(text)
    assert tokenizer.decode(ids) == text
    assert b"".join(map(tokenizer.id_to_bytes, ids)) == text.encode()
    assert set(ids).isdisjoint(tokenizer.special_tokens.values())


def test_many_scripts_round_trip(tokenizer, shared_data):
    for text in pq.read_table(shared_data / "multi/sample.parquet")["text"].to_pylist():
        assert tokenizer.decode(tokenizer.encode(text[:2000])) == text[:2000]


def test_the_same_documents_in_another_order_give_the_same_file(kind, folders, documents, tmp_path):
    train_baseline(kind, reversed(documents), tmp_path, 600)
    assert (tmp_path / "tokenizer.json").read_bytes() == (folders[kind] / "tokenizer.json").read_bytes()


@pytest.mark.parametrize("name", ["bpe", "unigram", "superbpe"])
def test_transformers_gives_the_same_ids(name, folders, documents):
    from transformers import AutoTokenizer

    theirs, ours = AutoTokenizer.from_pretrained(folders[name]), load_tokenizer(folders[name])
    assert (len(theirs), theirs.eos_token_id) == (600, ours.eos_id)
    assert theirs.encode(documents[0] + " 😀") == ours.encode(documents[0] + " 😀")


def test_only_superbpe_joins_words_and_within_its_rules(kind, tokenizer):
    tokens = [tokenizer.id_to_bytes(id_) for id_ in range(599)]
    joined = [id_ for id_, token in enumerate(tokens) if len(token.split()) > 1]
    if kind == "superbpe":
        assert min(joined) >= 599 * 9 // 10
        assert max(len(token.split()) for token in tokens) == 4
        assert b" of the" in tokens
        assert not any(b": " in token for token in tokens)
    else:
        assert not joined


def test_too_small_a_corpus_names_a_size_that_works(kind, documents, tmp_path):
    with pytest.raises(ThunderTokError, match="fewer than --vocab-size 50000") as caught:
        train_baseline(kind, iter(documents[:3]), tmp_path / "out", 50_000)
    assert not (tmp_path / "out").exists()
    size = int(re.search(r"ask for ([\d,]+)", str(caught.value))[1].replace(",", ""))
    train_baseline(kind, iter(documents[:3]), tmp_path / "out", size)
    assert load_tokenizer(tmp_path / "out").vocab_size == size


@pytest.mark.parametrize("text", ["a", " ", "\0", "\n"])
def test_a_corpus_of_one_character_is_too_small(kind, text, tmp_path):
    with pytest.raises(ThunderTokError, match="Add text"):
        train_baseline(kind, iter([text]), tmp_path, 300)


@pytest.mark.parametrize("size", [259, 270])
def test_the_smallest_sizes_train(kind, size, documents, tmp_path):
    train_baseline(kind, iter(documents[:20]), tmp_path, size)
    assert load_tokenizer(tmp_path).vocab_size == size


def test_one_endless_word_trains(kind, documents, tmp_path):
    train_baseline(kind, iter([*documents[:20], "a" * 20_000]), tmp_path, 300)
    assert load_tokenizer(tmp_path).vocab_size == 300


def test_mecab_cuts_morphemes_and_keeps_whitespace():
    assert split_morphemes(" 공을  받는\t동안\n") == [" 공", "을", "  받", "는", "\t동안", "\n"]


def test_mecab_runs_at_encoding_too(folders):
    def pieces(name):
        tokenizer = load_tokenizer(folders[name])
        return [tokenizer.id_to_bytes(id_).decode() for id_ in tokenizer.encode(" 학생은 학교에")]

    assert pieces("bpe") == [" 학생은", " 학교에"]
    assert pieces("bpe-mecab") == [" 학생", "은", " 학교", "에"]


def test_tokenizers_refuses_a_file_that_needs_mecab(folders):
    with pytest.raises(Exception, match="PreTokenizer"):
        tokenizers.Tokenizer.from_file(str(folders["bpe-mecab"] / "tokenizer.json"))


@given(st.dictionaries(st.text("ab가", min_size=1, max_size=20), st.integers(1, 4), max_size=8))
def test_unigram_seeds_are_the_repeated_substrings_that_branch(words):
    counts, followers = Counter(), {}
    for word, count in words.items():
        for start in range(len(word)):
            for end in range(start + 2, min(len(word), start + 16) + 1):
                counts[word[start:end]] += count
                followers.setdefault(word[start:end], set()).add(word[end : end + 1] * (end - start < 16))
    kept = [(s, n) for s, n in counts.items() if n > 1 and ("" in followers[s] or len(followers[s]) > 1)]
    assert (
        _seeds(Counter(words), 30) == sorted(kept, key=lambda seed: (-len(seed[0]) * seed[1], seed[0]))[:30]
    )


def test_passages_are_bounded_and_end_between_words():
    text = "some words  here " * 1000 + "x" * 10_000
    parts = passages(text)
    assert "".join(parts) == text
    assert max(map(len, parts)) <= 4096
    assert [word for part in parts for word in part.split()][:3000] == text.split()[:3000]


def test_command_trains_and_counts_skipped_records(documents, tmp_path, capsys):
    corpus = tmp_path / "corpus.jsonl"
    corpus.write_text("".join(json.dumps({"body": text}) + "\n" for text in documents) + "{broken\n")
    command = ["baseline", "superbpe", str(corpus), "--output", str(tmp_path / "out"), "--vocab-size", "400"]
    assert main([*command, "--text-field", "body"]) == 1
    assert "line 151" in capsys.readouterr().err
    assert main([*command, "--text-field", "body", "--on-error", "skip"]) == 0
    assert "bad records skipped: 1\n" in capsys.readouterr().err
    assert load_tokenizer(tmp_path / "out").vocab_size == 400


@pytest.mark.parametrize(
    ("name", "output", "size", "message"),
    [
        ("wordpiece", "out", 300, "no baseline"),
        ("bpe", "out", 100, "from 259"),
        ("bpe", "file/out", 300, "write"),
    ],
)
def test_bad_arguments_fail_before_the_corpus_is_opened(name, output, size, message, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ThunderTokError, match=message):
        train_baseline(name, tmp_path / "absent.txt", tmp_path / output, size)


def test_ctrl_c_does_not_wait_for_the_native_trainer(documents, tmp_path, monkeypatch):
    released, finished = threading.Event(), threading.Event()

    def deaf_trainer(texts, size, recipe):
        try:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            released.wait(30)
        finally:
            finished.set()

    monkeypatch.setitem(train._LEARNERS, "bpe", deaf_trainer)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            train_baseline("bpe", iter(documents), tmp_path / "out", 300)
        assert not finished.is_set()
    finally:
        signal.signal(signal.SIGINT, previous)
        released.set()
    assert not (tmp_path / "out").exists()
