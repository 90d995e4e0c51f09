import gzip
import shutil
import tarfile
import zipfile

import pytest

from tests.corpus.helpers import json_lines, noise, parquet, read, save
from thundertok import ThunderTokError
from thundertok.corpus import ReadOptions
from thundertok.corpus.finding.files import find_files
from thundertok.corpus.reading import archives
from thundertok.corpus.records import read_records

KINDS = ["tar", "gztar", "bztar", "xztar", "zip"]
CHECKOUT = {".gitignore": "key.py", "key.py": "secret", "a.py": "a\n\nb", "b/c.md": "c", "d.png": b"\0" * 99}
DATA_SET = {
    "README.md": "About it",
    "train/a.jsonl.gz": gzip.compress(json_lines([{"text": "a"}]).encode()),
    "train/b.parquet": parquet({"text": noise(50, 100)}),
    "test/a.jsonl": json_lines([{"text": "held out"}]),
}


def packed(folder, kind, files):
    for name, content in files.items():
        save(folder / "tree/top" / name, content)
    return folder / shutil.make_archive(folder / "all", kind, folder / "tree")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("files", "count"), [(CHECKOUT, 2), (DATA_SET, 51)], ids=["checkout", "data set"])
def test_an_archive_gives_what_its_folder_gives(tmp_path, kind, files, count, server, monkeypatch):
    monkeypatch.setattr(archives, "_HELD_BYTES", 1000)
    archive = packed(tmp_path, kind, files)
    server.files[archive.name] = archive.read_bytes()
    assert len(texts := sorted(read(tmp_path / "tree"))) == count
    assert sorted(read(archive)) == sorted(read(f"{server.url}/{archive.name}")) == texts


def test_an_archive_gives_its_records_to_finetuning(tmp_path):
    files = find_files([str(packed(tmp_path, "gztar", {"a.jsonl": json_lines([{"a": 1}, {"a": 2}])}))])
    assert [record for _, record in read_records(files, ReadOptions())] == [{"a": 1}, {"a": 2}]


@pytest.mark.parametrize("kind", KINDS)
def test_an_archive_that_ends_early_is_an_error(tmp_path, kind):
    archive = packed(tmp_path, kind, {f"{name}.txt": "".join(noise(20, 100, name)) for name in range(4)})
    data = archive.read_bytes()
    for size in range(512, len(data.rstrip(b"\0")), 512):  # In a tar, some fall between two members.
        with pytest.raises(ThunderTokError, match="damaged or cut short"):
            read(save(archive, data[:size]), on_error="skip")


def test_a_member_reaches_nothing_outside_the_archive(tmp_path):
    outside, link = save(tmp_path / "outside.txt", "outside"), tarfile.TarInfo("link.txt")
    link.type, link.linkname = tarfile.SYMTYPE, str(outside)
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.addfile(link)
        archive.add(save(tmp_path / "inside.txt", "inside"), "../../outside.txt")
    assert (read(tmp_path / "a.tar"), outside.read_text()) == (["inside\n"], "outside")


def test_an_archive_that_expands_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "MOST_BYTES", 1 << 20)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.txt", "a\n" * (1 << 20))
    with pytest.raises(ThunderTokError, match="expands to more than 200 times"):
        read(tmp_path / "a.zip")
