"""A proxy on loopback that stands before an S3 server, fails some requests, and counts all of them.

with FaultyS3(endpoint(), one_in=20) as proxy:
    os.environ["AWS_ENDPOINT_URL"] = proxy.url
"""

import random
import threading
from collections import Counter
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler
from urllib.parse import unquote

from tests.loopback import LoopbackServer

FAULTS = (500, 503, "dropped", "short")
_CODES = {403: "AccessDenied", 500: "InternalError", 503: "SlowDown"}
_OF_ONE_HOP = {"connection", "content-length", "expect", "transfer-encoding"}


class FaultyS3(LoopbackServer):
    """One request of every `one_in` fails, in each of the ways of FAULTS in turn. With 0, none does.

    `requests` lists each as "GET /bucket/key", `faults` counts the failures by kind, and `bytes` is the size
    of the bodies sent back. A request that contains a key of `refused` always gets that key's status.
    """

    def __init__(self, upstream, one_in=0, seed=0):
        super().__init__(_Handler)
        self.upstream = upstream.removeprefix("http://")
        self.one_in, self.refused = one_in, {}
        self.requests, self.faults, self.bytes = [], Counter(), 0
        self.lock, self._random, self._turns = threading.Lock(), random.Random(seed), []

    def fault_of(self, request):
        with self.lock:
            self.requests.append(request)
            for part, status in self.refused.items():
                if part in request:
                    return status
            if not self.one_in:
                return None
            self._turns = self._turns or self._random.sample(range(self.one_in), self.one_in)
            if self._turns.pop():
                return None
            fault = FAULTS[self.faults.total() % len(FAULTS)]
            self.faults[fault] += 1
            return fault


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.fault_of(f"{self.command} {unquote(self.path)}")
        if fault in _CODES:
            body = f"<Error><Code>{_CODES[fault]}</Code><Message>On purpose</Message></Error>".encode()
            self.answer(fault, [("Content-Type", "application/xml")], len(body), body)
            return
        # A request whose answer is then lost has still had its effect, which is the harder case.
        with closing(HTTPConnection(self.server.upstream)) as upstream:
            headers = {name: value for name, value in self.headers.items() if name.lower() not in _OF_ONE_HOP}
            upstream.request(self.command, self.path, sent, headers)
            response = upstream.getresponse()
            body = response.read()
        self.close_connection |= fault is not None
        if fault == "dropped" or (fault == "short" and not body):
            return
        length = response.getheader("Content-Length", 0) if self.command == "HEAD" else len(body)
        self.answer(response.status, response.getheaders(), length, body[: len(body) // 2] if fault else body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def answer(self, status, headers, length, body):
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in _OF_ONE_HOP:
                self.send_header(name, value)
        self.send_header("Content-Length", str(length))
        self.end_headers()
        if self.command != "HEAD":
            with self.server.lock:
                self.server.bytes += len(body)
            self.wfile.write(body)
