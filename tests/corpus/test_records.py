"""WET, CSV, TSV and JSON arrays."""

import csv
import gzip
import io
import json
import tracemalloc
from contextlib import suppress

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.corpus.helpers import json_lines, parquet, read, save
from tests.tools import output_of
from thundertok import ThunderTokError, demo, train
from thundertok.corpus import ReadOptions, Tally, open_corpus
from thundertok.corpus.finding.files import find_files
from thundertok.corpus.reading import piece
from thundertok.corpus.reading.fields import BadRecord
from thundertok.corpus.reading.formats import json_array
from thundertok.corpus.records import read_records


def warc(kind, body):
    head = f"WARC/1.0\r\nWARC-Type: {kind}\r\nWARC-Identified-Content-Language: eng\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body + b"\r\n\r\n"


def wet(texts):
    return warc("warcinfo", b"format: WET\r\n") + b"".join(
        warc("conversion", text.encode()) for text in texts
    )


def table(texts, **dialect):
    rows = [("id", "text"), *enumerate(texts)]
    csv.writer(written := io.StringIO(), **dialect).writerows(rows)
    return written.getvalue().encode()


WRITERS = {
    "a.warc.wet": wet,
    "a.csv": table,
    "a.tsv": lambda texts: table(texts, delimiter="\t"),
    "a.json": lambda texts: json.dumps([{"id": 1.5e30, "text": text} for text in texts]).encode(),
    "array": lambda texts: json.dumps([{"text": t} for t in texts], indent=1, ensure_ascii=False).encode(),
    "texts.json": lambda texts: json.dumps(texts).encode(),
}
TRICKY = [*'a ,;\t"\\[]{}\r\n\0\ufeff\u2028서😀', "\r\n\r\n", "WARC/1.0\r\n", "sep=;\n"]
documents = st.lists(st.lists(st.sampled_from(TRICKY), max_size=12).map("".join), max_size=6)
each_format = pytest.mark.parametrize("name", WRITERS)


@each_format
@settings(max_examples=40)
@given(texts=documents, window=st.integers(1, 40))
def test_every_text_comes_back_as_it_was_written(scratch, name, texts, window):
    texts = [*texts, "last"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_array, "_READ_CHARACTERS", window)
        assert read(save(scratch / name, WRITERS[name](texts)), batch_bytes=window) == list(
            filter(None, texts)
        )


@each_format
@settings(max_examples=40)
@given(at=st.integers(0, 400), cut=st.integers(0, 5), junk=st.binary(max_size=3))
def test_damage_gives_texts_or_a_message_and_never_a_crash(scratch, name, at, cut, junk):
    data = WRITERS[name](['a "b",\n', "서울"])
    at %= len(data)
    try:
        assert all(read(save(scratch / name, data[:at] + junk + data[at + cut :])))
    except ThunderTokError as error:
        assert str(error).startswith(str(scratch / name)) and "\n" not in str(error)


def test_each_format_trains_the_tokenizer_of_json_lines(tmp_path):
    texts = list(demo.paragraphs())[:150]

    def trained(name, data):
        train(save(tmp_path / name, data), vocab_size=400, output=tmp_path / "out", workers=1)
        return output_of(tmp_path / "out")

    expected = trained("a.jsonl", json_lines({"text": text} for text in texts))
    for name, write in WRITERS.items():
        assert trained(f"{name}.gz", gzip.compress(write(texts))) == expected, name


@each_format
def test_a_file_is_streamed(tmp_path, name):
    (only,) = open_corpus(save(tmp_path / name, WRITERS[name](["x" * 200_000] * 100))).pieces
    tracemalloc.start()
    try:
        assert sum(map(len, only.read(Tally(), 1 << 19))) == 100
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()


@each_format
def test_a_record_over_the_limit_is_an_error(tmp_path, name, monkeypatch):
    monkeypatch.setattr(piece, "RECORD_LIMIT", 1000)
    assert read(save(tmp_path / name, WRITERS[name](["x" * 900] * 3))) == ["x" * 900] * 3
    with pytest.raises(
        ThunderTokError, match=r"(record 3|line 3|item 2): the record is longer than the limit"
    ):
        read(save(tmp_path / name, WRITERS[name](["a", "x\n" * 600, "b"])))


@each_format
def test_a_file_that_ends_inside_a_text_is_an_error_even_when_skipping(tmp_path, name):
    data = WRITERS[name](["first", "second", "a\nlong text"])
    with pytest.raises(ThunderTokError, match="cut short"):
        read(save(tmp_path / name, data[: data.index(b"long")]), on_error="skip")


@each_format
def test_a_bad_byte_has_its_place_and_can_be_skipped(tmp_path, name):
    path = save(tmp_path / name, WRITERS[name](["a", "b", "c?", "d"]).replace(b"?", b"\xe9"))
    with pytest.raises(ThunderTokError, match=r"(record 4|line 4|item 3): not valid utf-8"):
        read(path)
    assert read(path, on_error="skip", tally=(tally := Tally())) == list("abd") and tally.skipped == 1


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "array"])
@pytest.mark.parametrize(("encoding", "flag"), [("utf-8-sig", None), ("utf-16", None), ("cp949", "cp949")])
def test_other_encodings_give_the_same_texts(tmp_path, name, encoding, flag):
    data = WRITERS[name](["서울,\r\n", "b"]).decode().encode(encoding)
    assert read(save(tmp_path / name, data), encoding=flag) == ["서울,\r\n", "b"]


