import json
import random
import re
import string
from itertools import product

import numpy as np
import pyarrow.parquet as pq
import pytest
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers

from tests.tools import tokenizer_of
from thundertok.analysis import compare
from thundertok.analysis.producible import unproducible
from thundertok.analysis.vocabulary import TokenKinds
from thundertok.baselines import load_tokenizer
from thundertok.cli.main import main
from thundertok.tokenizer.pretokenizer import Pretokenizer
from thundertok.tokenizer.sensitive import looks_like


def never_produced(tokenizer, folder):
    tokenizer.save(str(folder / "tokenizer.json" if isinstance(tokenizer, Tokenizer) else folder))
    loaded = load_tokenizer(folder)
    vocabulary = TokenKinds(loaded)
    causes = unproducible(loaded, vocabulary, np.zeros(len(vocabulary), int))
    return {vocabulary.spellings[id] for id in causes}


def test_a_token_that_needs_a_neighbour_can_be_produced(tmp_path):
    scores = {"the ": -1, "the": -3, " ": -3, "of": -1, " it": -1, "of it": -3, "a1": -1}
    tokenizer = tokenizer_of(scores)
    assert tokenizer.token_to_id("the ") not in tokenizer.encode("the ")
    assert never_produced(tokenizer, tmp_path) == {b"of it", b"a1"}


@pytest.mark.parametrize(("seed", "cuts"), [(0, "paper"), (1, "paper"), (2, "paper"), (3, "lines")])
def test_the_search_finds_what_trying_every_text_finds(tmp_path, seed, cuts):
    draw, alphabet = random.Random(seed), "a1./ \n\r"
    pieces = sorted({"".join(draw.choices(alphabet, k=draw.randint(1, 3))) for _ in range(150)})
    tokenizer = tokenizer_of(
        {piece: -draw.randint(1, 9) for piece in pieces}, pretokenizer=Pretokenizer(cuts)
    )
    # The last two are a letter and a symbol that no token holds.
    texts = ["".join(text) for size in range(1, 6) for text in product(alphabet + "x!", repeat=size)]
    produced = set(map(tokenizer.id_to_bytes, np.unique(tokenizer.encode_flat(texts)[0]).tolist()))
    expected = {piece.encode() for piece in pieces if len(piece) > 1} - produced
    assert never_produced(tokenizer, tmp_path) == expected
    assert 10 < len(expected) < len(pieces) - 10


def test_a_token_that_nfc_rewrites_cannot_be_produced(tmp_path):
    scores = dict.fromkeys(["e\u0301", "\xe9", "\u0301s"], -1)
    tokenizer = tokenizer_of(scores, pretokenizer=Pretokenizer(normalization="nfc"))
    assert never_produced(tokenizer, tmp_path) == {"e\u0301".encode()}


def test_parts_of_characters_are_tried_inside_whole_ones(tmp_path):
    good = [b"\xec\x84", b"\x84\x9c", b"\x9c \xeb", b"\x9f\x98", b"\xf0\x9f\x98", b"a\xc3"]
    bad = [b"\xffa", b"\xeca", b"\x80\x80\x80\x80", b"\x9c\na"]
    assert never_produced(tokenizer_of(dict.fromkeys(good + bad, -1), byte_level=True), tmp_path) == set(bad)


def test_foreign_tokens_are_tried_under_their_own_rules(tmp_path):
    vocabulary = ["[UNK]", "q", "cat", "Cat", "##ing", "##!!"]
    pieces = Tokenizer(models.WordPiece({piece: id for id, piece in enumerate(vocabulary)}))
    pieces.normalizer, pieces.pre_tokenizer = normalizers.Lowercase(), pre_tokenizers.BertPreTokenizer()
    assert never_produced(pieces, tmp_path) == {b" Cat", b"!!"}

    vocabulary = ["?", "▁", "a", "b", "c", "▁a", "ab", "bc", "abc"]
    merges = [("▁", "a"), ("a", "b"), ("b", "c"), ("a", "bc")]
    pairs = Tokenizer(models.BPE({piece: id for id, piece in enumerate(vocabulary)}, merges, unk_token="?"))
    pairs.pre_tokenizer = pre_tokenizers.Metaspace()
    assert never_produced(pairs, tmp_path) == {b"abc"}

    no_unknown = Tokenizer(models.Unigram([("a", -1.0), ("b", -1.0), ("ab", -9.0), ("ba", -1.0)]))
    assert never_produced(no_unknown, tmp_path) == {b"ab"}


