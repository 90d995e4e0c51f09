"""Token streams in the readers of Megatron and datatrove, which nanotron uses."""

import json
import shutil
from itertools import chain
from pathlib import Path

import pytest

from tests.export.helpers import CORPUS, files_under
from tests.export.peers import peer
from tests.s3 import s3  # noqa: F401
from tests.tools import tokenizer_of
from thundertok import ThunderTokError, Tokenizer
from thundertok.cli.main import main
from thundertok.export import export
from thundertok.lm.commands import tokenizing
from thundertok.lm.data.streams import TokenStream
from thundertok.storage import Folder, remote

TEXTS = {
    "train": [*CORPUS[:90], "<|endoftext|> stays text"],
    "valid": [f"Held out: {text}" for text in CORPUS[90:100]],
}


@pytest.fixture(scope="module", params=[2, 4], ids=["16 bits", "32 bits"])
def made(request, tokenizer_named, tmp_path_factory):
    """A stream of two training shards, the width of its ids, and the documents of each split as ids."""
    folder = tmp_path_factory.mktemp("stream")
    if request.param == 2:
        shutil.copytree(tokenizer_named("paper"), folder / "tokenizer")
    else:
        scores = {chr(0x20000 + number): -1 for number in range(1 << 16)} | {" the": -1}
        tokenizer_of(scores, specials=["<|endoftext|>"]).save(folder / "tokenizer")
        (folder / "tokenizer/tokenizer_config.json").write_text('{"eos_token": "<|endoftext|>"}')
    files = {"a": TEXTS["train"][:50], "b": TEXTS["train"][50:], "valid": TEXTS["valid"]}
    for name, texts in files.items():
        (folder / f"{name}.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    corpus, valid = [folder / "a.jsonl", folder / "b.jsonl"], folder / "valid.jsonl"
    stream = tokenizing.tokenize(str(folder / "tokenizer"), corpus, str(folder / "tokens"), valid=valid)
    assert len(stream.manifest["train"]) == 2
    ours = Tokenizer.load(folder / "tokenizer")
    documents = {split: [[ours.eos_id, *ours.encode(text)] for text in TEXTS[split]] for split in TEXTS}
    return folder / "tokens", request.param, documents


@pytest.fixture
def stream(made, tmp_path):
    return shutil.copytree(made[0], tmp_path / "tokens")


@pytest.mark.parametrize("output", [None, "elsewhere"])
def test_megatron_reads_the_documents_back(output, made, stream, tmp_path):
    reader = peer("megatron.core.datasets.indexed_dataset").IndexedDataset
    blend_of = peer("megatron.core.datasets.utils").get_blend_from_list
    result = export(stream, "megatron", output and tmp_path / output)
    listed = json.loads(Path(result.files[-1]).read_text())
    assert blend_of(listed["test"]) is None
    for split, documents in made[2].items():
        shards = list(map(reader, blend_of(listed[split])[0]))
        assert [ids.tolist() for shard in shards for ids in shard] == documents
        assert all(shard.document_indices.tolist() == list(range(len(shard) + 1)) for shard in shards)


def assert_datatrove_reads(folder, width, documents):
    reader = peer("datatrove.utils.dataset").DatatroveFolderDataset
    expected = [(id_, position) for ids in documents for position, id_ in enumerate(ids)]
    dataset = reader(folder, 1, "*.ds", token_size=width)
    for file in dataset.files:  # One row of the whole file, as it drops what is left after the last row.
        length = file.fsize // width
        [row] = [type(file)((file.file_path, file.fs), length - 1, width, return_positions=True)[0]]
        assert (
            list(zip(row["input_ids"].tolist(), row["positions"].tolist(), strict=True)) == expected[:length]
        )
        del expected[:length]
    assert not expected


def test_datatrove_reads_the_documents_back_and_nothing_is_copied(made, stream):
    _, width, documents = made
    for _ in range(2):
        assert main(["export", str(stream), "--format", "nanotron"]) == 0
    for split in documents:
        assert_datatrove_reads(str(stream / split), width, documents[split])
    assert all(file.is_symlink() for file in stream.rglob("*.ds"))
    # nanotron loads the tokenizer that the first line names.
    name, size = min(stream.glob("train/*.metadata")).read_text().splitlines()[0].split("|")
    assert (Tokenizer.load(name).eos_id, int(size)) == (documents["train"][0][0], width)
    TokenStream(str(stream)).check_shards()


def test_a_stream_in_object_storage_is_indexed_there(made, stream, s3):
    _, width, documents = made
    Folder(s3).publish({f"tokens/{name}": (stream / name).read_bytes() for name in files_under(stream)})
    assert export(f"{s3}/tokens", "nanotron").notes == [
        "3 shards were copied, as object storage has no links"
    ]
    assert_datatrove_reads(f"{s3}/tokens/train", width, documents["train"])
    export(stream, "megatron")
    for source, output in ((f"{s3}/tokens", f"{s3}/tokens"), (stream, f"{s3}/uploaded")):
        export(source, "megatron", output)
        for name in chain(stream.glob("*/*.idx"), stream.glob("*/*.bin")):
            assert Folder(output).read(str(name.relative_to(stream))) == name.read_bytes()
    assert not [name for name in remote.filesystem(s3)[0].find(s3) if ".thundertok-" in name]


@pytest.mark.parametrize("format", ["megatron", "nanotron"])
@pytest.mark.parametrize(
    ("damage", "message"), [(lambda data: data[:-4], "wrong size"), (lambda data: data[::-1], "checksum")]
)
def test_a_damaged_shard_leaves_no_index(format, damage, message, stream):
    [shard] = stream.glob("valid/*.bin")
    shard.write_bytes(damage(shard.read_bytes()))
    before = files_under(stream)
    with pytest.raises(ThunderTokError, match=f"{shard.name} .*{message}"):
        export(stream, format)
    assert files_under(stream) == before


def test_a_folder_that_holds_other_shards_is_refused(made, stream, tmp_path):
    Folder(tmp_path / "out").write("train/other.ds", b"")
    with pytest.raises(ThunderTokError, match=r"such as train/other\.ds"):
        export(stream, "nanotron", tmp_path / "out")
    before = files_under(stream)
    with pytest.raises(ThunderTokError, match="holds other files"):
        export(made[0], "megatron", stream)
    assert files_under(stream) == before
    with pytest.raises(ThunderTokError, match=r"no tokens\.json here"):
        export(stream / "tokenizer", "megatron")
