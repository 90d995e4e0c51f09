import json
import shutil

import huggingface_hub
import pyarrow as pa
import pytest
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers, processors

import thundertok
from thundertok import ThunderTokError
from thundertok.baselines import load_tokenizer


def saved(tokenizer, folder):
    tokenizer.save(str(folder / "some.json"))
    return load_tokenizer(folder / "some.json")


def spell(tokenizer, text):
    return [tokenizer.id_to_bytes(id_) for id_ in tokenizer.encode(text)]


def test_wordpiece_loses_its_truncation_padding_and_template(tmp_path):
    vocab = {"[UNK]": 0, "[CLS]": 1, "play": 2, "##ing": 3, "cats": 7}
    theirs = Tokenizer(models.WordPiece(vocab, unk_token="[UNK]"))
    theirs.pre_tokenizer = pre_tokenizers.BertPreTokenizer()
    theirs.post_processor = processors.TemplateProcessing("[CLS] $A", special_tokens=[("[CLS]", 1)])
    theirs.enable_truncation(2)
    theirs.enable_padding(length=9)
    ours = saved(theirs, tmp_path)
    assert spell(ours, "playing cats") == [b" play", b"ing", b" cats"]
    assert (ours.vocab_size, ours.id_to_bytes(5), ours.eos_id) == (8, b"", None)
    assert ours.special_tokens == {"[UNK]": 0}


@pytest.mark.parametrize("marked_by", ["pre-tokenizer", "normalizer"])
def test_metaspace_and_byte_pieces_are_spelled_as_bytes(marked_by, tmp_path):
    pieces = ["<unk>", "▁a", "▁b", "<0xC3>", "<0xA9>"]
    theirs = Tokenizer(models.Unigram([(piece, -1.0) for piece in pieces], 0, byte_fallback=True))
    if marked_by == "normalizer":
        theirs.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    else:
        theirs.pre_tokenizer, theirs.decoder = pre_tokenizers.Metaspace(), decoders.Metaspace()
    theirs.add_special_tokens(["</s>"])
    ours = saved(theirs, tmp_path)
    assert spell(ours, "a bé") == [b" a", b" b", b"\xc3", b"\xa9"]
    assert ours.eos_id == 5


def test_dropout_is_switched_off(tmp_path):
    theirs = Tokenizer(models.BPE({"a": 0, "aa": 1}, [("a", "a")], dropout=1.0))
    assert saved(theirs, tmp_path).encode("aaaa") == [1, 1]


def test_a_tokenizer_that_cannot_encode_says_so(tmp_path):
    ours = saved(Tokenizer(models.WordLevel({"a": 0}, unk_token="absent")), tmp_path)
    with pytest.raises(ThunderTokError, match="cannot encode 'b'"):
        ours.encode("b")


@pytest.mark.parametrize("threads", [1, 2])
def test_flat_encoding_equals_one_by_one(folders, kind, documents, threads):
    tokenizer = load_tokenizer(folders[kind] / "tokenizer.json")
    texts = [*documents[:5], "", "끝"]
    ids, offsets = tokenizer.encode_flat(pa.array(texts), threads)
    assert [ids[offsets[i] : offsets[i + 1]].tolist() for i in range(7)] == list(map(tokenizer.encode, texts))
    assert tokenizer.encode_flat([])[1].tolist() == [0]


@pytest.mark.parametrize("id_", [-1, 600])
def test_an_id_out_of_range_is_an_error(folders, id_):
    with pytest.raises(ThunderTokError, match="0 to 599"):
        load_tokenizer(folders["bpe"]).decode([1, id_])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("tokenizer.json", "{"),
        ("tokenizer.json", json.dumps({"model": {"type": "BPE"}})),
        ("training.json", "[]"),
    ],
)
def test_a_damaged_file_is_named_in_one_line(folders, name, content, tmp_path):
    folder = shutil.copytree(folders["bpe"], tmp_path / "copy")
    (folder / name).write_text(content)
    with pytest.raises(ThunderTokError, match=rf"\A[^\n]*{name}[^\n]*\Z"):
        load_tokenizer(folder)


def test_only_a_name_that_cannot_be_a_local_path_goes_to_the_hub(tmp_path, monkeypatch):
    asked = []

    def refuse(name, file):
        asked.append(name)
        raise OSError

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", refuse)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs").mkdir()
    for name in ["runs/typo", "typo", "./a/b", "a/b.json"]:
        with pytest.raises(ThunderTokError, match="no such file"):
            load_tokenizer(name)
    with pytest.raises(ThunderTokError, match="from the Hub"):
        load_tokenizer("owner/model")
    assert asked == ["owner/model"]


@pytest.mark.parametrize("name", ["thundertok", "superbpe", "bpe-mecab"])
def test_blocks_give_what_the_whole_text_gives(name, folders, documents, tmp_path):
    if name == "thundertok":
        thundertok.train(iter(documents), output=tmp_path, vocab_size=400)
    tokenizer = load_tokenizer(folders.get(name, tmp_path))
    text = documents[0] + "😀"
    blocks = [text[start : start + 7].encode() for start in range(0, len(text), 7)]
    ids = [id_ for block in tokenizer.encode_stream(blocks) for id_ in block.tolist()]
    assert ids == tokenizer.encode(text)
    assert b"".join(tokenizer.decode_blocks([id_] for id_ in ids)) == text.encode()