@pytest.mark.parametrize(
    ("name", "content", "texts"),
    [
        ("a.csv", "id;text\r1;a, b\r\r;\r2;c", ["a, b", "c"]),
        ("A.CSV", '\ufeffsep=|\r\n\r\n"id"| text \r\n1|a\r\n', ["a"]),
        ("a.tsv", 'id\ttext\n1\t"Yes," he said\n2\t"no\n', ['"Yes," he said', '"no']),
        ("a.json", '[{"text": "a"}, null]\n[]\n["b"]', ["a", "b"]),
        ("a.jsonl", '[\n{"text": "a"},\n{"text": "b"}\n]', ["a", "b"]),
        ("a.txt", '[{"id": 1}]\nwords', ['[{"id": 1}]\n', "words\n"]),
        ("notes", "[1] A footnote", ["[1] A footnote\n"]),
    ],
)
def test_dialects_are_told_apart(tmp_path, name, content, texts):
    assert read(save(tmp_path / name, content)) == texts


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "1,It was good.\n2,It was not.", "Begin the file with a row of column names"),
        ("a.csv", "text,text\na,b", "two columns"),
        ("a.csv", 'id,text\n1,"a\nb"\n2,c, d', r"line 4: the row has 3 cell\(s\), and the header 2"),
        ("a.csv", 'id,text\n1,"a" b', "line 2: the quotes are wrong"),
        ("array", '[{"body": "a", "content": "b"}]', "item 1: .*Pass --text-field body"),
        ("a.json", '["a", 7]', "item 2: expected a record"),
        ("a.json", '["a" "b"]', "item 1: not valid JSON"),
        ("a.json", '["a"] and more', "item 1: not valid JSON"),
        ("a.warc", warc("response", b"<html>"), "record 1: .* holds no extracted text. Pass the WET file"),
        ("a.wet", wet(["a\r\nb", "c"]).replace(b"\r\n", b"\r\r\n"), "line ends"),
        ("a.wet", wet(["a\r\n" * 9, "c"]).replace(b"\r\n", b"\n"), "line ends"),
    ],
    ids=lambda value: str(value)[:14],
)
def test_an_error_names_the_place_and_the_cause(tmp_path, name, content, message):
    with pytest.raises(ThunderTokError, match=message):
        read(save(tmp_path / name, content))


@pytest.mark.parametrize("name", ["a.warc.wet", "a.json"])
def test_a_file_that_is_cut_at_any_byte_gives_whole_texts_or_an_error(tmp_path, name):
    texts = ["first text", "second text"]
    data, outcomes = WRITERS[name](texts), []
    for size in range(12, len(data)):
        with suppress(ThunderTokError):
            outcomes.append(read(save(tmp_path / name, data[:size])))
    assert all(found == texts[: len(found)] for found in outcomes)
    assert len(outcomes) <= (0 if name == "a.json" else 15)  # Only where a record's text has just ended.


def test_wet_may_have_a_mark_and_a_header_that_is_not_utf8(tmp_path):
    data = b"\xef\xbb\xbf" + wet(["a", "b"]).replace(b": eng", b": \xff")
    assert read(save(tmp_path / "a.wet", data)) == ["a", "b"]


def test_a_json_array_may_hold_what_python_writes(tmp_path):
    assert read(
        save(tmp_path / "a.json", json.dumps([{"text": "a", "score": float("nan"), "id": 2**70}]))
    ) == ["a"]
    with pytest.raises(ThunderTokError, match="item 2: the text holds half of a surrogate"):
        read(save(tmp_path / "a.json", json.dumps(["a", "b\ud800c"])))


def test_whole_records_come_from_every_format_with_their_places(tmp_path):
    rows = [{"q": "서울?", "a": "one"}, {"q": "b, c", "a": "two"}]
    with pa.ipc.new_file(tmp_path / "a.arrow", (table := pa.Table.from_pylist(rows)).schema) as writer:
        writer.write_table(table)
    save(tmp_path / "b.csv", "q;a\r\n서울?;one\r\nb, c;two\r\n".encode("utf-16"))
    save(tmp_path / "c.json.gz", gzip.compress(json.dumps(rows, indent=1).encode()))
    save(tmp_path / "d", json_lines(rows).replace("\n", "\r\n\r\n").encode("utf-8-sig"))
    save(tmp_path / "e.parquet", parquet(table, row_group_size=1))
    places, records = zip(*read_records(find_files([str(tmp_path)]), ReadOptions()), strict=True)
    assert list(records) == rows * 5
    ends = ["a.arrow, row 2", "b.csv, line 3", "c.json.gz, item 2", "d, line 3", "e.parquet, row 2"]
    assert list(places[1::2]) == [f"{tmp_path}/{end}" for end in ends]


def test_a_bad_record_keeps_its_place_among_whole_records(tmp_path):
    save(tmp_path / "a.jsonl", b'{"a": 1}\n{"a": "\xff"}\n{"a"\n{"a": 4}')
    save(tmp_path / "b.parquet", parquet({"a": pa.array([b"x", b"\xff", b"y"]).view(pa.string())}))
    records = [record for _, record in read_records(find_files([str(tmp_path)]), ReadOptions())]
    assert [isinstance(record, BadRecord) for record in records] == [
        False,
        True,
        True,
        False,
        False,
        True,
        False,
    ]


def test_the_headers_of_wet_are_columns_and_it_stays_records_among_whole_files(tmp_path):
    path = save(tmp_path / "a.wet", wet(["a", "b"]))
    (batch,) = open_corpus(path).documents(["WARC-Identified-Content-Language"])
    assert batch.column(1).to_pylist() == ["eng", "eng"] and read(path, whole_files=True) == ["a", "b"]
