"""Required and banned tokens, special tokens in the corpus, digits, and NFC."""

import json
import random
import re
import unicodedata

import pytest
import tokenizers

from tests.tools import KOREAN, output_of, paper
from thundertok import ThunderTokError, Tokenizer, demo, train

PARAGRAPHS = list(demo.paragraphs())[:300]
RECIPES = {
    "paper": {},
    "lines": {"cuts": "lines", "phrases": "boundaries", "score": "savings", "token_cost": 30},
    "byte level": {"partial_characters": "any", "phrases": "any"},
}
recipes = pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)


def trained_on(texts, output=None, **settings):
    return train(iter(texts), paper(**{"vocab_size": 1000, "seeds": 20_000} | settings), output=output)


def learned(tokenizer):
    ids = set(range(257, len(tokenizer))).difference(tokenizer.special_tokens.values())
    return set(map(tokenizer.id_to_bytes, ids))


def pieces(tokenizer, text):
    return [tokenizer.id_to_bytes(id_).decode() for id_ in tokenizer.encode(text)]


@recipes
@pytest.mark.parametrize("special", ["<sep>", "[a b]", "<|endoftext|>"])
def test_no_learned_token_contains_a_special_one(recipe, special):
    texts = [f"{a.strip()}{special}{b}" for a, b in zip(PARAGRAPHS[::2], PARAGRAPHS[1::2], strict=True)]
    tokens = learned(trained_on(texts, special_tokens=[special], **recipe))
    assert not [token for token in tokens if special.encode() in token]


def test_a_special_token_ends_a_text_as_it_does_for_a_model(tmp_path):
    distinct = list(dict.fromkeys(PARAGRAPHS))
    texts = ["<sep>".join(distinct[start : start + 3]) for start in range(0, len(distinct), 3)]
    assert any(b"<sep" in token for token in learned(trained_on(texts)))
    trained_on(texts, tmp_path / "joined", special_tokens=["<sep>"])
    trained_on(distinct, tmp_path / "apart", special_tokens=["<sep>"])
    assert output_of(tmp_path / "joined") == output_of(tmp_path / "apart")


@recipes
def test_a_required_token_is_there_and_its_text_encodes_as_it(recipe, tmp_path):
    required = [" the the", "zzyzx", "𓂀𓂀", "ᚠ", " of the class", "x" * 127, "thethe", "thethethe"]
    tokenizer = trained_on(PARAGRAPHS, tmp_path, required_tokens=required, **recipe)
    assert len(Tokenizer.load(tmp_path)) == 1000
    assert [pieces(tokenizer, token) for token in required] == [[token] for token in required]
    peer = tokenizers.Tokenizer.from_file(str(tmp_path / "tokenizer.json"))
    assert peer.encode("𓂀".join(required)).ids == tokenizer.encode("𓂀".join(required))


@recipes
def test_banned_tokens_make_way_for_others(recipe):
    texts = [*PARAGRAPHS, *KOREAN * 30]
    usual = learned(trained_on(texts, **recipe))
    banned = [" the", " of the", "다"]
    tokenizer = trained_on(texts, banned_tokens=banned, banned_pattern=r"(?i)class", **recipe)
    assert {b" the", b" of the", b" class"} <= usual
    assert not learned(tokenizer) & {token.encode() for token in banned}
    assert not [token for token in learned(tokenizer) if b"class" in token.lower()]
    assert len(tokenizer) == 1000
    assert tokenizer.decode_batch(tokenizer.encode_batch(texts)) == texts


@recipes
def test_every_run_of_a_chosen_character_is_one_token(recipe):
    tokenizer, runs = trained_on(PARAGRAPHS, whole_runs="*─", **recipe), ["*" * 80, "*" * 37, "**", "─" * 42]
    assert [pieces(tokenizer, run) for run in runs] == [[run] for run in runs]
    assert len(tokenizer) == 1000


def test_runs_give_way_to_cuts_bans_and_special_tokens():
    settings = {"special_tokens": ["###"], "banned_pattern": "={5}", "cuts": "lines"}
    tokens = learned(trained_on(PARAGRAPHS, whole_runs="#=\n7", **settings))
    longest = {sign: max(n for n in range(81) if not n or sign * n in tokens) for sign in (b"#", b"=", b"\n")}
    assert longest == {b"#": 2, b"=": 4, b"\n": 1}
    assert b"7777" not in tokens


