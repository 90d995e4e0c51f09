import bz2
import codecs
import gzip
import io
import json
import random
import tarfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.corpus.helpers import json_lines, read, save
from tests.s3 import s3  # noqa: F401
from tests.tools import output_of
from thundertok import ThunderTokError, demo, train
from thundertok.cli.main import main
from thundertok.corpus import ReadOptions, Tally, open_corpus
from thundertok.corpus.reading import packing, piece
from thundertok.storage import Folder

CODE = "def f():\r\n\r\n    return '서울'  \r\r\n\n\tpass"
NOISE = random.Random(0).randbytes(3000)
WHOLE = ReadOptions(whole_files=True)


def whole(corpus, **options):
    return sorted(read(corpus, whole_files=True, **options))


def save_all(folder, files):
    for name, content in files.items():
        save(folder / name, content)
    return folder


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.py", CODE),
        ("blank", " \n\n"),
        ("nul.txt", "a \0 and a \ufeff stay\n\ufeff"),
        ("package.json", '{\n  "text": "a"\n}\n'),
        ("message.json", '{"text": "one line"}\n'),
        ("list.json", '[{"text": "a"},\n{"text": "b"}]'),
        ("events.log", '{"level": 1}\n{"level": 2}\n'),
        ("table.csv", "id,score\r\n1,2\r\n"),
        ("julia.jl", "f(x) = 2x\n"),
        ("query.pq", "let a = 1 in a"),
    ],
)
def test_a_text_file_is_one_document_as_it_is(tmp_path, name, text):
    assert whole(save(tmp_path / name, text).parent) == [text]


@pytest.mark.parametrize(
    ("data", "encoding"),
    [
        (codecs.BOM_UTF8 + CODE.encode(), "cp949"),
        (CODE.encode("utf-16"), None),
        (codecs.BOM_UTF32_BE + CODE.encode("utf-32-be"), None),
        (CODE.encode("utf-16-be"), "utf-16-be"),
        (CODE.encode("cp949"), "cp949"),
        (gzip.compress(CODE.encode("utf-16"), mtime=0), None),
        (bz2.compress(CODE.encode()), None),
    ],
    ids=["utf-8 mark", "utf-16", "utf-32", "no mark", "cp949", "gzip", "bz2"],
)
def test_encodings_and_compression_give_the_same_document(tmp_path, data, encoding):
    assert whole(save(tmp_path / "a.py", data), encoding=encoding) == [CODE]


def test_files_of_records_are_still_read_as_records(tmp_path):
    long = "x" * 70_000
    save(tmp_path / "a.jsonl", json_lines([{"text": "a"}]))
    save(tmp_path / "c4.json.gz", gzip.compress(json_lines([{"text": long}, {"text": "b"}]).encode()))
    save(tmp_path / "part-00000", json_lines([{"text": "c"}, {"text": "d"}]))
    pq.write_table(pa.table({"text": ["e", "f"]}), tmp_path / "part-00001")
    assert whole(tmp_path) == [*"abcdef", long]


@pytest.mark.parametrize("name", ["a.jsonl", "a.json", "a.parquet"])
def test_records_without_the_field_are_never_taken_for_text(tmp_path, name, caplog):
    save(tmp_path / "a.py", CODE)
    save(tmp_path / name, json_lines([{"content": "a", "body": "b"}] * 2))
    if name == "a.parquet":
        pq.write_table(pa.table({"content": ["a"], "body": ["b"]}), tmp_path / name)
    with pytest.raises(ThunderTokError, match=r"Pass --text-field content, .*, or pass --on-error skip"):
        whole(tmp_path)
    assert whole(tmp_path, on_error="skip") == [CODE]
    assert f"{name}': records without text" in caplog.text


@pytest.mark.parametrize("encoding", [None, "latin-1"])
def test_binary_files_are_left_out_with_a_notice(tmp_path, encoding, capsys, trained_folder):
    with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w:gz") as tar:
        tar.addfile(tarfile.TarInfo("empty"))
    files = {
        "a.py": "pass",
        "__init__.py": "",
        "1.png": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR",
        "2.bin": NOISE.replace(b"\0", b""),
        "3.bin": bytes(500),
        "4.mp3": codecs.BOM_UTF16_LE + NOISE,
        "5.bin": b"\xff\xff\xff\xff" + NOISE,
        "paper.pdf": "%PDF-1.4\n",
        "old.tar.gz": archive.getvalue(),
    }
    (save_all(tmp_path, files) / "out").symlink_to("nowhere")
    flags = ["--encoding", encoding] if encoding else []
    assert main(["compare", str(trained_folder), "--text", str(tmp_path), "--whole-files", *flags]) == 0
    printed = capsys.readouterr()
    assert "1 document, 4 bytes" in printed.out
    for notice in ("1.png' and 4 more: binary data", "pdf': a PDF", "gz': a tar archive", "out': the link"):
        assert notice in printed.err
    with pytest.raises(ThunderTokError, match="the corpus is empty"):
        whole(tmp_path / "1.png")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a\n\ncafé\n".encode("cp1252"), "not valid utf-8 in line 3. Name the file's encoding"),
        ("plain words".encode("utf-16-le"), "looks like utf-16-le"),
        (gzip.compress(b"words" * 9, mtime=0)[:-9], "the gzip data is damaged"),
        (b"x" * 101, "the record is longer"),
        (gzip.compress(b"x" * 101, mtime=0), "the record is longer"),
    ],
    ids=["code page", "no mark", "cut", "long", "long unpacked"],
)
def test_a_bad_file_is_one_bad_record(tmp_path, monkeypatch, data, message):
    monkeypatch.setattr(piece, "RECORD_LIMIT", 100)
    save_all(tmp_path, {"bad.py": data, "good.py": "x" * 100})
    with pytest.raises(ThunderTokError, match=rf"bad\.py: {message}.*--on-error skip"):
        whole(tmp_path)
    assert whole(tmp_path, on_error="skip", tally=(tally := Tally())) == ["x" * 100]
    assert (tally.documents, tally.skipped) == (1, 1)


