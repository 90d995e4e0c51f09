import json
import random
import unicodedata

import pytest
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers

from tests.tools import tokenizer_of
from thundertok.analysis import compare, measuring, render_report
from thundertok.cli.main import main
from thundertok.tokenizer.pretokenizer import Pretokenizer
from thundertok.tokenizer.spelling import to_byte_level

PARTS = ["a", "b", "B", "e\u0301", "서", "。", " ", " ", "\n", "\n", "\r\n", "\t", "\u3000", "\xa0", "\x85"]
DRAW = random.Random(0)
TEXTS = ["".join(DRAW.choices(PARTS, k=DRAW.randint(1, 30))) for _ in range(150)]
PIECES = sorted({"".join(DRAW.choices(PARTS, k=DRAW.randint(1, 3))) for _ in range(300)})
# Cut anywhere, so that they start and end inside characters, of whitespace too.
FRAGMENTS = sorted(
    {text.encode()[at : at + size] for text in TEXTS[:40] for at, size in [(1, 4), (6, 3)]} - {b""}
)


def plain_shares(texts, tokens_of):
    """`tokens_of` gives the bytes of a text's tokens, from its first byte on."""
    lines, words = [], []
    for text in texts:
        tokens = tokens_of(text)
        assert b"".join(tokens) == text.encode()
        cuts = {len(b"".join(tokens[:count])) for count in range(len(tokens))}
        for at in range(1, len(text)):
            is_inside = len(text[:at].encode()) not in cuts
            if text[at - 1] == "\n":
                lines.append(is_inside)
            if text[at].isspace() and not text[at - 1].isspace():
                words.append(is_inside)
    return sum(lines) / len(lines), sum(words) / len(words)


def shares(group):
    [measures] = group.measures.values()
    return measures.line_ends_inside, measures.word_ends_inside


@pytest.fixture
def measure(write_corpus, tmp_path):
    def measure(tokenizer, texts):
        tokenizer.save(str(tmp_path / "tokenizer.json" if isinstance(tokenizer, Tokenizer) else tmp_path))
        records = [{"text": text, "source": "ab"[number % 2]} for number, text in enumerate(texts)]
        return compare([tmp_path], [write_corpus(records)]).corpora[0]

    return measure


def unigram(pieces):
    vocabulary = ["<unk>", *(f"<0x{byte:02X}>" for byte in range(256)), *pieces]
    return Tokenizer(models.Unigram([(piece, -1.0) for piece in vocabulary], 0, byte_fallback=True))


def test_a_blank_line_has_two_line_ends_and_a_documents_end_is_none(measure):
    # a b|\n\n|c|\n|d| |e|\n
    assert shares(measure(unigram(["a b", "\n\n"]), ["a b\n\nc\nd e\n"]).total) == (1 / 3, 1 / 5)
    assert shares(measure(unigram(["a b"]), ["a\n", " b", "c"]).total) == (None, 0)


@pytest.mark.parametrize("byte_level", [False, True])
def test_our_shares_equal_the_plain_count_in_every_group(measure, byte_level, monkeypatch):
    monkeypatch.setattr(measuring, "_STEP", 40)
    tokens = {*map(str.encode, PIECES), *(FRAGMENTS if byte_level else ())}
    tokenizer = tokenizer_of(dict.fromkeys(sorted(tokens), -1), byte_level)
    result = measure(tokenizer, TEXTS)
    for group, texts in zip([result.total, *result.groups], [TEXTS, TEXTS[::2], TEXTS[1::2]], strict=True):
        expected = plain_shares(texts, lambda text: list(map(tokenizer.id_to_bytes, tokenizer.encode(text))))
        assert shares(group) == expected
        assert min(expected) > 0


def test_our_own_nfc_shifts_no_end(measure):
    pieces = sorted({unicodedata.normalize("NFC", piece) for piece in PIECES})
    tokenizer = tokenizer_of(
        dict.fromkeys(pieces, -1), pretokenizer=Pretokenizer("lines", normalization="nfc")
    )
    composed = [unicodedata.normalize("NFC", text) for text in TEXTS]
    expected = plain_shares(composed, lambda text: list(map(tokenizer.id_to_bytes, tokenizer.encode(text))))
    assert shares(measure(tokenizer, TEXTS).total) == expected


def test_a_foreign_byte_level_tokenizer_with_a_leading_space(measure):
    spelled = {to_byte_level(token): token for token in [*(bytes([byte]) for byte in range(256)), *FRAGMENTS]}
    tokenizer = Tokenizer(models.Unigram([(piece, -1.0) for piece in spelled]))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=True, use_regex=False)
    padded = [text if text[0] == " " else f" {text}" for text in TEXTS]
    expected = plain_shares(padded, lambda text: [spelled[piece] for piece in tokenizer.encode(text).tokens])
    assert shares(measure(tokenizer, TEXTS).total) == expected
    assert min(expected) > 0


def test_a_normaliser_that_changes_lengths_shifts_no_end(measure):
    def normal(text):
        return " " + unicodedata.normalize("NFC", text).lower()

    pieces = sorted({normal(piece)[1:].replace(" ", "▁") for piece in PIECES + PARTS} | {"\r"})
    tokenizer = unigram(pieces)
    steps = [
        normalizers.NFC(),
        normalizers.Lowercase(),
        normalizers.Prepend(" "),
        normalizers.Replace(" ", "▁"),
    ]
    tokenizer.normalizer = normalizers.Sequence(steps)
    tokens = {normal(text): tokenizer.encode(text).tokens for text in TEXTS}
    expected = plain_shares(
        map(normal, TEXTS), lambda text: [t.replace("▁", " ").encode() for t in tokens[text]]
    )
    assert shares(measure(tokenizer, TEXTS).total) == expected


@pytest.mark.parametrize(
    "model",
    [
        models.BPE(
            {"a": 0, "b</w>": 1, "ab</w>": 2, "a</w>": 3}, [("a", "b</w>")], end_of_word_suffix="</w>"
        ),
        models.WordPiece({"[UNK]": 0, "a": 1, "##b": 2}),
    ],
    ids=["marks the last", "marks the first"],
)
def test_word_marks_are_no_text_and_dropped_newlines_have_no_share(measure, model):
    tokenizer = Tokenizer(model)
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    assert shares(measure(tokenizer, ["ab ab\nab a"]).total) == (None, 0)


def test_the_terminal_the_json_and_the_report_give_the_shares(
    write_tokenizer, write_corpus, tmp_path, capsys
):
    folder = write_tokenizer("ours", ["a b", "\n\n"])
    corpus = write_corpus([{"text": "a b\n\nc", "source": "x"}, {"text": "c\nc c", "source": "y"}])
    assert main(["compare", str(folder), "--text", str(corpus), "--json", str(tmp_path / "out.json")]) == 0
    table = capsys.readouterr().out.partition("Ends inside a token")[2].partition("A proxy")[0]
    assert [line.split() for line in table.splitlines() if "ours" in line] == [
        ["(all)", "ours", "33.3%", "25.0%"],
        ["x", "ours", "50.0%", "50.0%"],
        ["y", "ours", "0.0%", "0.0%"],
    ]
    measures = json.loads((tmp_path / "out.json").read_text())["corpora"][0]["total"]["measures"]["ours"]
    assert (measures["line_ends_inside"], measures["word_ends_inside"]) == (1 / 3, 1 / 4)
    page = render_report(compare([folder], [corpus])).partition("Ends inside a token")[2]
    assert page.index(">33.3%<") < page.index("by source") < page.index(">50.0%<")
