"""What it costs to open and read a corpus on a server: seconds, bytes and requests.

The server runs on loopback in a process of its own. It speaks HTTP, and as much of S3 as a reader needs.
"""

import asyncio
import gzip
import json
import logging
import multiprocessing
import os
import socket
import tempfile
import time
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from aiohttp import web
from common import Bench, print_table, texts_of

from thundertok.corpus import Piece, Tally, open_corpus
from thundertok.training.workers.reading import deal

SMALL_FILES = [f"small/{number // 1000:03}/{number:06}.txt" for number in range(100_000)]
SMALL_TEXT = b"The quick brown fox jumps over the lazy dog.\n" * 40
DELAY_SECONDS = 0.05  # Of each request that concerns the small files.
PAGE = 1000


def serve(listener: socket.socket, folder: Path, counts: Any) -> None:
    """The bucket "bench": the files in `folder`, and SMALL_FILES. `counts` has requests and bytes."""
    keys = sorted([*SMALL_FILES, *(str(f.relative_to(folder)) for f in folder.rglob("*") if f.is_file())])

    def size_of(key: str) -> int:
        return len(SMALL_TEXT) if key.startswith("small/") else (folder / key).stat().st_size

    def listing(query: Any) -> web.Response:
        prefix, count = query["prefix"], int(query.get("max-keys", PAGE))
        start = bisect_right(keys, query.get("continuation-token", prefix))
        found = [key for key in keys[start : start + count + 1] if key.startswith(prefix)]
        page = found[:count]
        body = "".join(
            f"<Contents><Key>{key}</Key><Size>{size_of(key)}</Size><ETag>1</ETag></Contents>" for key in page
        )
        if len(found) > count:
            body += (
                f"<IsTruncated>true</IsTruncated><NextContinuationToken>{page[-1]}</NextContinuationToken>"
            )
        return web.Response(text=f"<ListBucketResult>{body}</ListBucketResult>", content_type="text/xml")

    def content(request: Any, key: str) -> web.Response:
        if keys[bisect_right(keys, key) - 1] != key:
            return web.Response(status=404)
        size = size_of(key)
        if request.method == "HEAD":
            return web.Response(headers={"Content-Length": str(size), "ETag": "1"})
        start, stop, _ = request.http_range.indices(size)
        if key.startswith("small/"):
            body = SMALL_TEXT[start:stop]
        else:
            with (folder / key).open("rb") as file:
                body = os.pread(file.fileno(), stop - start, start)
        if "Range" not in request.headers:
            return web.Response(body=body)
        headers = {"Content-Range": f"bytes {start}-{stop - 1}/{size}", "ETag": "1"}
        return web.Response(status=206, body=body, headers=headers)

    async def answer(request: Any) -> web.Response:
        if "small" in request.raw_path:
            await asyncio.sleep(DELAY_SECONDS)
        key = request.path.removeprefix("/bench").lstrip("/")
        response = content(request, key) if key else listing(request.query)
        counts[0] += 1
        counts[1] += len(response.body or b"")
        return response

    async def run() -> None:
        loop = asyncio.get_running_loop()
        server = await loop.create_server(web.Server(answer, access_log=None), sock=listener, backlog=1024)
        await server.serve_forever()

    asyncio.run(run())


def read_share(pieces: list[Piece]) -> int:
    return sum(len(texts) for piece in pieces for texts in piece.read(Tally()))


class Store:
    def __init__(self, url: str, counts: Any) -> None:
        self.url, self._counts = url, counts

    def read(self, key: str, percent: float | None = None) -> tuple[Tally, int, int]:
        """What was read through S3, and the requests and bytes that opening and reading took."""
        self._counts[:], tally = [0, 0], Tally()
        for _ in open_corpus(f"s3://bench/{key}", percent=percent).documents(tally=tally):
            pass
        return tally, self._counts[0], self._counts[1]

    def read_in_processes(self, key: str, workers: int) -> tuple[int, int]:
        """The requests and bytes, where each worker is a process with the share that `train` deals it."""
        self._counts[:] = [0, 0]
        shares = deal(open_corpus(f"s3://bench/{key}").pieces, workers)
        with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=1) as pool:
            pool.map(read_share, shares, 1)
        return self._counts[0], self._counts[1]

    def open(self, location: str) -> list[str]:
        self._counts[0], started = 0, time.perf_counter()
        corpus = open_corpus(location)
        seconds = time.perf_counter() - started
        assert corpus.describe()["file_count"] == len(SMALL_FILES)
        return [f"{seconds:.1f}", f"{self._counts[0]:,}", f"{len(corpus.pieces):,}"]


