"""Our folders in other people's libraries, and their files in ours."""

import json
import shutil
import unicodedata

import pyarrow.parquet as pq
import pytest
import tokenizers
from hypothesis import assume, given, settings
from transformers import AutoTokenizer

from tests.tools import (
    KOREAN,
    TRICKIER,
    TRICKY,
    any_texts,
    as_they_do,
    ids_in_tokenizers_1,
    output_of,
    trickier_texts,
)
from thundertok import ThunderTokError, Tokenizer, TrainConfig, demo, train
from thundertok.tokenizer.pretokenizer import Pretokenizer

SPECIALS = {"bos_token": "<s>", "pad_token": "[PAD]", "reserved_tokens": 2, "chat_template": "chatml"}
FORMS = {
    "paper": SPECIALS,
    "long tokens": {"max_token_characters": 40, "token_cost": 30, "phrases": "inside-words"},
    "byte level": {"partial_characters": "isolated", "max_token_bytes": 48, **SPECIALS},
    "unfiltered": {"partial_characters": "any", "phrases": "any"},
    "general": TrainConfig(digits="left", **SPECIALS).model_dump(),
    "nfc": {"normalization": "nfc", "digits": "right"},
}
TEXTS = [*list(demo.paragraphs())[::7], *KOREAN, *TRICKY, "".join(TRICKY), "<s>a[PAD]<|reserved_1|>"]


@pytest.fixture(scope="module", params=FORMS)
def folder(request, corpus_files, tmp_path_factory):
    output = tmp_path_factory.mktemp("form")
    train(
        corpus_files,
        TrainConfig.load("paper", **FORMS[request.param] | {"vocab_size": 1500, "seeds": 30_000}),
        output=output,
    )
    return output


@pytest.fixture(scope="module")
def pair(folder):
    return Tokenizer.load(folder), tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json"))


def normalized(tokenizer, text, allowed=()):
    return "".join(tokenizer._split(text, allowed).texts)


@settings(max_examples=300)
@given(any_texts | trickier_texts)
def test_tokenizers_gives_our_ids(pair, text):
    ours, theirs = pair
    if theirs.normalizer:  # Its tables are those of Unicode 9.
        assume(theirs.normalizer.normalize_str(text) == unicodedata.normalize("NFC", text))
    for specials_are_text, allowed in ((True, ()), (False, "all")):
        theirs.encode_special_tokens = specials_are_text
        ids = ours.encode(text, allowed_special=allowed)
        assert theirs.encode(text).ids == as_they_do(ours, text, allowed)
        assert theirs.decode(ids, skip_special_tokens=False) == ours.decode(ids)
        assert ours.decode(ids) == normalized(ours, text, allowed)


@given(trickier_texts)
def test_offsets_index_the_callers_text(pair, text):
    ours = pair[0]
    ids, ranges = ours.encode_with_offsets(text, allowed_special="all")
    assert "".join(text[start:end] for start, end in ranges) == text
    for count, (_, end) in enumerate(ranges, 1):  # The text so far spells at least the tokens so far.
        assert normalized(ours, text[:end], "all").encode().startswith(ours.decode_bytes(ids[:count]))


def test_both_number_the_tokens_alike(pair):
    ours, theirs = pair
    assert theirs.get_vocab() == {ours.id_to_token(id_): id_ for id_ in range(1500)}


def test_real_text_in_many_scripts_gives_equal_ids_and_round_trips(pair, shared_data):
    ours, theirs = pair
    texts = pq.read_table(shared_data / "multi/sample.parquet")["text"].to_pylist()
    ids = ours.encode_batch(texts)
    assert ids == [encoding.ids for encoding in theirs.encode_batch_fast(texts, add_special_tokens=False)]
    assert ours.decode_batch(ids) == [normalized(ours, text) for text in texts]


def test_tokenizers_1_gives_our_ids(folder):
    ours = Tokenizer.load(folder)
    codes = [code for code in range(0x110000) if not 0xD800 <= code < 0xE000]
    if ours._pretokenizer != Pretokenizer():  # NFC of characters that Python does not know may differ.
        codes = [code for code in codes if unicodedata.category(chr(code)) not in ("Cn", "Co")]
    texts = [*TEXTS, *TRICKIER, "".join(TRICKIER), "".join(f"a {chr(code) * 2} the" for code in codes)]
    if ours._contents.vocabulary.byte_level:  # The documented limit. When it is lifted, update the docs.
        with pytest.raises(RuntimeError, match="ByteLevel"):
            ids_in_tokenizers_1(folder, texts[:1])
    else:
        assert ids_in_tokenizers_1(folder, texts) == [as_they_do(ours, text) for text in texts]


