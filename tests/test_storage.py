import errno
import itertools
import os
import pickle
import sys
from pathlib import Path

import pytest

from tests.faulty_s3 import FAULTS
from tests.s3 import proxy, s3  # noqa: F401
from tests.tools import without_pauses
from thundertok import ThunderTokError
from thundertok.storage import Folder, redact, remote
from thundertok.storage import folder as storage
from thundertok.storage.retrying import retry
from thundertok.utils.sizes import format_size, parse_size

OLD = {"config.json": b"old", "tokenizer.json": b"old"}
NEW = {"config.json": b"new", "record.json": b"new", "tokenizer.json": b"new"}


@pytest.fixture(params=["local", "s3"])
def folder(request, tmp_path):
    return Folder(tmp_path if request.param == "local" else request.getfixturevalue("s3")) / "deep/out"


def content(folder):
    return {name: folder.read(name) for name in folder.names()}


def everything(folder):
    """Scratch files included."""
    if folder.is_local:
        return sorted(path.name for path in Path(folder.url).rglob("*"))
    fs, path = remote.filesystem(folder.url)
    return sorted(name.rpartition("/")[2] for name in fs.find(path))


def test_files_are_written_listed_read_and_removed(folder):
    folder = pickle.loads(pickle.dumps(folder))
    assert folder.names() == [] and not folder.exists("a")
    folder.write("a", memoryview(b"1"))
    folder.write("tree/b", b"2")
    assert folder.names() == ["a", "tree"] and (folder / "tree").read("b") == b"2"
    for name in ("tree", "tree", "a"):
        folder.remove(name)
    assert folder.names() == []
    with pytest.raises(ThunderTokError, match=r"cannot read .*out/a: not found"):
        folder.read("a")


def test_publishing_replaces_the_set_and_keeps_other_files(folder):
    folder.publish({"notes.txt": b"mine"} | OLD)
    folder.publish(NEW)
    assert content(folder) == NEW | {"notes.txt": b"mine"}
    assert everything(folder) == sorted(content(folder))


@pytest.mark.parametrize("failure", [ThunderTokError, KeyboardInterrupt])
def test_a_failure_at_any_step_keeps_the_old_set_and_a_marker_means_a_whole_one(folder, monkeypatch, failure):
    folder.publish(OLD)
    move = Folder._move

    def failing_move(self, source, target):
        if next(calls) == step:
            raise failure("the disk is full")
        move(self, source, target)
        assert not folder.exists("tokenizer.json") or content(folder) in (OLD, NEW)

    monkeypatch.setattr(Folder, "_move", failing_move)
    for step in range(5):  # noqa: B007
        calls = itertools.count()
        with pytest.raises(failure):
            folder.publish(NEW)
        assert content(folder) == OLD and everything(folder) == sorted(OLD)


def test_a_file_in_blocks_appears_whole_or_not_at_all_and_a_retry_starts_it_again(folder, monkeypatch):
    without_pauses(monkeypatch, attempts=2)
    monkeypatch.setattr(storage, "BLOCK_BYTES", 4)
    failures = [ConnectionResetError(), KeyboardInterrupt()]

    def blocks():
        yield b"first "
        if failures:
            raise failures.pop()
        yield b"last"

    folder.write("a", b"old")
    with pytest.raises(KeyboardInterrupt):
        folder.write("a", blocks)
    assert content(folder) == {"a": b"old"} and everything(folder) == ["a"]
    folder.write("a", blocks)
    assert list(folder.blocks("a")) == [b"firs", b"t la", b"st"] and everything(folder) == ["a"]
    with pytest.raises(ThunderTokError, match="changed while it was read"):
        folder.read_range("a", 8, 12)


