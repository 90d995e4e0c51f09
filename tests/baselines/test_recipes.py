import json
import random

import pytest
import tokenizers

from thundertok import ThunderTokError
from thundertok.baselines import load_tokenizer, train_baseline
from thundertok.cli.main import main


def pieces(tokenizer, text):
    return [tokenizer.id_to_bytes(id_).decode() for id_ in tokenizer.encode(text)]


@pytest.mark.parametrize("kind", ["bpe", "unigram", "superbpe"])
@pytest.mark.parametrize(
    ("digits", "lengths"), [("left", [3, 3, 1]), ("right", [1, 3, 3]), ("single", [1] * 7)]
)
def test_numbers_of_one_length_are_cut_alike(documents, tmp_path, kind, digits, lengths):
    train_baseline(kind, iter(documents), tmp_path, 1700 if digits != "single" else 600, digits=digits)
    ours, rng = load_tokenizer(tmp_path), random.Random(0)
    theirs = tokenizers.Tokenizer.from_file(str(tmp_path / "tokenizer.json"))
    for number in ["1984198", *(f"{rng.randrange(10**7):07}" for _ in range(100))]:
        assert list(map(len, pieces(ours, number))) == lengths
        assert len(theirs.encode(number).ids) == len(lengths)


def test_superbpe_follows_the_cuts_and_the_switch(documents, tmp_path):
    lines = [*documents, *["    if (done) {{\n\n"] * 300]
    (tmp_path / "in.jsonl").write_text("".join(json.dumps({"text": line}) + "\n" for line in lines))

    def trained(*flags):
        command = ["baseline", "superbpe", tmp_path / "in.jsonl", "--output", tmp_path / "out"]
        assert main([*map(str, command), "--vocab-size", "700", *flags]) == 0
        return load_tokenizer(tmp_path / "out")

    def first_phrase(tokenizer):
        return min(id_ for id_ in range(699) if len(tokenizer.id_to_bytes(id_).split()) > 1)

    paper, by_lines = trained(), trained("--cuts", "lines", "--switch-percent", "50")
    assert pieces(paper, lines[-1]) == ["   ", " if (done)", " {{\n\n"]
    assert pieces(by_lines, lines[-1]) == ["    if (done) {{\n", "\n"]
    assert 349 <= first_phrase(by_lines) < 400 < 629 <= first_phrase(paper)


@pytest.mark.parametrize(
    ("kind", "choices", "message"),
    [
        ("bpe", {"cuts": "lines"}, "cuts is for superbpe alone"),
        ("superbpe", {"switch_percent": 101}, "switch_percent"),
        ("bpe", {"digits": "pairs"}, "digits"),
        ("bpe", {"digits": "left"}, "--vocab-size 600.*groups of digits.*from 1369"),
    ],
)
def test_a_choice_that_cannot_be_had_is_refused(documents, tmp_path, kind, choices, message):
    with pytest.raises(ThunderTokError, match=message):
        train_baseline(kind, iter(documents), tmp_path / "out", 600, **choices)
    assert not (tmp_path / "out").exists()
