"""Our folders in other people's libraries, and their files in ours."""

import json
import shutil
import subprocess

import pyarrow.parquet as pq
import pytest
import tokenizers
from hypothesis import given, settings
from transformers import AutoTokenizer

from tests.tools import KOREAN, ROOT, TRICKY, any_texts, output_of
from thundertok import ThunderTokError, Tokenizer, TrainConfig, demo, train

SPECIALS = {"bos_token": "<s>", "pad_token": "[PAD]", "reserved_tokens": 2, "chat_template": "chatml"}
FORMS = {
    "default": SPECIALS,
    "long tokens": {"max_token_characters": 40, "token_cost": 30, "phrases": "inside-words"},
    "byte level": {"partial_characters": "isolated", "max_token_bytes": 48, **SPECIALS},
    "unfiltered": {"partial_characters": "any", "phrases": "any"},
}
TEXTS = [*list(demo.paragraphs())[::7], *KOREAN, *TRICKY, "".join(TRICKY), "<s>a[PAD]<|reserved_1|>"]


@pytest.fixture(scope="module", params=FORMS)
def folder(request, corpus_files, tmp_path_factory):
    output = tmp_path_factory.mktemp("form")
    train(corpus_files, TrainConfig(vocab_size=1500, seeds=30_000, **FORMS[request.param]), output=output)
    return output


@pytest.fixture(scope="module")
def pair(folder):
    return Tokenizer.load(folder), tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json"))


@settings(max_examples=300)
@given(any_texts)
def test_tokenizers_gives_our_ids(pair, text):
    ours, theirs = pair
    for specials_are_text, allowed in ((True, ()), (False, "all")):
        theirs.encode_special_tokens = specials_are_text
        ids = ours.encode(text, allowed_special=allowed)
        assert theirs.encode(text).ids == ids
        assert theirs.decode(ids, skip_special_tokens=False) == text == ours.decode(ids)


def test_both_number_the_tokens_alike(pair):
    ours, theirs = pair
    assert theirs.get_vocab() == {ours.id_to_token(id_): id_ for id_ in range(1500)}


def test_real_text_in_many_scripts_gives_equal_ids_and_round_trips(pair, shared_data):
    ours, theirs = pair
    texts = pq.read_table(shared_data / "multi/sample.parquet")["text"].to_pylist()
    ids = ours.encode_batch(texts)
    assert ids == [encoding.ids for encoding in theirs.encode_batch_fast(texts)]
    assert ours.decode_batch(ids) == texts


def test_tokenizers_1_gives_our_ids(folder):
    python = ROOT / ".venv-tokenizers1/bin/python"
    if not python.exists():
        pytest.skip("tokenizers 1.0 is not installed; `make test` gives it an environment of its own")
    program = """if True:
        import json, sys, tokenizers
        peer = tokenizers.Tokenizer.from_file(sys.argv[1]).compile()
        print(json.dumps([tokenizers.__version__, [peer.encode(text).ids for text in json.load(sys.stdin)]]))
    """
    ours = Tokenizer.load(folder)
    codes = [code for code in range(0x110000) if not 0xD800 <= code < 0xE000]
    texts = [*TEXTS, "".join(f"a {chr(code) * 2} the" for code in codes)]
    command = [python, "-c", program, folder / "tokenizer.json"]
    result = subprocess.run(command, input=json.dumps(texts), capture_output=True, text=True)
    if ours._contents.vocabulary.byte_level:
        assert "ByteLevel" in result.stderr  # The documented limit. When it is lifted, update the docs.
    else:
        version, ids = json.loads(result.stdout)
        assert version.startswith("1.")
        assert ids == ours.encode_batch(texts, allowed_special="all")


def test_auto_tokenizer_gives_our_ids_and_saves_a_folder_that_we_load(folder, tmp_path):
    ours, auto = Tokenizer.load(folder), AutoTokenizer.from_pretrained(folder)
    expected = ours.encode_batch(TEXTS, allowed_special="all")
    assert auto(TEXTS)["input_ids"] == expected
    assert auto.batch_decode(expected) == TEXTS
    assert len(auto) == ours.vocab_size
    assert (auto.bos_token_id, auto.eos_token_id, auto.pad_token_id) == (
        ours.bos_id,
        ours.eos_id,
        ours.pad_id,
    )

    auto.save_pretrained(tmp_path / "theirs")
    assert AutoTokenizer.from_pretrained(tmp_path / "theirs")(TEXTS)["input_ids"] == expected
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
    ours = train(iter(texts), TrainConfig(vocab_size=290, pad_token="[PAD]"), output=tmp_path)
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
        (_set("truncation", {"max_length": 5}), '"truncation" is not null'),
        (_set("post_processor", {"type": "BertProcessing"}), '"post_processor"'),
        (_set("pre_tokenizer", "pretokenizers", 0, "pattern", "Regex", r"\s"), '"pre_tokenizer" is not ours'),
        (_set("added_tokens", 0, "lstrip", True), "not a plain special token"),
        (_set("added_tokens", 0, "content", " the"), "not a plain special token"),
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
    (tmp_path / "training.json").write_text('{"format": 2}')
    with pytest.raises(ThunderTokError, match=r"format 2.*Upgrade"):
        Tokenizer.load(tmp_path)
