"""The default learns no part of a key or of an e-mail address."""

import json
import random
import string

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import twins
from tests.corpus.helpers import noise
from tests.prose import LATIN, prose, save_texts, tokens_of
from tests.tools import output_of
from thundertok import ThunderTokError, Tokenizer, TrainConfig, train
from thundertok.cli.main import main
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.sensitive import are_secrets, looks_like, random_spans

TEXTS = prose(LATIN, 100)
SECRETS = [
    "sk-inventedWqZxJvHcYwQzVbXhJ",
    "wyvexa.quoych@inventedpost.example",
    "ghp_whochoosewhichway",
    "AKIAWHYCHOOSEWHY",
    "hook_Wq7xJv2cYw9zVb4hJyHxC/whyvex+Qz",
    "xqzjvwhcykwqgzpjcbmx",
]


def calls(secret):
    return [f"{word} with {secret} {word}\n" for word in TEXTS[0].split()[:100]]


def longest_part(secret, tokenizer):
    tokens = "\0".join(tokens_of(tokenizer))
    parts = (secret[start:end] for start in range(len(secret)) for end in range(start, len(secret) + 1))
    return max(len(part) for part in parts if part in tokens)


@pytest.mark.parametrize("secret", SECRETS)
def test_no_token_holds_a_part_of_what_many_pages_quote(secret):
    texts = list(map(str.__add__, TEXTS, calls(secret)))
    assert longest_part(secret, train(iter(texts), TrainConfig(vocab_size=1500, drop_secrets=False))) > 8
    assert longest_part(secret, train(iter(texts), vocab_size=1500)) <= 3


def test_the_summary_and_the_record_count_them_also_after_a_resume(tmp_path, capsys):
    file = save_texts(tmp_path / "a.jsonl", [*TEXTS, "".join(calls(" as ".join(SECRETS[:2])))])
    flags = ["--output", f"{tmp_path}/out", "--vocab-size", "1500", "--work-dir", f"{tmp_path}/work"]
    for _ in range(2):
        assert main(["train", str(file), *flags]) == 0
        assert "200 keys and e-mail addresses" in capsys.readouterr().out
    assert json.loads((tmp_path / "out/training.json").read_text())["secrets"] == 200
    assert max(longest_part(secret, Tokenizer.load(tmp_path / "out")) for secret in SECRETS[:2]) <= 3


def test_a_corpus_that_is_too_small_without_them_is_told_so():
    with pytest.raises(ThunderTokError, match="20 keys and e-mail addresses were left out"):
        train(iter(noise(20, 200)), vocab_size=300)


def test_what_only_looks_like_one_as_a_token_is_not_learned_either():
    texts = list(map(str.__add__, TEXTS, calls("BEGIN PRIVATE KEY for wyvexa@localhost")))

    def flagged(**settings):
        tokenizer = train(iter(texts), TrainConfig(vocab_size=1500, **settings))
        return {looks_like(token.encode()) for token in tokens_of(tokenizer)} - {None}

    assert flagged(drop_secrets=False) and not flagged()


def test_proteins_are_no_keys(tmp_path):
    rng = random.Random(0)
    texts = ["".join(rng.choices("ACDEFGHIKLMNPQRSTVWY", k=60)) + "\n" for _ in range(300)]
    for name, drops in (("with", True), ("without", False)):
        train(iter(texts), TrainConfig(vocab_size=400, drop_secrets=drops), output=tmp_path / name)
    assert output_of(tmp_path / "with") == output_of(tmp_path / "without")


@given(st.text(string.ascii_letters + string.digits, min_size=8) | st.text("abcdefAB019", min_size=8))
def test_a_random_run_is_what_its_twin_says(run):
    spans = random_spans(Strings.from_list([b"word", f"é a-{run}/b.".encode()]), with_capitals=True)
    assert spans.tolist() == [7, 11 + len(run)] * twins.is_random(run)


@given(
    st.lists(st.lists(st.sampled_from(["Qz", "xJ", "ab", "cde", "@", "mailto:", "é", "ghp_"])).map("".join))
)
def test_training_bans_what_inspect_flags(tokens):
    encoded = [token.encode() for token in tokens]
    assert are_secrets(Strings.from_list(encoded)).tolist() == [bool(looks_like(each)) for each in encoded]
