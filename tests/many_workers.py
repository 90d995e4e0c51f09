"""A few Ray processes that play hundreds of workers, and a meter of what the driver receives."""

import asyncio
import os
import socket
import struct
import threading
import uuid
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial
from itertools import count
from pathlib import Path
from unittest import mock

import ray

from thundertok import api
from thundertok.distributed.exchange import Peers
from thundertok.distributed.ray_cluster import RayCluster
from thundertok.utils.progress import Progress

_BYTES_RECEIVED = struct.Struct("128xQ")  # In Linux's `struct tcp_info`.
_core = threading.Lock()


def _without_the_core(function):
    def wait(*arguments):
        _core.release()
        try:
            return function(*arguments)
        finally:
            _core.acquire()

    return wait


class _Player:
    """Each of its workers has a thread. Only one computes at a time, or they would not fit in memory."""

    def __init__(self):
        self._actors = {}
        Peers._receive, Peers._send = map(_without_the_core, (Peers._receive, Peers._send))

    async def make(self, number, kind):
        self._actors[number] = kind(), ThreadPoolExecutor(1)

    async def call(self, number, method, *arguments):
        def run():
            with _core:
                return getattr(actor, method)(*arguments)

        actor, thread = self._actors[number]
        return await asyncio.wrap_future(thread.submit(run))

    async def call_aside(self, number, method, *arguments):
        return getattr(self._actors[number][0], method)(*arguments)

    async def call_each(self, method, messages):
        for number, arguments in messages:
            await self.call_aside(number, method, *arguments)

    async def locate(self):
        return ray.get_runtime_context().get_node_id()


@cache
def _player(name):
    return ray.get_actor(name)


class PlayedCluster(RayCluster):
    """The driver calls each worker through Ray. A worker's messages to one process travel together."""

    def __init__(self, processes):
        super().__init__(Progress(), can_grow=False)
        self._names, self._numbers = [uuid.uuid4().hex for _ in range(processes)], count()
        kind = ray.remote(num_cpus=0, max_concurrency=100_000)(_Player)
        self._players = {name: kind.options(name=name).remote() for name in self._names}
        ray.get([player.locate.remote() for player in self._players.values()])

    def actor(self, kind, **_):
        number = next(self._numbers)
        name = self._names[number % len(self._names)]
        ray.get(self._players[name].make.remote(number, kind))
        return name, number

    def call(self, actor, method, *arguments):
        return self._players[actor[0]].call.remote(actor[1], method, *arguments)

    def call_aside(self, actor, method, *arguments):
        return self._players[actor[0]].call_aside.remote(actor[1], method, *arguments)

    def locate(self, actor):
        return self._players[actor[0]].locate.remote()

    def messenger(self, actors):
        def send(method, messages):
            by_player = defaultdict(list)
            for rank, arguments in messages.items():
                by_player[actors[rank][0]].append((actors[rank][1], arguments))
            ray.get([_player(name).call_each.remote(method, sent) for name, sent in by_player.items()])

        return send

    def stop(self, actors):
        """They end with their processes."""

    def close(self):
        for player in self._players.values():
            ray.kill(player)


@contextmanager
def played_by(processes, piece_bytes):
    """Within the block, training runs on a `PlayedCluster`. Small pieces give every worker some to read."""
    cluster, open_corpus = PlayedCluster(processes), partial(api.open_corpus, piece_bytes=piece_bytes)

    @contextmanager
    def open_cluster(address, cpus, progress):
        cluster.progress = progress
        yield cluster

    try:
        with mock.patch.multiple(api, open_cluster=open_cluster, open_corpus=open_corpus):
            yield
    finally:
        cluster.close()


class Traffic:
    """The bytes that reach this process: on its TCP sockets, and as results in Ray's shared memory."""

    def __init__(self):
        self._sockets, self._in_shared_memory = {}, 0

    def received(self):
        for path in filter(Path.is_socket, Path("/proc/self/fd").iterdir()):
            with suppress(OSError, struct.error), socket.socket(fileno=os.dup(int(path.name))) as copy:
                info = copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES_RECEIVED.size)
                [self._sockets[os.fstat(copy.fileno()).st_ino]] = _BYTES_RECEIVED.unpack(info)
        return sum(self._sockets.values()) + self._in_shared_memory

    @contextmanager
    def counting(self):
        worker = ray._private.worker.global_worker
        deserialize = worker.deserialize_objects

        def count_large(objects, *arguments, **keywords):
            sizes = [len(each[0]) for each in objects if each[0] is not None]
            self._in_shared_memory += sum(size for size in sizes if size >= 100 << 10)
            return deserialize(objects, *arguments, **keywords)

        with mock.patch.object(worker, "deserialize_objects", count_large):
            yield self
