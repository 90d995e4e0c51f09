import gzip
import io
import threading
import traceback
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.corpus.helpers import read
from tests.s3 import s3  # noqa: F401
from thundertok import ThunderTokError
from thundertok.corpus import Tally, open_corpus
from thundertok.storage import Folder, remote

LINES = [f"line {number} {hash((number, 1)):x}\n" for number in range(20_000)]
pq.write_table(pa.table({"text": LINES}), parquet := io.BytesIO(), row_group_size=2000)
FILES = {
    "a.txt": "".join(LINES).encode(),
    "a.txt.gz": gzip.compress("".join(LINES).encode()),
    "a.parquet": parquet.getvalue(),
}


class Handler(BaseHTTPRequestHandler):
    """Serves FILES. Each request takes the next of the server's `faults`: a status, or "cut"."""

    def do_GET(self):
        self.server.requests += 1
        fault = self.server.faults.pop(0) if self.server.faults else None
        data = FILES.get(self.path[1:].partition("?")[0])
        if data is None or isinstance(fault, int):
            self.send_error(fault or 404)
            return
        if self.server.has_ranges and "Range" in self.headers:
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(data)}")
            data = data[first : last + 1]
        else:
            self.send_response(200)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data[: len(data) // 2] if fault == "cut" else data)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(remote, "BACK_OFF_SECONDS", (0,) * 3)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.has_ranges, server.faults, server.requests = True, [], 0
        server.handle_error = lambda *_: None  # Readers hang up once they have seen enough.
        server.url = f"http://me:secret@127.0.0.1:{server.server_port}/{{}}?token=secret".format
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("has_ranges", [True, False])
@pytest.mark.parametrize("name", FILES)
def test_faults_in_mid_read_lose_and_repeat_nothing(server, name, has_ranges):
    server.has_ranges, server.faults = has_ranges, [503]
    pieces = open_corpus(server.url(name), piece_bytes=100_000).pieces
    assert (len(pieces) > 1) == (has_ranges and name != "a.txt.gz")
    server.faults = ["cut", 500, None, "cut", None, 429]
    batches = [batch for piece in pieces for batch in piece.read(Tally(), 30_000)]
    assert pa.concat_arrays(batches).to_pylist() == LINES
    assert len(server.faults) <= 3


@pytest.mark.parametrize("has_ranges", [True, False])
@pytest.mark.parametrize("name", ["a.txt", "a.txt.gz"])
def test_a_whole_file_is_whole_after_faults(server, name, has_ranges):
    server.has_ranges, server.faults = has_ranges, [None, "cut", 503, None, "cut"]
    assert read(server.url(name), whole_files=True) == ["".join(LINES)]


@pytest.mark.parametrize(
    ("status", "message", "requests"),
    [(403, "permission denied", 1), (404, "not found", 1), (503, "in 4 attempts", 4)],
)
def test_only_transient_errors_are_retried_and_none_shows_a_secret(server, status, message, requests):
    server.faults = [status] * 10
    with pytest.raises(ThunderTokError, match=message) as caught:
        open_corpus(server.url("a.txt"))
    assert server.requests == requests
    assert "secret" not in "".join(traceback.format_exception(caught.value)).replace("a_secret", "")


def test_a_refusal_in_mid_read_keeps_its_message(server):
    first = open_corpus(server.url("a.parquet")).pieces[0]
    server.faults = [403]
    with pytest.raises(ThunderTokError, match=r"^cannot read .*permission denied"):
        list(first.read(Tally()))


def test_records_hold_no_credentials(server):
    corpus = open_corpus(server.url("a.txt"))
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
