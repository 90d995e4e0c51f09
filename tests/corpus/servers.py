"""Servers on loopback: one of plain files, and a stand-in for the Hugging Face Hub."""

import gzip
import hashlib
import json
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler
from urllib.parse import parse_qs, quote, unquote, urlsplit

from tests.loopback import LoopbackServer


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        self.server.requests.append(self.path)
        self.server.answer(self)

    do_POST = do_GET

    def reply(self, status, body=b"", headers=(), is_cut=False):
        self.send_response(status)
        for name, value in {**dict(headers), "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.server.sent.append(len(body))
        self.close_connection |= is_cut
        self.wfile.write(body[: len(body) // 2] if is_cut else body)

    def log_message(self, *arguments):
        pass


class Server(LoopbackServer):
    """`requests` has the path of each request, and `sent` the size of each answer, read or not."""

    def __init__(self, handler=Handler):
        super().__init__(handler)
        self.requests, self.sent = [], []

    def forget(self):
        self.requests.clear()
        self.sent.clear()


class FileServer(Server):
    """Serves `files`. Each request takes the next of `faults`: a status, one with headers, or "cut".

    `gzips` is "ranges" to compress each answer but the shortest, or "files" to serve ranges of gzip.
    """

    def __init__(self, files=()):
        super().__init__()
        self.files, self.faults, self.has_ranges, self.gzips = dict(files), [], True, None
        self.authorizations = set()

    def answer(self, request):
        self.authorizations.add(request.headers["Authorization"])
        fault = self.faults.pop(0) if self.faults else None
        data = self.files.get(unquote(urlsplit(request.path).path[1:]))
        if data is None or fault not in (None, "cut"):
            status, headers = fault if isinstance(fault, tuple) else (fault or 404, {})
            return request.reply(status, headers=headers)
        status, headers = 200, {}
        if self.gzips == "files":
            data, headers["Content-Encoding"] = gzip.compress(data, 1, mtime=0), "gzip"
        if self.has_ranges and "Range" in request.headers:
            first, last = map(int, request.headers["Range"].removeprefix("bytes=").split("-"))
            if first >= len(data):
                return request.reply(416)
            status, headers["Content-Range"] = 206, f"bytes {first}-{min(last, len(data) - 1)}/{len(data)}"
            data = data[first : last + 1]
        if self.gzips == "ranges" and len(data) > 20:
            data, headers["Content-Encoding"] = gzip.compress(data, 1), "gzip"
        return request.reply(status, data, headers, fault == "cut")


class Hub(Server):
    """The data set "owner/name", whose files are on `cdn`. Time passes only when `now` is set.

    The limits and headers are those of a free account at https://huggingface.co/docs/hub/rate-limits.
    """

    LIMITS, WINDOW, PAGE = {"api": 1000, "resolvers": 5000}, 300, 100
    TOKEN = "hf_test"

    def __init__(self, cdn):
        super().__init__()
        self.cdn, self.now, self.used, self._lock = cdn, 0, Counter(), threading.Lock()

    def answer(self, request):
        url, sent = urlsplit(request.path), request.rfile.read(int(request.headers["Content-Length"] or 0))
        path, query = unquote(url.path), parse_qs(url.query)
        bucket = "resolvers" if "/resolve/" in path else "api"
        window, passed = divmod(int(self.now), self.WINDOW)
        with self._lock:
            self.used[bucket, window] += 1
            left = self.LIMITS[bucket] - self.used[bucket, window]
        headers = {
            "RateLimit": f'"{bucket}";r={max(left, 0)};t={self.WINDOW - passed}',
            "RateLimit-Policy": f'"fixed window";"{bucket}";q={self.LIMITS[bucket]};w={self.WINDOW}',
        }
        if left < 0:
            return request.reply(429, headers=headers)
        if request.headers["Authorization"] != f"Bearer {self.TOKEN}" or "/datasets/owner/name" not in path:
            return request.reply(401, headers=headers | {"X-Error-Code": "RepoNotFound"})
        if bucket == "resolvers":
            name = path.partition("/resolve/main/")[2]
            return request.reply(302, headers=headers | {"Location": f"{self.cdn.url}/{quote(name)}"})
        if "/paths-info/" in path:
            (wanted,) = parse_qs(sent.decode())["paths"]
            entries = [entry for entry in self._tree("", True) if entry["path"] == wanted]
            return request.reply(200, json.dumps(entries).encode(), headers)
        if "/tree/" not in path:
            return request.reply(200, b'{"id": "owner/name"}', headers)
        entries = self._tree(
            path.partition("/tree/main")[2].strip("/"), query["recursive"][0].lower() == "true"
        )
        if not entries:
            return request.reply(404, headers=headers | {"X-Error-Code": "EntryNotFound"})
        start = int(query.get("cursor", [0])[0])
        if start + self.PAGE < len(entries):
            following = f"{url.path}?recursive={query['recursive'][0]}&cursor={start + self.PAGE}"
            headers["Link"] = f'<{self.url}{following}>; rel="next"'
        return request.reply(200, json.dumps(entries[start : start + self.PAGE]).encode(), headers)

    def _tree(self, folder, is_recursive):
        prefix, entries = f"{folder}/".lstrip("/"), {}
        for name, data in sorted(self.cdn.files.items()):
            parts = name.removeprefix(prefix).split("/") if name.startswith(prefix) else []
            for depth in range(1, len(parts) + 1)[: None if is_recursive else 1]:
                path, kind = prefix + "/".join(parts[:depth]), "file" if depth == len(parts) else "directory"
                entries[path] = {
                    "type": kind,
                    "path": path,
                    "size": len(data),
                    "oid": hashlib.sha1(data).hexdigest(),
                }
        return list(entries.values())