def test_writing_listing_and_reading_outlast_a_store_that_fails(s3, proxy, monkeypatch):
    without_pauses(monkeypatch, attempts=7)
    folder, proxy.one_in = Folder(s3) / "out", 10
    folder.check_writable()
    folder.publish(OLD)
    folder.publish(NEW)
    folder.write("blocks", lambda: [b"first ", b"last"])
    assert content(folder) == NEW | {"blocks": b"first last"}
    assert proxy.faults.keys() == set(FAULTS)
    proxy.one_in = 0
    assert everything(folder) == sorted([*NEW, "blocks"])


def test_a_folder_that_cannot_be_listed_is_not_taken_for_empty(s3, proxy):
    Folder(s3).write("work/pieces/0.json", b"{}")
    proxy.refused["prefix=work/pieces/"] = 403
    with pytest.raises(ThunderTokError, match=f"cannot list {s3}/work/pieces: permission denied"):
        Folder(f"{s3}/work/pieces").names()


def test_published_files_have_ordinary_permissions(tmp_path):
    previous = os.umask(0o027)
    try:
        Folder(tmp_path / "out").publish(NEW)
    finally:
        os.umask(previous)
    assert (tmp_path / "out").stat().st_mode & 0o777 == 0o750
    assert (tmp_path / "out/tokenizer.json").stat().st_mode & 0o777 == 0o640


def test_checking_leaves_nothing_and_finds_a_file_in_the_way(folder):
    folder.check_writable()
    assert everything(folder) == [] and not os.path.exists(folder.url)  # noqa: PTH110
    folder.write("file", b"")
    with pytest.raises(ThunderTokError, match="a file is in the way"):
        (folder / "file").check_writable()


def test_a_missing_bucket_cannot_be_written(s3):
    with pytest.raises(ThunderTokError, match=f"cannot write {s3}-not/out: not found"):
        Folder(f"{s3}-not/out").check_writable()


def test_a_local_path_is_fixed_when_the_folder_is_made(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Folder("out") == Folder(f"file://{tmp_path}/out/") == Folder(tmp_path) / "out"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("https://me:p@ss@host/a?sig=1&x=2", "https://host/a"),
        ("s3://KEY:se/cr+et@bucket/a", "s3://bucket/a"),
        ("read 'https://token@host/a?token': no", "read 'https://host/a': no"),
        ("az://box/a?sig=1, then", "az://box/a, then"),
        ("hf://datasets/a/b@main/part-?.txt", None),
        ("http://host:80/a@b", None),
        ("/a/b?c=d@e", None),
    ],
)
def test_credentials_are_redacted(text, expected):
    assert redact(text) == (expected or text)


@pytest.mark.parametrize(
    ("error", "calls", "message"),
    [
        (ConnectionResetError(), 3, "in 3 attempts"),
        (OSError(errno.EIO, "I/O error"), 3, "in 3 attempts"),
        (PermissionError(), 1, "permission denied"),
        (OSError(errno.EROFS, "Read-only file system"), 1, "Read-only"),
    ],
)
def test_only_transient_errors_are_retried(monkeypatch, error, calls, message):
    without_pauses(monkeypatch, attempts=3)
    count = itertools.count()

    def fail():
        next(count)
        raise error

    with pytest.raises(ThunderTokError, match=f"^cannot write it.*{message}"):
        retry(fail, "write it")
    assert next(count) == calls


def test_a_missing_driver_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    with pytest.raises(ThunderTokError, match=r"\[gcs\]"):
        Folder("gs://bucket/out").names()


def test_sizes_are_read_and_written():
    assert list(map(parse_size, ["2GB", "1.5 gib", "500M", "12"])) == [2 * 10**9, 3 << 29, 5 * 10**8, 12]
    assert list(map(format_size, [0, 1_040_000, 2.5e9])) == ["0 bytes", "1.0 MB", "2.5 GB"]
    assert list(map(parse_size, ["8.2MB", "16Gi"])) == [8_200_000, 16 << 30]
    for text in ("", "-1GB", "lots", "2,5GB"):
        with pytest.raises(ThunderTokError, match="is not a size"):
            parse_size(text)
