"""Files in the formats of tiktoken and Tekken, against tiktoken. A benchmark checks the real ones."""

import base64
import hashlib
import json
import shutil

import pytest

from tests.export.peers import peer
from tests.tools import KOREAN, TRICKIER
from thundertok import ThunderTokError, demo
from thundertok.baselines import load_tokenizer, ranks, train_baseline
from thundertok.cli.main import main

TEXTS = [
    *list(demo.paragraphs())[:200],
    *KOREAN,
    *TRICKIER,
    "".join(TRICKIER),
    "It's 1234567  \n\n  x=I'LL  ",
]
PATTERN = r" ?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+"


@pytest.fixture(scope="module")
def tokens(corpus_files, tmp_path_factory):
    """By rank. No merge leads to the last, which tiktoken finds as a whole word."""
    train_baseline("bpe", corpus_files, folder := tmp_path_factory.mktemp("ranks"), 900)
    return [*load_tokenizer(folder).spellings[:-1], b" comprehensions"]


def encoder(tokens, pattern):
    by_token = {token: rank for rank, token in enumerate(tokens)}
    return peer("tiktoken").Encoding("a", pat_str=pattern, mergeable_ranks=by_token, special_tokens={}).encode


def test_a_known_tiktoken_file_gives_its_own_ids(tokens, tmp_path, monkeypatch):
    data = b"".join(b"%b %d\n" % (base64.b64encode(token), rank) for rank, token in enumerate(tokens))
    llama = next(iter(ranks._KNOWN.values()))
    rules = llama._replace(special_ids=range(900, 910), specials={900: llama.bos, 901: llama.eos})
    monkeypatch.setitem(ranks._KNOWN, hashlib.sha256(data).hexdigest()[:16], rules)
    (tmp_path / "tokenizer.model").write_bytes(data.replace(b"\n", b"\r\n"))  # As git may check it out.
    for ours in map(load_tokenizer, (tmp_path, tmp_path / "tokenizer.model")):
        assert (ours.vocab_size, ours.bos_id, ours.eos_id) == (910, 900, 901)
        assert list(map(ours.encode, TEXTS)) == list(map(encoder(tokens, llama.pattern), TEXTS))
    assert ours.encode(" comprehensions") == [899]


def test_compare_reads_tekken_with_its_own_ids(tokens, trained_folder, tmp_path):
    config = {"pattern": PATTERN, "default_vocab_size": 830, "default_num_special_tokens": 30}
    entries = [
        {"rank": rank, "token_bytes": base64.b64encode(token).decode()} for rank, token in enumerate(tokens)
    ]
    (file := tmp_path / "tekken.json").write_text(json.dumps({"config": config, "vocab": entries}))
    ours, theirs = load_tokenizer(file), encoder(tokens[:800], PATTERN)
    assert (ours.vocab_size, ours.bos_id, ours.eos_id, ours.special_tokens["[INST]"]) == (830, 1, 2, 3)
    assert list(map(ours.encode, TEXTS)) == [[30 + id_ for id_ in theirs(text)] for text in TEXTS]

    (tmp_path / "a.jsonl").write_text(json.dumps({"text": TEXTS[-1]}))
    flags = ["--text", tmp_path / "a.jsonl", "--json", tmp_path / "a.json"]
    assert main(list(map(str, ["compare", file, trained_folder, *flags]))) == 0
    measures = json.loads((tmp_path / "a.json").read_text())["corpora"][0]["total"]["measures"]
    assert measures["tekken.json"]["tokens"] == len(theirs(TEXTS[-1]))


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.tiktoken", b"YQ== 0\nYg== 1\nYw", "does not say how to cut text .* 3 tokens .* cut short"),
        ("tokenizer.model", b"\n\x0e\n\x05<unk>\x15\0\0", "model of SentencePiece"),
        ("tekken.json", b'{"config": {}, "vocab": []}', "not laid out as Mistral's"),
    ],
)
def test_a_file_whose_ids_would_be_a_guess_is_refused(name, data, cause, tmp_path):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ThunderTokError, match=f"{name}: .*{cause}"):
        load_tokenizer(tmp_path / name)


def test_a_tiktoken_file_is_no_place_for_an_output(corpus_files, tmp_path, capsys):
    file = str(shutil.copy(corpus_files[0], tmp_path / "qwen.tiktoken"))
    for tokenizer in (file, str(tmp_path)):
        assert main(["compare", tokenizer, "--text", str(corpus_files[0]), "--json", file]) == 1
        assert "an input of this command" in capsys.readouterr().err