def test_a_score_scale_refines_the_scores_and_keeps_the_tokens():
    plain, scaled = (
        trained_on(PARAGRAPHS, token_cost=30, digits="single", score_scale=scale)._contents.vocabulary
        for scale in (1, 4)
    )
    assert scaled.tokens == plain.tokens
    assert abs((scaled.scores + 30 * 256) - 4 * (plain.scores + 30 * 256)).max() <= 2
    assert set((scaled.scores % 4).tolist()) == {0, 1, 2, 3}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"required_tokens": ["utf8"]}, r"'utf8' becomes \['utf', '8'\].*special token"),
        ({"required_tokens": ["x" * 128]}, "longer than 127 bytes"),
        ({"required_tokens": [""]}, "empty"),
        ({"banned_tokens": ["\ud800"]}, "nicode"),
        ({"required_tokens": ["a<s>"], "bos_token": "<s>"}, "contains the special token '<s>'"),
        ({"required_tokens": ["e\u0301"], "normalization": "nfc"}, r"becomes \['é'\]"),
        ({"required_tokens": ["ab"], "banned_pattern": "b$"}, "'ab' is banned, but also required"),
        ({"digits": "left", "banned_tokens": ["13"]}, "'13' is banned, but also needed for digits"),
        ({"banned_pattern": "(?<=a)b"}, "banned_pattern.*RE2"),
        ({"banned_pattern": "a*"}, "matches the empty text"),
        ({"digits": "left"}, "Ask for 1368 or more, or pass --digits single"),
        ({"whole_runs": "-=", "vocab_size": 300}, "Ask for 418 or more, or --set whole_runs="),
        ({"whole_runs": "\ud800"}, "nicode"),
        ({"required_tokens": ["ab", "cd"], "vocab_size": 259}, "Ask for 260 or more"),
    ],
)
def test_what_cannot_be_had_is_refused_before_the_corpus_is_read(settings, message):
    with pytest.raises(ThunderTokError, match=message):
        train("no such corpus", paper(**{"vocab_size": 1000} | settings))


@pytest.mark.parametrize("cuts", ["paper", "lines"])
@pytest.mark.parametrize(
    ("digits", "lengths"), [("left", [3, 3, 1]), ("right", [1, 3, 3]), ("single", [1] * 7)]
)
def test_numbers_of_one_length_are_cut_alike(cuts, digits, lengths):
    tokenizer, rng = trained_on(PARAGRAPHS, vocab_size=2000, cuts=cuts, digits=digits), random.Random(0)
    numbers = [f"{rng.randrange(10**7):07}" for _ in range(2000)]
    assert {tuple(map(len, pieces(tokenizer, number))) for number in numbers} == {tuple(lengths)}
    with_digits = [token for token in learned(tokenizer) if re.search(rb"\d", token)]
    assert len(with_digits) == (10 if digits == "single" else 1110)


def test_nfc_gives_decomposed_text_the_tokenizer_and_the_ids_of_composed_text(tmp_path):
    composed = [*PARAGRAPHS[:40], *KOREAN * 9, "Việt Nam đã có nhiều người"]
    decomposed = [unicodedata.normalize("NFD", text) for text in composed]
    tokenizer = trained_on(decomposed, tmp_path / "a", normalization="nfc")
    trained_on(composed, tmp_path / "b", normalization="nfc")
    assert output_of(tmp_path / "a") == output_of(tmp_path / "b")
    assert json.loads(output_of(tmp_path / "a"))["normalizer"] == {"type": "NFC"}
    assert tokenizer.encode_batch(decomposed) == list(map(tokenizer.encode, composed))
    assert tokenizer.decode_batch(tokenizer.encode_batch(decomposed)) == composed

    plain = trained_on(composed)
    assert plain.decode_batch(plain.encode_batch(decomposed)) == decomposed


@recipes
def test_punctuation_joins_any_ending_a_whole_word_or_no_letter(recipe):
    texts = [
        f"Some {first}{second}ages{sign} It's so, 마을{first}다. Don't"
        for first in "bcdfg"
        for second in "aeiou"
        for sign in ".,"
    ]
    found = {}
    for rule in ("anywhere", "after-words", "apart"):
        tokenizer = trained_on(
            [*PARAGRAPHS, *texts * 9, *["Don't"] * 99], punctuation=rule, required_tokens=["etc."], **recipe
        )
        tokens = {token.decode(errors="replace") for token in learned(tokenizer)}
        joined = {token for token in tokens if re.search(r"[^\W\d_][.,:\n]", token)}
        found[rule] = {token for token in joined if re.match(r"[^\W\d_]+[.,:\n]", token)}, joined
        assert any(re.search(r"\w'\w", token) for token in tokens)
    assert found["anywhere"][0] > {"etc."}
    assert found["after-words"][0] == {"etc."} < found["after-words"][1]
    assert found["apart"][1] == {"etc."}
