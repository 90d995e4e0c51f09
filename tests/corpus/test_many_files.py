"""Lists of files, files that workers open, and samples that are drawn by files."""

import gzip
import json
import logging
import random
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.corpus.helpers import json_lines, noise, parquet, read, save, texts_of
from tests.s3 import proxy, s3  # noqa: F401
from thundertok import ThunderTokError
from thundertok.cli.main import main
from thundertok.corpus import ReadOptions, Tally, open_corpus
from thundertok.corpus.finding import files, waiting
from thundertok.corpus.reading import opening
from thundertok.corpus.sampling.files import draw
from thundertok.storage import Folder, web


@pytest.fixture
def few(monkeypatch):
    """Three files count as many, and one of them is checked."""
    monkeypatch.setattr(opening, "_FEW_FILES", 2)
    monkeypatch.setattr(opening, "_CHECKED_FILES", 1)


def listed(server):
    server.files["all.paths"] = "\n".join(server.files).encode()
    return f"{server.url}/all.paths"


def test_common_crawls_list_is_a_corpus_there_or_here(server, tmp_path):
    names = [f"crawl-data/CC-MAIN-1/segments/{number}/wet/a.txt" for number in range(3)]
    paths = gzip.compress("\n".join(names).encode())
    server.files = {name: name.encode() for name in names} | {"crawl-data/CC-MAIN-1/wet.paths.gz": paths}
    here = f"list::{save(tmp_path / 'wet.paths.gz', paths)}::{server.url}/"
    assert read(here) == read(f"{server.url}/crawl-data/CC-MAIN-1/wet.paths.gz") == [f"{n}\n" for n in names]
    del server.files[names[1]]
    with pytest.raises(ThunderTokError, match=f"{names[1]}: not found"):
        open_corpus(here)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_holds_paths_folders_globs_and_urls(server, tmp_path, encoding):
    server.files["e"] = b"e"
    for name in ("a.txt", "b/b", "c.txt", "d.txt", "unlisted"):
        save(tmp_path / name, name)
    lines = ["a.txt", "# A comment", "", " b ", "c*", f"{tmp_path}/d.txt", f"{server.url}/e", "a.txt"]
    path = save(tmp_path / "files", "\r\n".join(lines).encode(encoding))
    assert [text[0] for text in read(f"list::{path}")] == list("abcde")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no such list"),
        (b"\n", "lists no file"),
        (b"a\n\xff\x00", "line 2: is no path"),
        (b"gone.txt", r"gone\.txt: no such file"),
    ],
)
def test_a_bad_list_is_an_error(tmp_path, content, message):
    if content:
        save(tmp_path / "a.paths", content)
    with pytest.raises(ThunderTokError, match=message):
        open_corpus(tmp_path / "a.paths")


@pytest.mark.parametrize("prefix", ["", "file://", "simplecache::file://", "local://"])
def test_a_list_on_a_server_names_nothing_on_this_machine(server, tmp_path, prefix):
    server.files["a.paths"] = f"{prefix}{save(tmp_path / 'mine.txt', 'mine')}".encode()
    with pytest.raises(ThunderTokError, match=r"not found|Download the list"):
        open_corpus(f"{server.url}/a.paths")


def test_urls_are_asked_for_many_at_a_time_with_progress(server, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "thundertok")
    monkeypatch.setattr(waiting, "_NOTICE_SECONDS", 0)
    server.files = {f"{number}.txt": b"words" for number in range(50)}
    together, answer = threading.Barrier(50, timeout=30), server.answer
    server.answer = lambda request: (together.wait(), answer(request))
    assert len(files.find_files([f"{server.url}/{name}" for name in server.files])) == 50
    assert "found 25 of 50 files" in caplog.text


def test_small_files_are_packed_unopened_and_cost_a_worker_one_request_each(server):
    server.files = {f"{number:03}.txt": f"line {number}".encode() for number in range(300)}
    pieces = open_corpus(listed(server), piece_bytes=1000).pieces
    assert len(pieces) == 3 and len(server.requests) < 300 + 40
    server.forget()
    assert texts_of(pieces) == [f"line {number}\n" for number in range(300)]
    assert len(server.requests) == 300


def test_of_very_many_urls_the_driver_asks_for_few_and_the_workers_lose_none(server, monkeypatch, few):
    monkeypatch.setattr(files, "_MOST_PROBES", 10)
    monkeypatch.setattr(web, "_PROBES_FOR_A_GUESS", 2)
    long = noise(1000, 2000)
    server.files = {f"{number:02}": f"{number}".encode() for number in range(20)}
    server.files |= {"20": b"", "21": parquet({"text": long})}
    corpus = open_corpus(location := listed(server))
    assert len(server.requests) < 10 and corpus.describe()["file_count"] == 22
    assert texts_of(corpus.pieces) == [*(f"{number}\n" for number in range(20)), *long]
    assert 0 < open_corpus(location, percent=25).describe()["file_count"] < 8
    del server.files["07"]
    with pytest.raises(ThunderTokError, match="07: not found"):
        texts_of(corpus.pieces)


def test_files_that_are_named_in_one_remote_folder_are_found_by_listing_it(s3, proxy, monkeypatch):
    monkeypatch.setattr(files, "_WORTH_A_LISTING", 3)
    for name in "abcd":
        Folder(s3).write(f"corpus/{name}", b"words")
    urls, proxy.requests = [f"{s3}/corpus/{name}" for name in "abc"], []
    found = files.find_files(urls)
    assert [file.url for file in found] == urls and len(proxy.requests) == 1
    proxy.refused["list-type"] = 403
    assert files.find_files(urls) == found


