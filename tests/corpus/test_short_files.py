"""A file that ends early, or that is not of its listed size, gives all of its text or an error."""

import bz2
import gzip
import io
import json
import lzma
import os
import sys
from contextlib import suppress
from dataclasses import replace
from urllib.parse import urlsplit

import fsspec
import pyarrow as pa
import pytest

from tests.corpus.helpers import noise, read, save, texts_of
from tests.corpus.servers import FileServer
from tests.s3 import s3  # noqa: F401
from thundertok import ThunderTokError
from thundertok.corpus import open_corpus
from thundertok.corpus.finding import files
from thundertok.storage import remote, retrying
from thundertok.storage.streams import open_bytes

LINES = noise(40, 30)
TEXT = "".join(LINES).encode()
PACK = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.mark.parametrize("kind", PACK)
def test_a_compressed_file_that_ends_early_or_has_a_bad_later_stream_is_an_error(tmp_path, kind):
    stream, path = PACK[kind](TEXT), tmp_path / f"a.txt.{kind}"
    assert read(save(path, stream * 3)) == LINES * 3
    cut = [(stream * 2)[:size] for size in range(0, 2 * len(stream), 7) if size != len(stream)]
    for data in [*cut, stream + b"?" + stream[1:] + stream, stream + stream[:-1]]:
        with pytest.raises(ThunderTokError, match="damaged or cut short"):
            read(save(path, data), on_error="skip")


def test_xz_may_be_padded_between_its_streams(tmp_path):
    assert read(save(tmp_path / "a.xz", (lzma.compress(TEXT) + bytes(70_000)) * 4)) == LINES * 4


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_an_arrow_stream_that_ends_between_two_batches_is_an_error(tmp_path, pack):
    batch = pa.record_batch({"text": LINES})
    with pa.ipc.new_stream(written := io.BytesIO(), batch.schema) as writer:
        writer.write(batch)
        first = written.getvalue()
        writer.write(batch)
    assert read(save(tmp_path / "a.arrow", pack(written.getvalue()))) == LINES * 2
    with pytest.raises(ThunderTokError, match="no end mark"):
        read(save(tmp_path / "a.arrow", pack(first)))


class Google(FileServer):
    """One bucket, "b". It unpacks an object of `encoded` and ignores its ranges, as Google's storage does."""

    encoded = ()

    def answer(self, request):
        url = urlsplit(request.path)
        name = url.path.partition("/o/")[2]
        if "alt=media" in url.query:
            request.path = f"/{name}"
            return request.reply(200, TEXT) if name in self.encoded else super().answer(request)
        items = {
            each: {"kind": "storage#object", "name": each, "bucket": "b", "size": len(data), "etag": "1"}
            | ({"contentEncoding": "gzip"} if each in self.encoded else {})
            for each, data in self.files.items()
        }
        body = items.get(name) if name else {"kind": "storage#objects", "items": list(items.values())}
        return request.reply(200 if body else 404, json.dumps(body or {}).encode())


@pytest.fixture
def google(monkeypatch, server):
    # Its subclass would ask Google's own servers about the bucket.
    plain = pytest.importorskip("gcsfs.core").GCSFileSystem
    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "gs", plain)
    with Google() as google:
        monkeypatch.setitem(fsspec.config.conf, "gs", {"token": "anon", "endpoint_url": google.url})
        monkeypatch.setitem(fsspec.config.conf, "gcs", fsspec.config.conf["gs"])
        yield google


@pytest.fixture(params=["local", "memory", "http", "s3", "gs"])
def stored(request, tmp_path, server):
    """Stores a file, and gives its location."""

    def store(data):
        if request.param in ("http", "gs"):
            host = server if request.param == "http" else request.getfixturevalue("google")
            host.files["a.txt"] = data
            return f"{host.url if host is server else 'gs://b'}/a.txt"
        top = request.getfixturevalue("s3") if request.param == "s3" else tmp_path
        with fsspec.open(url := f"{'memory:/' * (request.param == 'memory')}{top}/a.txt", "wb") as file:
            file.write(data)
        return url

    return store


@pytest.mark.parametrize("error", [-100, 100])
def test_a_wrong_listed_size_gives_all_of_the_text_or_an_error(stored, error):
    location = stored(TEXT)
    assert read(location) == LINES
    (file,) = files.find_files([location])
    with suppress(ThunderTokError), open_bytes(replace(file, size=file.size + error)) as stream:
        assert stream.read() == TEXT


def test_a_file_that_is_cut_after_it_was_listed_is_an_error(stored):
    pieces = open_corpus(stored(TEXT * 100)).pieces
    stored(TEXT * 60)
    with pytest.raises(ThunderTokError, match=r"a\.txt"):
        texts_of(pieces)


def test_an_object_that_google_unpacks_is_refused(google):
    google.files["a.txt"], google.encoded = gzip.compress(TEXT), ["a.txt"]
    for location in ("gs://b/a.txt", "gs://b"):
        with pytest.raises(ThunderTokError, match="Content-Encoding"):
            read(location)


def test_an_object_with_a_content_encoding_in_s3_is_read_whole(s3):
    fs, path = remote.filesystem(f"{s3}/encoded.txt")
    fs.pipe_file(path, gzip.compress(TEXT), ContentEncoding="gzip")
    assert read(f"{s3}/encoded.txt") == LINES


def test_reading_waits_for_a_busy_server_and_says_so(pauses, caplog):
    with FileServer({"a.txt": TEXT}) as server:
        pieces = open_corpus(f"{server.url}/a.txt").pieces
        server.faults = [503] * 60
        assert texts_of(pieces) == LINES
        assert 120 < sum(pauses) < retrying.OUTAGE_SECONDS and "Still trying" in caplog.text
        server.faults = [503] * 1000
        with pytest.raises(ThunderTokError, match="503"):
            texts_of(pieces)


def test_a_fingerprint_follows_the_content_and_not_the_time(tmp_path):
    before = open_corpus(path := save(tmp_path / "a.txt", "one")).fingerprint()
    os.utime(path, (1, 1))
    assert open_corpus(path).fingerprint() == before
    os.utime(save(path, "two"), (1, 1))
    assert open_corpus(path).fingerprint() != before


def test_a_change_is_noticed_in_a_url_whose_size_was_guessed(server, monkeypatch):
    monkeypatch.setattr(files, "_MOST_PROBES", 2)
    server.files = {f"{number}.txt": b"one" for number in range(300)}
    urls = [f"{server.url}/{name}" for name in server.files]
    before = open_corpus(urls).fingerprint()
    server.files = dict.fromkeys(server.files, b"two")
    assert not before.items() & open_corpus(urls).fingerprint().items()