def test_auto_tokenizer_gives_our_ids_and_saves_a_folder_that_we_load(folder, tmp_path):
    ours, auto = Tokenizer.load(folder), AutoTokenizer.from_pretrained(folder)
    expected = ours.encode_batch(TEXTS, allowed_special="all")
    assert auto(TEXTS)["input_ids"] == [as_they_do(ours, text) for text in TEXTS]
    assert auto.batch_decode(expected) == [normalized(ours, text, "all") for text in TEXTS]
    assert len(auto) == ours.vocab_size
    assert (auto.bos_token_id, auto.eos_token_id, auto.pad_token_id) == (
        ours.bos_id,
        ours.eos_id,
        ours.pad_id,
    )

    auto.save_pretrained(tmp_path / "theirs")
    assert AutoTokenizer.from_pretrained(tmp_path / "theirs")(TEXTS)["input_ids"] == auto(TEXTS)["input_ids"]
    back = Tokenizer.load(tmp_path / "theirs")
    assert (back.bos_id, back.pad_id, back.chat_template) == (ours.bos_id, ours.pad_id, ours.chat_template)
    back.save(tmp_path / "ours")
    assert output_of(tmp_path / "ours") == output_of(folder)


def test_the_chat_template_works_in_transformers(corpus_files, tmp_path):
    ours = train(corpus_files, TrainConfig(vocab_size=500, **SPECIALS), output=tmp_path)
    chat = [{"role": "user", "content": "Hello"}]
    ids = AutoTokenizer.from_pretrained(tmp_path).apply_chat_template(chat, add_generation_prompt=True)[
        "input_ids"
    ]
    text = "<s><|im_start|>user\nHello<|im_end|>\n<|im_start|>assistant\n"
    assert ids == ours.encode(text, allowed_special="all")

    assert train(corpus_files, vocab_size=500, output=tmp_path).chat_template is None
    assert Tokenizer.load(tmp_path).chat_template is None


def test_a_special_token_that_is_frequent_in_the_corpus_is_not_learned_too(tmp_path):
    texts = [f"[PAD] word{letter} [PAD]" for letter in "abcdefgh"]
    ours = train(iter(texts), TrainConfig(vocab_size=280, pad_token="[PAD]"), output=tmp_path)
    assert ours.pad_id not in ours.encode("[PAD]")
    assert tokenizers.Tokenizer.from_file(str(tmp_path / "tokenizer.json")).encode("[PAD]").ids == [
        ours.pad_id
    ]


def test_saving_keeps_every_file(trained_folder, tmp_path):
    Tokenizer.load(trained_folder).save(tmp_path)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {
        file.name: file.read_bytes() for file in trained_folder.iterdir()
    }
    assert Tokenizer.load(tmp_path / "tokenizer.json").eos_id == 1999


def _set(*path_and_value):
    def edit(document):
        *path, last, value = path_and_value
        for key in path:
            document = document[key]
        document[last] = value

    return edit


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (_set("model", "type", "BPE"), "its model is BPE"),
        (_set("normalizer", {"type": "NFKC"}), '"normalizer" is not null'),
        (_set("post_processor", {"type": "BertProcessing"}), '"post_processor"'),
        (_set("pre_tokenizer", "pretokenizers", 0, "pattern", "Regex", r"\s"), '"pre_tokenizer" is not ours'),
        (_set("added_tokens", 0, "id", 2500), "cannot have id 2500"),
        (_set("added_tokens", 0, "content", " the"), "' the' cannot have id 1999"),
        (_set("added_tokens", []), "lacks the special token"),
        (_set("model", "vocab", 3, 0, "x3"), "does not start with the 256 bytes"),
        (_set("model", "vocab", 300, 1, -1.1), "score of id 300 is not a multiple"),
        (_set("model", "vocab", 300, 1, -1.0), "edited since training"),
        (_set("model", "vocab", 1900, 0, " the"), "listed twice"),
        (_set("model", "vocab", 300, 0, "x" * 200), "over 127 bytes"),
        (_set("model", "vocab", 300, "x"), "truncated or edited"),
        (_set("model", None), "truncated or edited"),
    ],
)
def test_a_file_that_we_cannot_reproduce_is_refused_by_name(trained_folder, tmp_path, edit, message):
    shutil.copytree(trained_folder, tmp_path, dirs_exist_ok=True)
    document = json.loads(output_of(tmp_path))
    edit(document)
    (tmp_path / "tokenizer.json").write_text(json.dumps(document))
    with pytest.raises(ThunderTokError, match=f"tokenizer.json: .*{message}"):
        Tokenizer.load(tmp_path)


def test_a_truncated_or_missing_file_gets_a_clear_error(trained_folder, tmp_path):
    with pytest.raises(ThunderTokError, match=r"no tokenizer\.json here"):
        Tokenizer.load(tmp_path)
    (tmp_path / "tokenizer.json").write_bytes(output_of(trained_folder)[:5000])
    with pytest.raises(ThunderTokError, match=r"not valid JSON.*truncated"):
        Tokenizer.load(tmp_path)


def test_a_record_from_a_later_version_asks_for_an_upgrade(trained_folder, tmp_path):
    shutil.copytree(trained_folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / "training.json").write_text('{"format": 4}')
    with pytest.raises(ThunderTokError, match=r"format 4.*Upgrade"):
        Tokenizer.load(tmp_path)
