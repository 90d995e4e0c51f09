import glob
import gzip
import json
import logging
import os

import pytest

from tests.corpus.helpers import json_lines, read, save
from tests.s3 import proxy, s3  # noqa: F401
from tests.tools import without_pauses
from thundertok import ThunderTokError, train
from thundertok.cli.main import main
from thundertok.corpus import open_corpus
from thundertok.corpus.finding import inventory, waiting
from thundertok.corpus.finding.files import find_files
from thundertok.storage import Folder, remote

NAMES = ["a/1.txt", "a/deep/2.txt", "a/deep/3.text", "ab/4.txt", "b/5.txt", "6.txt"]


@pytest.fixture
def tree(tmp_path):
    for name in NAMES:
        save(tmp_path / "tree" / name, name)
    return tmp_path / "tree"


def test_a_glob_names_what_it_does_in_python_wherever_the_files_are(tree, s3):
    for name in NAMES:
        Folder(s3).write(name, name.encode())
    for pattern in (
        "*",
        "*/",
        "**",
        "**/*.txt",
        "a/**/?.t*",
        "*/deep",
        "**/deep/2.txt",
        "[ab]/*.txt",
        "a*/*/*",
    ):
        matches = glob.glob(f"{tree}/{pattern}", recursive=True)  # noqa: PTH207
        expected = [
            f"{n}\n" for n in sorted(NAMES) if any(f"{tree}/{n}".startswith(match) for match in matches)
        ]
        assert read(f"{tree}/{pattern}") == read(f"{s3}/{pattern}") == expected, pattern


@pytest.mark.parametrize("pattern", ["", "/*/*.txt", "/**/*.txt"])
def test_a_local_folder_that_cannot_be_read_is_an_error(tree, monkeypatch, pattern):
    def listdir(path, real=os.listdir):  # Permissions would not stop a test that runs as root.
        if path == str(tree / "b"):
            raise PermissionError(13, "Permission denied")
        return real(path)

    monkeypatch.setattr(os, "listdir", listdir)
    with pytest.raises(ThunderTokError, match=f"cannot list {tree}/b: permission denied"):
        open_corpus(f"{tree}{pattern}")


@pytest.mark.parametrize(("status", "cause"), [(403, "permission denied"), (500, "answered 500")])
def test_a_remote_folder_that_cannot_be_listed_is_an_error(s3, proxy, monkeypatch, status, cause):
    without_pauses(monkeypatch, attempts=2)
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    for name in NAMES:
        Folder(s3).write(f"tree/{name}", b"words")
    proxy.refused["prefix=tree/b/"] = status
    for location in ("tree/*/*.txt", "tree/?", "tree/b"):
        with pytest.raises(ThunderTokError, match=f"cannot list {s3}/tree/b.*{cause}"):
            open_corpus(f"{s3}/{location}")


def test_a_long_listing_goes_on_from_the_page_that_failed_and_shows_progress(s3, proxy, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "thundertok")
    monkeypatch.setattr(waiting, "_NOTICE_SECONDS", 0)
    without_pauses(monkeypatch, attempts=7)
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "1")
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    names = [*NAMES, "a b+c%20é.txt"]
    for name in names:
        Folder(s3).write(f"tree/{name}", b"words")
    proxy.one_in = 3
    assert sorted(file.url for file in find_files([f"{s3}/tree"])) == sorted(
        f"{s3}/tree/{name}" for name in names
    )
    assert "listed 3 files" in caplog.text and proxy.faults.total() >= 3


def test_a_subfolder_that_another_driver_cannot_list_is_an_error(monkeypatch):
    for name in NAMES:
        Folder("memory://listing").write(name, b"words")
    kind = type(remote.filesystem("memory://listing")[0])

    def ls(fs, path, real=kind.ls, **options):
        if path.endswith("/deep"):
            raise PermissionError
        return real(fs, path, **options)

    monkeypatch.setattr(kind, "ls", ls)
    with pytest.raises(ThunderTokError, match="cannot list memory://listing/a/deep: permission denied"):
        open_corpus("memory://listing")


def test_code_is_left_out_beside_records_but_not_in_a_source_tree(tmp_path, caplog):
    save(tmp_path / "loader.py", "import datasets")
    save(tmp_path / "notes.txt", "notes")
    assert read(tmp_path) == ["import datasets", "notes\n"]
    save(tmp_path / "data/a.jsonl", json_lines([{"text": "a"}]))
    assert read([tmp_path, tmp_path / "loader.py"]) == ["a", "import datasets", "notes\n"] and not caplog.text
    assert read(tmp_path) == read(f"{tmp_path}/**") == ["a", "notes\n"]
    assert "loader.py': code, settings or a picture beside the data" in caplog.text


def test_the_records_of_a_run_name_what_was_read_and_left_out(corpus_files, tmp_path, monkeypatch):
    folder = tmp_path / "corpus"
    for name in ("a.txt", "b.txt", "README.md", ".git/HEAD"):
        save(folder / name, corpus_files[0].read_bytes()[:20_000].decode(errors="ignore"))
    train(folder, vocab_size=300, output=tmp_path / "out", workers=1)
    record = json.loads((tmp_path / "out/training.json").read_text())["corpus"]
    assert [file["name"] for file in record["files"]] == [f"{folder}/a.txt", f"{folder}/b.txt"]
    (left_out,) = record["left_out"]
    assert left_out["names"] == [f"{folder}/.git", f"{folder}/README.md"] and "hidden" in left_out["cause"]
    assert "full_list" not in record

    monkeypatch.setattr(inventory, "_MOST_NAMES", 1)
    assert main(["tokenize", f"{tmp_path}/out", str(folder), f"--output={tmp_path}/tokens"]) == 0
    short = json.loads((tmp_path / "tokens/tokens.json").read_text())["corpus"]
    assert (short["files"], short["file_count"]) == (record["files"][:1], 2)
    assert short["left_out"] == [left_out | {"names": left_out["names"][:1]}]
    with gzip.open(tmp_path / "tokens" / short["full_list"]) as lines:
        others = [{"name": name, "left_out": left_out["cause"]} for name in left_out["names"]]
        assert list(map(json.loads, lines)) == record["files"] + others
