import gzip
import socket
import threading
import time
import traceback
from contextlib import suppress
from email.utils import formatdate
from functools import partial

import aiohttp
import pyarrow as pa
import pytest
from fsspec.implementations.http import HTTPFileSystem

from tests.corpus.helpers import noise, parquet, read, texts_of
from tests.corpus.servers import FileServer, Handler, Server
from tests.faulty_s3 import FAULTS
from tests.s3 import proxy, s3  # noqa: F401
from tests.tools import without_pauses
from thundertok import ThunderTokError
from thundertok.corpus import Tally, open_corpus
from thundertok.storage import Folder

LINES = [f"line {number} {hash((number, 1)):x}\n" for number in range(20_000)]
FILES = {
    "a.txt": "".join(LINES).encode(),
    "a.txt.gz": gzip.compress("".join(LINES).encode()),
    "a.parquet": parquet({"text": LINES}, row_group_size=2000),
}


@pytest.fixture
def url(server):
    server.files |= FILES
    return f"http://me:secret@127.0.0.1:{server.server_port}/{{}}?token=secret".format


@pytest.mark.parametrize("has_ranges", [True, False])
@pytest.mark.parametrize("name", FILES)
def test_faults_in_mid_read_lose_and_repeat_nothing(server, url, name, has_ranges):
    server.has_ranges, server.faults = has_ranges, [503]
    pieces = open_corpus(url(name), piece_bytes=100_000).pieces
    assert (len(pieces) > 1) == (has_ranges and name != "a.txt.gz")
    server.faults = ["cut", 500, None, "cut", None, 503]
    batches = [batch for piece in pieces for batch in piece.read(Tally(), 30_000)]
    assert pa.concat_arrays(batches).to_pylist() == LINES
    assert len(server.faults) <= 3


@pytest.mark.parametrize("has_ranges", [True, False])
@pytest.mark.parametrize("name", ["a.txt", "a.txt.gz"])
def test_a_whole_file_is_whole_after_faults(server, url, name, has_ranges):
    server.has_ranges, server.faults = has_ranges, [None, "cut", 503, None, "cut"]
    assert read(url(name), whole_files=True) == ["".join(LINES)]


@pytest.mark.parametrize(
    ("status", "message", "requests"),
    [(403, "permission denied", 1), (404, "not found", 1), (503, "in 4 attempts", 4)],
)
def test_only_transient_errors_are_retried_and_none_shows_a_secret(server, url, status, message, requests):
    server.faults = [status] * 10
    with pytest.raises(ThunderTokError, match=message) as caught:
        open_corpus(url("a.txt"))
    assert len(server.requests) == requests
    assert "secret" not in "".join(traceback.format_exception(caught.value)).replace("a_secret", "")


def test_a_refusal_in_mid_read_keeps_its_message(server, url):
    first = open_corpus(url("a.parquet")).pieces[0]
    server.faults = [403]
    with pytest.raises(ThunderTokError, match=r"^cannot read .*permission denied"):
        list(first.read(Tally()))


def test_records_hold_no_credentials(url):
    corpus = open_corpus(url("a.txt"))
    assert "secret" not in repr([corpus.describe(), corpus.fingerprint(), corpus.pieces])


def test_a_bucket_is_read_by_file_folder_and_glob(s3):
    for name, data in {**FILES, "_SUCCESS": b"", "deep/README.md": b"no"}.items():
        Folder(s3).write(f"corpus/{name}", data)
    Folder(s3).write("corpus-2/b.txt", b"elsewhere")
    assert read(f"{s3}/corpus", piece_bytes=200_000) == read(f"{s3}/corpus/") == LINES * 3
    assert read(f"{s3}/corpus/*.parquet") == read([f"{s3}/corpus/a.tx?", f"{s3}/corpus/a.txt"]) == LINES
    before = open_corpus(f"{s3}/corpus-2").fingerprint()
    Folder(s3).write("corpus-2/b.txt", b"ELSEWHERE")
    assert open_corpus(f"{s3}/corpus-2").fingerprint() != before
    for missing in (f"{s3}/corp", f"{s3}-not/corpus"):
        with pytest.raises(ThunderTokError, match="no such file"):
            open_corpus(missing)


def test_a_stream_is_one_request_and_resumes_at_its_byte(server):
    lines = noise(4000, 2000)
    server.files["a.gz"] = data = gzip.compress("".join(lines).encode(), 1)
    pieces = open_corpus(f"{server.url}/a.gz").pieces
    server.forget()
    assert texts_of(pieces) == lines and server.sent == [len(data)]
    server.forget()
    server.faults = ["cut"]
    assert texts_of(pieces) == lines
    assert len(server.sent) == 2 and server.sent[1] < len(data)


