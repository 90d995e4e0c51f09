import json
import random

import numpy as np
import pytest
import tokenizers

from tests.tools import KOREAN, TRICKIER
from thundertok import ThunderTokError, demo
from thundertok.baselines.bpe import learn_model
from thundertok.baselines.foreign import ForeignTokenizer
from thundertok.baselines.words import BYTE_LEVEL, make_spec, split_words
from thundertok.tokenizer.pretokenizer import Pretokenizer, split_step

PARAGRAPHS = list(demo.paragraphs())[:200]
_rng = random.Random(0)
_SIGNS = [*TRICKIER, *"BS'ſKǅʰ、漢\x85\x1c\u2028", "'ll", "<think>", "<|eot|>"]
TEXTS = [
    *PARAGRAPHS,
    *KOREAN,
    *("".join(_rng.choices(_SIGNS, k=_rng.randint(0, 20))) for _ in range(2000)),
    " ".join(f"{chr(code)}a{chr(code)}1" for code in range(0, 0x20000, 7) if not 0xD800 <= code < 0xE000),
    " " * 3000 + "a",
]
LLAMA_3 = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*"
    r"|\s*[\r\n]+|\s+(?!\S)|\s+"
)
WITH_REGEX = BYTE_LEVEL | {"use_regex": True}
STEPS = {
    **{digits: [split_words(digits), BYTE_LEVEL] for digits in ("learned", "left", "right", "single")},
    "SuperBPE": [*Pretokenizer().steps, BYTE_LEVEL],
    "GPT-2": [WITH_REGEX],
    "SmolLM2": [{"type": "Digits", "individual_digits": True}, WITH_REGEX],
    "Llama 3": [split_step(LLAMA_3), BYTE_LEVEL],
    "Qwen": [split_step(LLAMA_3.replace("{1,3}", "")), BYTE_LEVEL],
}


@pytest.fixture(scope="module")
def model():
    return learn_model(TEXTS[:1000], [], 3000, "learned")


def tokenizer_of(model, steps, **parts):
    library = tokenizers.Tokenizer.from_str(json.dumps(make_spec(model, steps, BYTE_LEVEL) | parts))
    library.add_special_tokens(["<|eot|>"])
    library.add_tokens([tokenizers.AddedToken("<think>", lstrip=True)])
    return ForeignTokenizer(json.loads(library.to_str()), "test")


def slow_share(tokenizer, monkeypatch, threads=1):
    """Checks the ids against those of `tokenizers`, and gives the share of texts that it was asked for."""
    expected, asked, encode = list(map(tokenizer.encode, TEXTS)), [], tokenizer.encode
    monkeypatch.setattr(tokenizer, "encode", lambda text: asked.append(text) or encode(text))
    ids, offsets = tokenizer.encode_flat(TEXTS, threads)
    assert ids.dtype == np.uint32
    assert [row.tolist() for row in np.split(ids, offsets[1:-1])] == expected
    return len(asked) / len(TEXTS)


@pytest.mark.parametrize("name", STEPS)
def test_much_text_gets_the_ids_of_tokenizers_without_asking_it(model, monkeypatch, name):
    parts = {"normalizer": {"type": "NFC"}} if name == "Qwen" else {}
    tokenizer = tokenizer_of(model | {"ignore_merges": name == "Llama 3"}, STEPS[name], **parts)
    assert slow_share(tokenizer, monkeypatch, threads=1 + len(name) % 2) < (0.8 if parts else 0.3)


@pytest.mark.parametrize(
    ("steps", "parts"),
    [
        ([split_step(r"\p{Han}+|\s+"), BYTE_LEVEL], {}),
        ([split_step(r"\p{N}{1,3}+|\s+$"), BYTE_LEVEL], {}),
        ([split_step(" ") | {"behavior": "MergedWithNext"}, BYTE_LEVEL], {}),
        ([WITH_REGEX | {"add_prefix_space": True}], {}),
        ([WITH_REGEX], {"normalizer": {"type": "Lowercase"}}),
    ],
)
def test_what_the_two_libraries_may_read_differently_stays_with_tokenizers(model, monkeypatch, steps, parts):
    assert slow_share(tokenizer_of(model, steps, **parts), monkeypatch) == 1


def test_a_text_that_is_not_unicode_is_named(model):
    with pytest.raises(ThunderTokError, match="cannot encode 'a"):
        tokenizer_of(model, STEPS["GPT-2"]).encode_flat([*PARAGRAPHS, "a\ud800"], 2)