@pytest.mark.parametrize(
    ("kind", "tokens"),
    [
        (
            "key",
            ["xKqWvZpLmNrTbYcD", " key=ghp_aB", "AKIAIOSF", "eyJhbGciOi", "da4ca7a78004349f", " PRIVATE KEY"],
        ),
        ("e-mail address", ["ll@vrindlemoor.e", " jo.ann@ex", "@example.com", "quoxwell@vrind", "mailto:jo"]),
        ("IP address", [" 192.168.0.12", "10.0.0.1:80"]),
        (
            "URL",
            [
                "github.com/",
                "https://exam",
                "www.yout",
                "st-andrews.ac.uk",
                " crates.io",
                ".com/users/wader",
                "el.haxx.se/blog/",
            ],
        ),
        (
            None,
            ["getElementById", "XMLHttpRequest", "toJSONString", "isNaNOrZero", "Base64Encoder", "sha256sum"],
        ),
        (None, [" strengths", "Geschwindschritt", "abcdefghijklmnop", "xxxxxxxxxxxx", "0123456789abcdef"]),
        (None, ["@Override", " @pytest.mark", "\\make@title", " java.io.File", "self.config", "re.compile"]),
        (None, ["https", "://", " 1.2.3", "1.2.3.4.5", "서울에 대한", "checkout@v"]),
    ],
)
def test_keys_addresses_and_urls_are_told_from_words_and_code(kind, tokens):
    assert {token: looks_like(token.encode()) for token in tokens} == dict.fromkeys(tokens, kind)


def test_most_random_keys_are_found():
    draw = random.Random(0)
    keys = ["".join(draw.choices(string.ascii_letters, k=16)).encode() for _ in range(300)]
    assert sum(looks_like(key) == "key" for key in keys) > 240


def test_the_names_of_real_functions_are_no_keys(shared_data):
    code = "\n".join(pq.read_table(shared_data / "code/valid.parquet")["text"].to_pylist())
    names = set(re.findall(r"\b(\w{8,})\(", code))
    assert len(names) > 2000
    assert [name for name in names if looks_like(name.encode())] == []


def test_inspect_lists_the_three_kinds_safely_and_in_full(write_corpus, tmp_path, capsys):
    many = [f" {a}{b}" for a, b in product("klmno", repeat=2)]
    tokens = ["a.com/x", "a\x1b", "of", "a<s\x07>", "of1", "xKqWvZpLmNrTbYcD", *many]
    tokenizer = tokenizer_of(dict.fromkeys(tokens, -1), specials=["<s\x07>"])
    tokenizer.save(tmp_path / "ours")
    corpus = write_corpus([{"body": "of a<s\x07>"}, {"body": "a.com/x"}, {"body": 1}])
    command = ["inspect", str(tmp_path / "ours"), "--text", str(corpus), "--json", str(tmp_path / "out.json")]
    assert main([*command, "--text-field", "body", "--on-error", "skip"]) == 0

    record = json.loads((tmp_path / "out.json").read_text())
    assert (record["documents"], record["skipped_records"]) == (2, 1)
    assert [(found["text"], found["reason"]) for found in record["unproducible"]] == [
        ("a<s\x07>", "holds the special token <s\x07>"),
        ("of1", "its text becomes other tokens"),
    ]
    assert [(found["text"], found["uses"], found["reason"]) for found in record["sensitive"]] == [
        ("xKqWvZpLmNrTbYcD", 0, "key"),
        ("a.com/x", 1, "URL"),
    ]
    used = {
        *tokenizer.encode("of a<s\x07>"),
        *tokenizer.encode("a.com/x"),
        *tokenizer.special_tokens.values(),
    }
    assert {found["id"] for found in record["unused"]} == set(range(len(tokenizer))) - used
    assert all(
        bytes.fromhex(found["hex"]) == tokenizer.id_to_bytes(found["id"]) for found in record["unused"]
    )

    printed = capsys.readouterr().out
    assert printed.replace("\n", "").isprintable()
    unused = printed.partition("never used in the text: ")[2].partition("\n\n")[0].splitlines()
    assert unused[0].startswith(f"{len(record['unused'])} (")
    assert unused[2].endswith('"a<U+001B>"')
    assert unused[22:] == [f"and {len(record['unused']) - 20} more, which --json FILE lists"]


def test_inspect_and_compare_agree_on_what_is_unused(trained, corpus, tmp_path):
    assert (
        main(["inspect", str(trained[2]), "--text", str(corpus), "--json", str(tmp_path / "out.json")]) == 0
    )
    [measures] = compare(trained[2:], [corpus]).corpora[0].total.measures.values()
    assert len(json.loads((tmp_path / "out.json").read_text())["unused"]) / 499 == measures.unused


def test_inspect_refuses_bad_requests_before_it_prints(trained, write_corpus, tmp_path, capsys):
    for flags, message in [
        (["--json", str(tmp_path / "out.json")], "Pass --text CORPUS"),
        (["--text", "absent.txt", "--json", str(tmp_path)], "that is a folder"),
        (["--text", str(write_corpus([{"text": ""}]))], "no text"),
    ]:
        assert main(["inspect", str(trained[0]), *flags]) == 1
        printed = capsys.readouterr()
        assert (printed.out, message in printed.err) == ("", True)
