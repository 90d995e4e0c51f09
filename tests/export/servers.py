"""Real inference servers, on loopback."""

import json
import os
import socket
import subprocess
import tempfile
import time
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress

from tests.export.peers import installed

HOST = "127.0.0.1"
MODEL = "tiny"


class Server:
    def __init__(self, port):
        self.address = f"http://{HOST}:{port}"
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def answers(self, path):
        try:
            with self._opener.open(self.address + path, timeout=10):
                return True
        except OSError:
            return False

    def get(self, path):
        with self._opener.open(self.address + path, timeout=60) as response:
            return json.load(response)

    def open(self, path, **body):
        data = json.dumps({"model": MODEL, **body}).encode()
        request = urllib.request.Request(self.address + path, data, {"Content-Type": "application/json"})
        try:
            return self._opener.open(request, timeout=300)
        except urllib.error.HTTPError as error:
            error.add_note(error.read().decode(errors="replace"))
            raise

    def post(self, path, **body):
        with self.open(path, **body) as response:
            return json.load(response)


class LlamaCpp(Server):
    def encode(self, text, parse_special=False):
        """In our numbering."""
        ids = self.post("/tokenize", content=text, add_special=True, parse_special=parse_special)["tokens"]
        return swapped(ids)


def swapped(ids):
    return [{0: 256, 256: 0}.get(id_, id_) for id_ in ids]


def free_port():
    with socket.create_server((HOST, 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def running(server, command, health="/health", environment=None, patience=120):
    """Gives `server` once `command` answers for it."""
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, env=environment)
        try:
            deadline = time.monotonic() + patience
            while not server.answers(health):
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RuntimeError(f"{command[0]} did not start:\n{log.read()[-5000:]}")
                time.sleep(0.02)
            yield server
        finally:
            process.terminate()  # Unlike a kill, this lets it end its own children.
            with suppress(subprocess.TimeoutExpired):  # llama-server now and then misses the signal.
                process.wait(10)
            process.kill()


def llama_cpp(file):
    port = free_port()
    command = [installed("llama.cpp/bin/llama-server"), "--model", file, "--host", HOST, "--port", port]
    command += ["--ctx-size", 512, "--parallel", 1, "--threads", 1, "--threads-http", 2, "--fit", "off"]
    # By default keys and values are rounded to 16 bits, which would hide a small fault in the weights.
    command += ["--cache-type-k", "f32", "--cache-type-v", "f32", "--flash-attn", "off"]
    return running(LlamaCpp(port), [*command, "--no-warmup", "--offline"])


@contextmanager
def ollama(modelfile):
    program, server = installed("ollama/bin/ollama"), Server(free_port())
    with tempfile.TemporaryDirectory() as home:
        settings = {"OLLAMA_HOST": server.address, "OLLAMA_MODELS": home, "OLLAMA_NO_CLOUD": "1"}
        environment = os.environ | settings | {"HOME": home}
        with running(server, [program, "serve"], "/api/version", environment):
            subprocess.run([program, "create", MODEL, "-f", modelfile], env=environment, check=True)
            yield server