def test_workers_read_every_format_of_a_file_that_they_open(server, tmp_path, few):
    long = noise(1500, 2000)
    server.files = {
        "a.txt": b"a",
        "b.jsonl.gz": gzip.compress(json_lines([{"text": "b", "kind": "x"}]).encode()),
        "c.parquet": parquet({"text": ["c"], "kind": ["y"]}),
        "d.csv": b"text,kind\nd,z",
        "e.txt": b"",
        "f.txt.gz": gzip.compress("".join(long).encode(), 1),
    }
    for name, data in server.files.items():
        save(tmp_path / name, data)
    for location in (tmp_path, listed(server)):
        corpus = open_corpus(location)
        rows = [tuple(row.values()) for batch in corpus.documents(["kind"]) for row in batch.to_pylist()]
        assert rows == [("a\n", None), ("b", "x"), ("c", "y"), ("d", "z"), *((line, None) for line in long)]
        assert len(corpus.pieces) == 1


def test_a_wrong_field_shows_on_opening_and_one_bad_file_on_reading(tmp_path, few):
    for name in "abc":
        save(tmp_path / f"{name}.jsonl", json_lines([{"id" if name == "c" else "text": name}]))
    with pytest.raises(ThunderTokError, match=r'a\.jsonl, line 1: no field "body"'):
        open_corpus(tmp_path, ReadOptions("body"))
    pieces = open_corpus(tmp_path).pieces
    with pytest.raises(ThunderTokError, match=r'c\.jsonl, line 1: no field "text"'):
        texts_of(pieces)


def test_what_a_worker_leaves_out_is_in_the_record(server, few):
    server.files = {"a.py": b"a", "b.pdf": b"%PDF-1.4\n", "c.py": b"c"}
    corpus = open_corpus(listed(server), ReadOptions(whole_files=True))
    tally = Tally()
    assert texts_of(corpus.pieces, tally) == ["a", "c"]
    record = corpus.describe(Tally() + tally)
    assert record["file_count"] == 2
    assert record["left_out"] == [{"cause": "a PDF", "count": 1, "names": [f"{server.url}/b.pdf"]}]


@pytest.mark.parametrize("kind", ["small files", "row groups", "one text"])
def test_a_sample_of_one_percent_reads_under_three(server, kind):
    lines = noise(20_000, 2000)
    if kind == "small files":
        server.files = {
            f"{at}.txt": "".join(lines[at : at + 100]).encode() for at in range(0, len(lines), 100)
        }
    elif kind == "row groups":
        server.files = {"a.parquet": parquet({"text": lines}, row_group_size=50, write_statistics=False)}
    else:
        server.files = {"a.txt": "".join(lines).encode()}
    total = sum(map(len, server.files.values()))
    corpus = open_corpus(listed(server), percent=1)
    sample = texts_of(corpus.pieces)
    assert sum(server.sent) < 0.03 * total
    assert 100 <= len(set(sample) & set(lines)) == len(sample) <= 300
    assert corpus.describe()["bytes"] == pytest.approx(total * len(sample) / len(lines), rel=0.05)


def test_a_sample_follows_its_seed_and_not_the_place_and_takes_from_every_folder(tmp_path):
    for home in ("here", "there"):
        for number in range(100):
            save(tmp_path / home / f"{number % 2}/{number:02}.txt", f"{number % 2} {number:02}")

    def sample(home, seed, percent=10):
        return texts_of(open_corpus(tmp_path / home, percent=percent, seed=seed).pieces)

    assert sample("here", 1) == sample("there", 1) != sample("here", 2)
    assert [text[0] for text in sample("here", 1)] == list("0000011111")
    assert sample("here", 1, 100) == read(tmp_path / "here") and len(sample("here", 1, 0.001)) == 1


@given(st.lists(st.integers(0, 1000), max_size=30), st.floats(0.001, 1), st.integers())
def test_a_draw_keeps_the_total_and_leaves_one_thing_undecided(sizes, share, seed):
    amounts = draw([share * size for size in sizes], sizes, random.Random(seed))
    assert sum(amounts) == pytest.approx(share * sum(sizes))
    assert sum(amount not in (0, size) for amount, size in zip(amounts, sizes, strict=True)) <= 1


def test_a_draw_favours_neither_large_nor_small_things():
    sizes, chance = [1, 50, 2, 100, 5, 20], random.Random(0)
    draws = [draw([0.3 * size for size in sizes], sizes, chance) for _ in range(3000)]
    shares = [sum(amounts) / 3000 / size for *amounts, size in zip(*draws, sizes, strict=True)]
    assert shares == pytest.approx([0.3] * 6, abs=0.03)


@pytest.mark.parametrize(
    "command", [["train", "--config=paper"], ["baseline", "bpe"]], ids=lambda words: words[0]
)
def test_the_flag_draws_the_sample_and_the_record_names_it(tmp_path, command):
    for number, line in enumerate(noise(20, 2000)):
        save(tmp_path / f"corpus/{number}.txt", line)
    flags = ["--sample-percent=25", "--seed=3", "--vocab-size=300", f"--output={tmp_path}/out"]
    assert main([*command, f"{tmp_path}/corpus", *flags]) == 0
    record = json.loads((tmp_path / "out/training.json").read_text())["corpus"]
    assert record["files"] == open_corpus(tmp_path / "corpus", percent=25, seed=3).describe()["files"]
    assert [(each["cause"], each["count"]) for each in record["left_out"]] == [("not in the sample", 15)]


@pytest.mark.parametrize(("corpus", "percent"), [(".", 0), (".", 101), (".", float("nan")), (iter("a"), 1)])
def test_a_sample_needs_files_and_a_percentage(corpus, percent):
    with pytest.raises(ThunderTokError, match=r"sample.percent"):
        open_corpus(corpus, percent=percent)