def test_a_source_tree_keeps_its_readme_and_loses_its_licences(tmp_path):
    kept = ["README.md", "_metadata.py", "checksum/checksum.go", "license.go", "notice/view.js"]
    dropped = [".git/HEAD", "LICENSE", "LICENSE-MIT", "license.txt", "Cargo.lock", "SHA256SUMS", "_SUCCESS"]
    assert whole(save_all(tmp_path, {name: name for name in kept + dropped})) == kept
    assert whole(f"{tmp_path}/**/*") == kept


def test_small_files_share_pieces_but_not_across_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "_MOST_FILES", 4)
    save_all(tmp_path, {f"{number}.{kind}": kind * 10 for number in range(6) for kind in "ab"})
    corpus = {f"{tmp_path}/*.a": 1, f"{tmp_path}/*.b": 2}
    pieces = open_corpus(corpus, WHOLE).pieces
    found = [(part.weight, *(batch.to_pylist() for batch in part.read(Tally()))) for part in pieces]
    assert found == [(1, ["a" * 10] * 4), (2, ["b" * 10] * 4), (1, ["a" * 10] * 2), (2, ["b" * 10] * 2)]
    assert [part.size for part in open_corpus(corpus, WHOLE, piece_bytes=30).pieces] == [30] * 4
    assert len(read(corpus, whole_files=True, batch_bytes=15)) == 12


def test_pieces_of_two_corpus_arguments_stay_apart(tmp_path):
    save_all(tmp_path, dict.fromkeys(["1.a", "2.b", "3.a"], "text"))
    pieces = open_corpus([f"{tmp_path}/*.a", f"{tmp_path}/*.b"], WHOLE).pieces
    assert [(part.group[-3:], len(part.files)) for part in pieces] == [("*.a", 2), ("*.b", 1)]


def test_object_storage_gives_the_same_documents(s3):
    long = "x\r\n" * 30_000
    files = {"a.py": CODE.encode(), "b/c.gz": gzip.compress(b"c"), "d": long.encode(), "e": b"", "f": NOISE}
    for name, data in files.items():
        Folder(f"{s3}/src").write(name, data)
    assert whole(f"{s3}/src") == ["c", CODE, long]


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """A folder of files with CRLF and blank lines, and the same texts as JSON Lines."""
    home, lines = tmp_path_factory.mktemp("whole"), list(demo.paragraphs())[:200]
    texts = ["\r\n\r\n".join(map(str.strip, lines[at : at + 5])) for at in range(0, len(lines), 5)]
    save_all(home / "src", {f"{number}.src": text for number, text in enumerate(texts)})
    return home / "src", save(home / "src.jsonl", json_lines({"text": text} for text in texts))


def test_a_folder_trains_the_tokenizer_of_its_texts_as_json_lines(sources, tmp_path):
    folder, records = sources
    train(records, vocab_size=600, output=tmp_path / "records")
    train(folder, vocab_size=600, output=tmp_path / "lines")
    train(folder, vocab_size=600, output=tmp_path / "python", whole_files=True)
    assert main(["train", str(folder), "--whole-files", "--vocab-size=600", f"--output={tmp_path}/cli"]) == 0
    assert output_of(tmp_path / "python") == output_of(tmp_path / "cli") == output_of(tmp_path / "records")
    assert output_of(tmp_path / "lines") != output_of(tmp_path / "records")
    assert json.loads((tmp_path / "cli/training.json").read_text())["corpus"]["whole_files"] is True


def test_files_that_are_named_one_by_one_share_a_shard(sources, trained_folder, tmp_path):
    files = map(str, sources[0].iterdir())
    assert main(["tokenize", str(trained_folder), *files, f"--output={tmp_path}", "--whole-files"]) == 0
    assert len(json.loads((tmp_path / "tokens.json").read_text())["train"]) == 1


def test_a_held_out_file_leaves_the_piece_that_it_shares(sources, trained_folder, tmp_path, capsys):
    folder = sources[0]
    command = [
        "tokenize",
        str(trained_folder),
        str(folder),
        f"--output={tmp_path}",
        f"--valid={folder}/7.src",
    ]
    assert main([*command, "--whole-files"]) == 0
    manifest = json.loads((tmp_path / "tokens.json").read_text())
    assert [sum(shard["documents"] for shard in manifest[split]) for split in ("train", "valid")] == [39, 1]
    assert main(command) == 1
    assert "whole_files was True" in capsys.readouterr().err