@contextmanager
def serving(folder: Path) -> Iterator[Store]:
    context = multiprocessing.get_context("spawn")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url, counts = f"http://127.0.0.1:{listener.getsockname()[1]}", context.Array("q", 2, lock=False)
        os.environ.update(
            AWS_ENDPOINT_URL=url,
            AWS_ACCESS_KEY_ID="bench",
            AWS_SECRET_ACCESS_KEY="bench",
            AWS_DEFAULT_REGION="us-east-1",
            AWS_EC2_METADATA_DISABLED="true",
        )
        server = context.Process(target=serve, args=(listener, folder, counts), daemon=True)
        server.start()
        try:
            yield Store(f"{url}/bench", counts)
        finally:
            server.terminate()
            server.join()


def write_corpora(folder: Path, texts: list[str]) -> None:
    (folder / "all.paths.gz").write_bytes(gzip.compress("\n".join(SMALL_FILES).encode()))
    texts = list(islice(cycle(texts), max(len(texts), 40_000)))
    table = pa.table({"text": texts, "id": range(len(texts)), "start": [text[:1000] for text in texts]})
    pq.write_table(table, folder / "one.parquet", row_group_size=len(texts))
    pq.write_table(table, folder / "thousand.parquet", row_group_size=-(-len(texts) // 1000))
    pq.write_table(table.select(["text", "id"]), folder / "lean.parquet", row_group_size=1000)
    lines = [json.dumps({"text": text}).encode() + b"\n" for text in texts]
    (folder / "one.jsonl").write_bytes(b"".join(lines))
    (folder / "shards").mkdir()
    shards = [gzip.compress(b"".join(lines[number::400]), 1) for number in range(400)]
    for number, shard in enumerate(shards):
        (folder / f"shards/{number:03}.jsonl.gz").write_bytes(shard)
    (folder / "one.jsonl.gz").write_bytes(b"".join(shards))


def stored_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in path.iterdir()) if path.is_dir() else path.stat().st_size


def column_bytes(path: Path) -> int:
    footer = pq.read_metadata(path)
    return sum(footer.row_group(at).column(0).total_compressed_size for at in range(footer.num_row_groups))


CORPORA = {
    "one.parquet": "Parquet, one row group",
    "thousand.parquet": "Parquet, 1,000 row groups",
    "lean.parquet": "Parquet, small other columns",
    "one.jsonl": "JSON Lines",
    "one.jsonl.gz": "JSON Lines, gzip",
    "shards": "400 files of JSON Lines, gzip",
}


def opening(store: Store, folder: Path) -> None:
    locations = {"A folder in S3": "s3://bench/small", "A list of HTTP URLs": f"{store.url}/all.paths.gz"}
    print_table(
        f"Opening {len(SMALL_FILES):,} small files, at {DELAY_SECONDS * 1000:.0f} ms a request",
        ["Corpus", "Time, s", "Requests", "Pieces"],
        [[name, *store.open(location)] for name, location in locations.items()],
    )


def reading(store: Store, folder: Path) -> None:
    rows = []
    for key, name in CORPORA.items():
        needed = column_bytes(folder / key) if key.endswith(".parquet") else stored_bytes(folder / key)
        costs = {name: store.read(key)[1:]}
        if key == "thousand.parquet":
            costs |= {
                f"The same, on {count} workers": store.read_in_processes(key, count) for count in (2, 8)
            }
        for label, (requests, fetched) in costs.items():
            rows.append([label, f"{needed / 1e6:.0f}", f"{fetched / needed:.2f}", requests])
    header = ["Corpus", "File or text column, MB", "Fetched, times that", "Requests"]
    print_table("Opening and reading a corpus in S3", header, rows)


def sampling(store: Store, folder: Path) -> None:
    rows = []
    for key in ("thousand.parquet", "one.jsonl", "shards"):
        whole, (sample, _, fetched) = store.read(key)[0], store.read(key, percent=1)
        rows.append(
            [CORPORA[key], f"{sample.bytes / whole.bytes:.2%}", f"{fetched / stored_bytes(folder / key):.2%}"]
        )
    print_table("--sample-percent 1", ["Corpus", "Text in the sample", "Stored bytes fetched"], rows)


if __name__ == "__main__":
    parts = {"opening": opening, "reading": reading, "sampling": sampling}
    bench = Bench(__doc__, tuple(parts))
    logging.basicConfig(format="%(message)s")
    logging.getLogger("thundertok").setLevel(logging.INFO)
    with tempfile.TemporaryDirectory(dir=bench.work) as scratch:
        write_corpora(Path(scratch), texts_of(*bench.training_files("en")))
        with serving(Path(scratch)) as store:
            for part in bench.parts:
                parts[part](store, Path(scratch))