def test_a_piece_in_a_bucket_is_one_request_and_one_more_for_a_long_last_line(s3, proxy):
    lines = noise(200, 40_000)  # A piece's last line ends well past its range.
    Folder(s3).write("a.txt", data := "".join(lines).encode())
    pieces = open_corpus(f"{s3}/a.txt", piece_bytes=3 << 20).pieces
    proxy.requests, proxy.bytes = [], 0
    assert texts_of(pieces) == lines
    assert len(proxy.requests) <= 2 * len(pieces) == 6 and proxy.bytes < 1.03 * len(data)


def test_a_bucket_that_often_fails_gives_every_document(s3, proxy, monkeypatch):
    without_pauses(monkeypatch, attempts=7)
    for name, data in FILES.items():
        Folder(s3).write(f"corpus/{name[2:]}/{name}", data)
    proxy.one_in = 5
    assert read(f"{s3}/corpus/*/a.*", piece_bytes=100_000) == LINES * 3
    assert proxy.faults.keys() == set(FAULTS)


def test_other_drivers_are_read_too():
    for name, data in FILES.items():
        Folder("memory://drivers/deep").write(name, data)
    assert read("memory://drivers", piece_bytes=100_000) == read("memory://drivers/*/a.*") == LINES * 3


def test_a_file_that_is_replaced_after_opening_is_an_error(server, url, s3):
    Folder(s3).write("a.txt", b"old\n")
    corpora = [open_corpus(f"{s3}/a.txt"), open_corpus(url("a.txt"))]
    Folder(s3).write("a.txt", b"new\n")
    server.files["a.txt"] += b"more\n"
    for corpus in corpora:
        with pytest.raises(ThunderTokError, match=r"a\.txt: changed while it was being read"):
            texts_of(corpus.pieces)


@pytest.mark.parametrize(
    ("status", "headers", "least"),
    [(429, {"Retry-After": "90"}, 90), (503, {"Retry-After": "90"}, 90), (429, "date", 80), (429, {}, 1)],
    ids=["seconds", "busy", "date", "untold"],
)
def test_a_rate_limit_is_waited_out_and_the_user_is_told(server, url, pauses, caplog, status, headers, least):
    pieces = open_corpus(url("a.txt")).pieces
    headers = {"Retry-After": formatdate(time.time() + 90, usegmt=True)} if headers == "date" else headers
    server.faults = [(status, headers)] * 10
    assert texts_of(pieces, tally := Tally()) == LINES
    assert len(pauses) == 10 and least <= min(pauses) <= max(pauses) < 100
    assert 10 * least <= tally.waited <= sum(pauses)
    assert "limits the rate of requests: waiting" in caplog.text and "secret" not in caplog.text


def test_a_rate_limit_that_does_not_end_is_an_error(server, url, pauses):
    pieces = open_corpus(url("a.txt")).pieces
    server.faults = [(429, {"Retry-After": "1000"})] * 10
    with pytest.raises(ThunderTokError, match="rate limit lasts more than 60 minutes"):
        texts_of(pieces)
    assert len(pauses) == 3


@pytest.mark.parametrize("gzips", ["ranges", "files"])
@pytest.mark.parametrize("name", FILES)
def test_a_server_may_compress_its_answers(server, url, name, gzips):
    server.gzips = gzips
    assert read(url(name), piece_bytes=100_000) == LINES


class Tunnel(Handler):
    def do_CONNECT(self):
        def pour(source, target):
            with suppress(OSError):
                while data := source.recv(1 << 16):
                    target.sendall(data)

        self.server.requests.append(self.path)
        with socket.create_connection(self.server.target) as target:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            threading.Thread(target=pour, args=[target, self.connection], daemon=True).start()
            pour(self.connection, target)


def test_https_goes_through_the_proxy_that_the_environment_names(monkeypatch, request):
    from werkzeug.serving import generate_adhoc_ssl_context

    secure = FileServer(FILES)
    secure.socket = generate_adhoc_ssl_context().wrap_socket(secure.socket, server_side=True)
    with secure, Server(Tunnel) as tunnel:
        tunnel.target = secure.server_address
        for name in ("no_proxy", "NO_PROXY", "https_proxy"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("HTTPS_PROXY", tunnel.url)
        monkeypatch.setattr(aiohttp, "TCPConnector", partial(aiohttp.TCPConnector, ssl=False))  # Self-signed.
        HTTPFileSystem.clear_instance_cache()
        request.addfinalizer(HTTPFileSystem.clear_instance_cache)
        assert read(f"https://127.0.0.1:{secure.server_port}/a.txt") == LINES
        assert set(tunnel.requests) == {f"127.0.0.1:{secure.server_port}"}
