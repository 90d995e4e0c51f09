import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
from functools import partial

import pyarrow as pa
import pytest

from tests.corpus.helpers import read, save
from thundertok import ThunderTokError
from thundertok.cli import corpus_flags
from thundertok.corpus import ReadOptions, Sample, Source, Tally, open_corpus


@pytest.fixture
def folder(tmp_path):
    for name in ("a.txt", "deep/b.txt", "deep/c[1].txt"):
        save(tmp_path / ".cache/corpus" / name, name)
    for name in ("_SUCCESS", "README.md", "LICENSE", "SHA256SUMS", "a.txt.md5", ".a.txt.crc", ".git/HEAD"):
        save(tmp_path / ".cache/corpus" / name, "not corpus")
    return tmp_path / ".cache/corpus"


def test_folders_and_globs_leave_out_what_is_not_corpus(folder):
    everything = ["a.txt\n", "deep/b.txt\n", "deep/c[1].txt\n"]
    assert read(folder) == read(f"{folder}/*") == read(f"file://{folder}/**/*.txt") == everything
    assert read(folder / "deep/c[1].txt") == everything[2:]
    assert read(folder / "README.md") == ["not corpus"]


def test_order_repeats_and_links_do_not_matter(folder):
    (folder / "deep/loop").symlink_to(folder)
    (folder / "link.txt").symlink_to(folder / "a.txt")
    one, other = open_corpus(folder), open_corpus([folder / "deep/b.txt", folder, str(folder / "a.txt")])
    assert len(one.pieces) == 3
    assert pickle.loads(pickle.dumps(one.pieces)) == other.pieces


@pytest.mark.parametrize(
    ("corpus", "message"),
    [
        ("no/such/path", "no such file or folder. Check the path.$"),
        ("no/such/*.txt", "matches no file"),
        (["Some text.", "More text."], r"iter\(texts\)"),
        (["A long\ntext. " * 1000], r"^[^\n]*iter\(texts\)"),
        ([], "empty list"),
        (iter([]), "holds no text"),
        ({"a": -1}, "above 0"),
        ({"a": float("nan")}, "above 0"),
        ({"train": ["text"]}, "splits"),
        (7, "cannot read a corpus from int"),
        (pa.table({"text": ["a"]}), "one column of a table"),
        ("nonsense://a", "cannot open"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_bad_corpora_fail_on_opening(corpus, message):
    with pytest.raises(ThunderTokError, match=message):
        open_corpus(corpus)


def test_a_pipe_is_refused_without_waiting_for_it(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ThunderTokError, match="cannot be read twice"):
        open_corpus(tmp_path / "pipe")


def test_a_file_cannot_have_two_weights(folder):
    with pytest.raises(ThunderTokError, match=r"a\.txt: has two weights, 1 and 2"):
        open_corpus({folder: 1, folder / "a.txt": 2})


def test_the_fingerprint_names_the_file_that_changed(folder):
    before = open_corpus(folder).fingerprint()
    save(folder / "a.txt", "longer now")
    after = open_corpus(folder).fingerprint()
    assert [name for name in after if after[name] != before[name]] == [str(folder / "a.txt")]
    assert open_corpus(Source(folder, 2)).fingerprint() != after
    assert json.loads(json.dumps(open_corpus(folder).describe()))["files"][0]["bytes"] == 10


def test_an_iterable_is_spooled_read_twice_and_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    items = ["a\r\n", None, "", {"text": "b"}, {"text": None}, b"c"]
    with open_corpus(iter(items), piece_bytes=1) as corpus:
        for _ in range(2):
            assert [batch.to_pylist() for batch in corpus.texts()] == [["a\r\n"], ["b"], ["c"]]
        assert list(tmp_path.iterdir())
    assert not list(tmp_path.iterdir())


def test_an_iterable_is_stashed_while_it_is_consumed():
    stashed = []

    def texts():
        for number in range(5):
            assert len(stashed) == number
            yield str(number)

    def stash(array):
        stashed.append(array)
        return partial(stashed.__getitem__, len(stashed) - 1)

    corpus = open_corpus(texts(), piece_bytes=1, stash=stash)
    assert pa.concat_arrays(list(corpus.texts())).to_pylist() == list("01234")


def test_the_fingerprint_of_an_iterable_follows_its_content_alone():
    def fingerprint(texts, **options):
        return open_corpus(iter(texts), **options).fingerprint()

    assert fingerprint(["a", "bc"]) == fingerprint(["bc", "a"], piece_bytes=1) != fingerprint(["ab", "c"])


@pytest.mark.parametrize("item", [7, "\ud800", b"\xff", {"body": "a"}, ["a", "batch"]], ids=ascii)
def test_a_bad_item_stops_the_run_or_is_counted(item):
    with pytest.raises(ThunderTokError, match="the iterable, item 2: "):
        read(iter(["a", item]))
    assert read(iter(["a", item]), on_error="skip", tally=(tally := Tally())) == ["a"]
    assert tally.skipped == 1


def test_flags_become_options_samples_and_weights():
    parser = argparse.ArgumentParser()
    corpus_flags.add_reading_flags(parser)
    corpus_flags.add_selection_flags(parser)
    flags = parser.parse_args(["--encoding", "MS949", "--sample-bytes", "2kB", "--weight", "./lang=ko/=2.5"])
    assert corpus_flags.read_options(flags) == ReadOptions(encoding="cp949")
    assert corpus_flags.sample(flags) == Sample(bytes=2000)
    assert corpus_flags.sources(["en", "lang=ko"], flags) == [Source("en"), Source("lang=ko", 2.5)]
    with pytest.raises(ThunderTokError, match=r"one of the CORPUS arguments \(en\)"):
        corpus_flags.sources(["en"], flags)


def test_flags_and_local_storage_load_no_heavy_library(tmp_path):
    script = (
        "import sys, thundertok.cli.corpus_flags, thundertok.storage.folder as s; s.Folder('.').names();"
        "assert not {'fsspec', 'numba', 'pyarrow', 'ray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
