import bz2
import gzip
import lzma
import random
import re
import tracemalloc

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.corpus.helpers import LINES, json_lines, read, save
from thundertok import ThunderTokError
from thundertok.corpus import Tally, open_corpus
from thundertok.corpus.reading import piece

TEXT = "".join(LINES)
COMPRESS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}
messy = st.lists(st.sampled_from(["a", "한", " ", "\n", "\r", "\r\n", "word"]), max_size=30).map("".join)


@given(text=messy, piece_bytes=st.integers(1, 20), batch_bytes=st.integers(1, 20))
def test_any_split_gives_each_line_once(scratch, text, piece_bytes, batch_bytes):
    text += "z"
    expected = [line + "\n" for line in re.split("\r\n|\r|\n", text) if line.strip()]
    assert read(save(scratch / "a.txt", text), piece_bytes=piece_bytes, batch_bytes=batch_bytes) == expected


@given(text=messy, piece_bytes=st.integers(1, 20), batch_bytes=st.integers(1, 20))
def test_an_error_names_the_true_line_within_any_range(scratch, text, piece_bytes, batch_bytes):
    line = len(re.split("\r\n|\r|\n", text))
    with pytest.raises(ThunderTokError, match=rf"a\.txt, line {line}: not valid utf-8.*--encoding"):
        read(
            save(scratch / "a.txt", text.encode() + b"\xc0!\nok\n"),
            piece_bytes=piece_bytes,
            batch_bytes=batch_bytes,
        )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_byte_order_mark_names_the_encoding(tmp_path, encoding):
    path = save(tmp_path / "A.TXT", ("\ufeff" + TEXT.replace("\n", "\r\n\r\n")).encode(encoding))
    assert read(path, piece_bytes=7, batch_bytes=3) == read(path, encoding="cp949") == LINES


def test_marks_of_joined_files_are_dropped(tmp_path):
    assert read(save(tmp_path / "a.txt", "\ufeffa\n\ufeffb\n")) == ["a\n", "b\n"]


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp949", "ok\n서울\n"),
        ("utf-16-le", "plain words\n"),
        ("utf-16-le", "“quoted words\n"),
        ("utf-32-be", "words\n"),
    ],
)
def test_an_unmarked_encoding_needs_the_flag(tmp_path, encoding, text):
    path = save(tmp_path / "a.txt", text.encode(encoding))
    with pytest.raises(ThunderTokError, match="--encoding"):
        read(path)
    assert "".join(read(path, encoding=encoding, batch_bytes=1)) == text


def test_nul_at_the_start_of_utf8_is_text(tmp_path):
    text = "a\0 long line, with a \0 here, a \0 there and a last \0\n"
    assert read(save(tmp_path / "a.txt", text)) == read(tmp_path, whole_files=True) == [text]


def test_a_bad_byte_in_a_code_page_has_its_line(tmp_path):
    with pytest.raises(ThunderTokError, match="line 2: not valid cp949"):
        read(save(tmp_path / "a.txt", b"ok\n\xff\xff\n"), encoding="cp949")


@pytest.mark.parametrize("encoding", ["klingon", "base64", ""])
def test_an_unknown_encoding_is_refused(encoding):
    with pytest.raises(ThunderTokError, match="unknown encoding"):
        read("anything", encoding=encoding)


@pytest.mark.parametrize("suffix", COMPRESS)
def test_every_member_of_a_compressed_file_is_read(tmp_path, suffix):
    data = COMPRESS[suffix](json_lines({"text": line} for line in LINES).encode())
    assert read(save(tmp_path / f"a.jsonl.{suffix}", data * 2)) == LINES * 2


@pytest.mark.parametrize("suffix", COMPRESS)
def test_a_truncated_download_is_an_error(tmp_path, suffix):
    data = COMPRESS[suffix](random.Random(0).randbytes(200_000).hex("\n", 20).encode())
    with pytest.raises(ThunderTokError, match="damaged or cut short"):
        read(save(tmp_path / f"a.txt.{suffix}", data[:-100]))


def test_zstd_with_its_longest_window_is_read(tmp_path):
    """The frame that `zstd --long=31` writes from a pipe: a window of 2 GiB, and here one raw block."""
    header = b"\x28\xb5\x2f\xfd\x00" + bytes([31 - 10 << 3])
    block = (len(TEXT.encode()) << 3 | 1).to_bytes(3, "little") + TEXT.encode()
    assert read(save(tmp_path / "a.txt.zst", header + block)) == LINES


def test_a_line_of_100_megabytes_is_one_document(tmp_path):
    path = save(tmp_path / "a.txt", b"first\n" + b"x" * 10**8 + b"\nlast")
    assert list(map(len, read(path))) == [6, 10**8 + 1, 5]


def test_a_record_over_the_limit_is_refused_or_skipped_in_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(piece, "RECORD_LIMIT", 1 << 20)
    bomb = gzip.compress(b"x" * (1 << 20)) * 64
    path = save(tmp_path / "a.txt.gz", gzip.compress(b"a\n") + bomb + gzip.compress(b"\nb\n\xff\n"))
    with pytest.raises(ThunderTokError, match=r"line 2: .*limit"):
        read(path)
    tracemalloc.start()
    try:
        assert read(path, on_error="skip", tally=(tally := Tally())) == ["a\n", "b\n"]
        assert tracemalloc.get_traced_memory()[1] < 16 << 20
    finally:
        tracemalloc.stop()
    assert tally.skipped == 2 and "line 4" in tally.reasons[1]


def test_batches_have_about_the_size_asked_for(tmp_path):
    (only,) = open_corpus(save(tmp_path / "a.txt", "123456789\n" * 1000)).pieces
    tally = Tally()
    assert [len(batch) for batch in only.read(tally, 1000)] == [100] * 10
    assert tally + tally == Tally(documents=2000, bytes=20_000)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.bin", random.Random(0).randbytes(5000), "binary data"),
        ("a.docx", b"PK\x03\x04", "zip archive"),
        ("a.json", '{\n  "text": "a"\n}', "one JSON object"),
        ("a.parquet", "words and more words", "no Parquet file"),
        ("a.parquet", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.txt", "", "corpus is empty"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_other_formats_are_refused_even_when_skipping(tmp_path, name, content, message):
    with pytest.raises(ThunderTokError, match=message):
        read(save(tmp_path / name, content), on_error="skip")
