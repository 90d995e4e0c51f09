import shutil

import pytest
import tokenizers
import torch
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoModelForCausalLM, AutoTokenizer

from tests.export.helpers import CORPUS, files_under, save_model
from tests.export.peers import in_javascript, peer
from tests.s3 import s3  # noqa: F401
from tests.tools import TRICKIER, as_they_do, tokenizer_of
from thundertok import ThunderTokError, Tokenizer
from thundertok.export import byte_level, export
from thundertok.export.checking import texts_to_check
from thundertok.storage import Folder

# Regex engines disagree on whether the first three are spaces.
PARTS = [
    *TRICKIER,
    *"\ufeff\x85\x1c\x01~Ġ\u2028",
    "\n\n",
    "<|im_end|>",
    "[빈 칸]",
    "<s>",
    "<|new|>",
    "가나다 abc",
]
texts = st.lists(st.sampled_from(PARTS), max_size=30).map("".join)


@pytest.fixture(scope="module", params=["paper", "general", "right", "single", "nfc", "partial", "extended"])
def pair(request, tokenizer_named, tmp_path_factory):
    """Our tokenizer, and the folder of its copy."""
    folder = tmp_path_factory.mktemp("byte-level")
    result = export(tokenizer_named(request.param), "byte-level", folder)
    assert result.agreement.tokens > 1000 and result.agreement.different_texts == 0
    return Tokenizer.load(tokenizer_named(request.param)), folder


def test_transformers_gives_our_ids_and_text(pair):
    ours, theirs = pair[0], AutoTokenizer.from_pretrained(pair[1])
    assert (len(theirs), theirs.eos_token_id, theirs.chat_template) == (
        len(ours),
        ours.eos_id,
        ours.chat_template,
    )

    @given(texts)
    def check(text):
        ids = ours.encode(text, allowed_special="all")
        assert theirs.encode(text) == as_they_do(ours, text)
        assert theirs.decode(ids) == ours.decode(ids)

    check()
    assert theirs.decode(list(range(0x80))) == ours.decode(range(0x80))  # Most of these have a learned twin.


def test_javascript_gives_our_ids_and_text(pair):
    ours, folder = pair
    samples = [*texts_to_check(None), *CORPUS[:20]]
    given(texts)(lambda text: samples.append(text))()
    for text, ids, decoded in zip(samples, *in_javascript(folder, samples), strict=True):
        assert ids == as_they_do(ours, text), text
        assert decoded == ours.decode(ids)


def test_ids_that_end_inside_a_character_lose_no_other(tokenizer_named, tmp_path):
    """Servers decode an answer as it grows."""
    original = tokenizer_named("paper")
    export(original, "byte-level", tmp_path)
    ids = Tokenizer.load(original).encode("ไทย")[:-1]
    decoded = [
        tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json")).decode(ids)
        for folder in (original, tmp_path)
    ]
    assert decoded == ["\ufffd" * 8, "ไท\ufffd"]


def test_the_self_check_notices_a_wrong_copy(tokenizer_named, tmp_path, monkeypatch):
    entries = byte_level._entries
    monkeypatch.setattr(byte_level, "_entries", lambda ours: [(piece, 0.0) for piece, _ in entries(ours)])
    assert export(tokenizer_named("paper"), "byte-level", tmp_path).agreement.different_tokens > 0


@pytest.mark.parametrize("form", ["original", "byte-level"])
def test_xgrammar_accepts_valid_json_and_refuses_invalid(form, tokenizer_named, tmp_path):
    xgrammar, folder = peer("xgrammar"), tokenizer_named("general")
    ours = Tokenizer.load(folder)
    if form == "byte-level":
        export(folder, form, folder := tmp_path)
    vocabulary = xgrammar.TokenizerInfo.from_huggingface(AutoTokenizer.from_pretrained(folder))
    grammar = xgrammar.GrammarCompiler(vocabulary, max_threads=1).compile_builtin_json_grammar()

    def accepts(text):
        matcher = xgrammar.GrammarMatcher(grammar)
        return all(map(matcher.accept_token, [*ours.encode(text), ours.eos_id]))

    assert accepts('{"the value of": [12345, null], "서울": "ไทย 🙂 ~"}')
    for text in ('{"a": 1,}', '{"a": "b', '{"a": the value}', '{"a": "\n"}', "[012]"):
        assert not accepts(text), text


def test_a_models_files_come_along_to_object_storage_and_back(tokenizer_named, s3, tmp_path):
    model = save_model(tokenizer_named("general"), tmp_path / "model", shard="400KB")
    result = export(model, "byte-level", f"{s3}/copy")
    assert result.files[-1] == f"{s3}/copy/config.json"
    for _ in range(2):  # An export replaces an earlier one.
        export(model, "byte-level", tmp_path / "copy")
    stored = Folder(f"{s3}/copy")
    assert stored.names() == files_under(tmp_path / "copy")
    assert all(stored.read(name) == (tmp_path / "copy" / name).read_bytes() for name in stored.names())
    weights = [
        AutoModelForCausalLM.from_pretrained(tmp_path / name).state_dict() for name in ("model", "copy")
    ]
    torch.testing.assert_close(*weights, rtol=0, atol=0)


def test_a_truncated_model_is_not_copied(model_folder, tmp_path):
    weights = shutil.copytree(model_folder, tmp_path / "model") / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-4])
    with pytest.raises(ThunderTokError, match=r"model\.safetensors: truncated"):
        export(tmp_path / "model", "byte-level", tmp_path / "copy")
    assert not (tmp_path / "copy").exists()


def test_only_an_earlier_export_is_overwritten(model_folder, tokenizer_named, tmp_path):
    source, saved, copy = tokenizer_named("paper"), tmp_path / "saved", tmp_path / "copy"
    AutoTokenizer.from_pretrained(source).save_pretrained(saved)  # The very files that an export writes.
    export(model_folder, "byte-level", copy)  # Its weights would be left with another tokenizer.
    for output in (saved, copy):
        with pytest.raises(ThunderTokError, match="holds other files"):
            export(source, "byte-level", output)


def test_a_special_token_that_spells_other_bytes_is_refused(tmp_path):
    tokenizer_of({" a": -1}, specials=["Ġa"]).save(tmp_path / "ours")
    with pytest.raises(ThunderTokError, match="cannot hold the special token 'Ġa'"):
        export(tmp_path / "ours", "byte-level", tmp_path / "copy")


@pytest.mark.parametrize("name", ["general", "single", "paper"])
def test_javascript_gives_our_ids_from_the_original_where_every_character_has_a_token(name, tokenizer_named):
    ours = Tokenizer.load(tokenizer_named(name))
    samples = [*CORPUS[::4], "".join(CORPUS[:5]), "a\n\n\nb 1234567  c\n", "the value of " * 20_000]
    given(texts)(lambda text: samples.append(text))()
    has_token = {each: min(ours.encode(each)) > 256 for each in set("".join(samples))}
    samples = ["".join(filter(has_token.get, text)) for text in samples]
    ids, decoded = in_javascript(tokenizer_named(name), samples)
    assert ids == [as_they_do(ours, text) for text in samples]
    assert decoded == ["<s>" * ours.adds_bos + text for text in samples]
