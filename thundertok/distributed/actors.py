"""The workers of a run as Ray actors."""

import logging
import os
import re
import signal
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import pyarrow as pa
import ray
from ray import exceptions
from ray._private import ray_constants
from ray._private.utils import read_ray_address
from ray.experimental.internal_kv import _internal_kv_get
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from thundertok.distributed.local import LOOPBACK_ENVIRONMENT, local_cluster
from thundertok.errors import ThunderTokError
from thundertok.kernel.jit import announce, notice_key
from thundertok.storage import redact
from thundertok.training.config import TrainConfig
from thundertok.training.workers.allocator import return_large_blocks_at_once
from thundertok.training.workers.memory import Plan, default_memory, most_workers, plan_memory
from thundertok.training.workers.team import Handle, Method, Team, WorkersLost
from thundertok.training.workers.worker import Shared, Worker
from thundertok.utils.cores import usable_cores
from thundertok.utils.progress import Progress

_LOSSES = (exceptions.RayActorError, exceptions.ObjectLostError, exceptions.OutOfMemoryError)
_LOOPBACK = re.compile(r"(\[::ffff:)?127\.|localhost:")
_START_SECONDS = 900  # Long enough for an autoscaler to bring up machines.
_LOOK_EVERY_SECONDS = 0.5


class _Actor:
    def machine(self) -> tuple[str, int]:
        return ray.get_runtime_context().get_node_id(), default_memory()

    def hire(self, index: int, team_size: int, config: TrainConfig, plan: Plan) -> None:
        return_large_blocks_at_once()
        self._worker = Worker(index, team_size, config, plan, Shared())

    def call(self, method: Method, *arguments: Any) -> Any:
        return method(self._worker, *arguments)


class RayTeam(Team):
    """One actor a worker, spread over the nodes. Handles are object references."""

    def __init__(
        self, config: TrainConfig, workers: int | None, memory: int | None, progress: Progress
    ) -> None:
        self._config, self._progress = config, progress
        self._actors: list[Any] = []
        self._plans: list[Plan] = []
        self.size = workers or _default_size(config, memory)
        try:
            self._actors += [_new_actor(1, "SPREAD") for _ in range(self.size)]
            machines = self._await_start(self._actors)
            on_node, budgets = Counter(node for node, _ in machines), dict(machines)
            self._plans = [
                plan_memory(memory or budgets[node], on_node[node], config, process_each=True)
                for node, _ in machines
            ]
            self._hire(range(self.size))
        except BaseException:
            self.close()
            raise

    def call(self, worker: int, method: Method, *arguments: Any) -> Handle:
        return self._actors[worker].call.remote(method, *arguments)

    def scatter(self, worker: int, method: Method, *arguments: Any) -> Sequence[Handle]:
        return self._actors[worker].call.options(num_returns=self.size + 1).remote(method, *arguments)

    def share(self, value: Any) -> Handle:
        return ray.put(value)

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        try:
            return ray.get(list(handles))
        except exceptions.RayError as error:
            cause: BaseException = error
            while isinstance(cause, exceptions.RayTaskError):
                cause = cause.cause
            if isinstance(cause, _LOSSES):
                raise WorkersLost(type(cause).__name__) from error
            if isinstance(cause, ThunderTokError):
                raise cause from None
            raise

    def replace_lost(self) -> list[int]:
        homes = list(map(_node_of, [actor.machine.remote() for actor in self._actors]))
        lost = [worker for worker, home in enumerate(homes) if home is None]
        cpus = {node["NodeID"]: node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]}
        for worker in lost:
            ray.kill(self._actors[worker])
            homes[worker] = home = min(cpus, key=lambda node: (homes.count(node) + 1) / (cpus[node] or 1e-9))
            # Even the least loaded node may be full. So it claims no core, and keeps its shards on disk.
            self._actors[worker] = _new_actor(0, NodeAffinitySchedulingStrategy(home, soft=True))
            self._plans[worker] = self._plans[worker]._replace(shelf_bytes=0)
        self._hire(lost)
        return lost

    def close(self) -> None:
        for actor in self._actors:
            ray.kill(actor)

    def _hire(self, workers: Sequence[int]) -> None:
        for worker in workers:
            self._actors[worker].hire.remote(worker, self.size, self._config, self._plans[worker])

    def _await_start(self, actors: Sequence[Any]) -> list[tuple[str, int]]:
        replies = [actor.machine.remote() for actor in actors]
        deadline = time.monotonic() + _START_SECONDS
        while waiting := ray.wait(replies, num_returns=len(replies), timeout=30)[1]:
            state = f"{len(waiting)} of {len(actors)} workers are waiting for a free CPU in the cluster"
            if time.monotonic() > deadline:
                raise ThunderTokError(f"{state}. Add nodes, or pass fewer --workers.")
            self._progress.note(state)
        try:
            return self.gather(replies)
        except WorkersLost as loss:
            raise ThunderTokError(
                f"a worker could not start: {str(loss.__cause__).strip().splitlines()[-1]} Every node needs "
                "thundertok and its dependencies: install them, or submit the job with --working-dir."
            ) from loss


def _new_actor(cpus: int, placement: Any) -> Any:
    return ray.remote(_Actor).options(num_cpus=cpus, scheduling_strategy=placement).remote()


def _node_of(ping: Any) -> str | None:
    """None for a dead actor. The ping waits behind the actor's other calls, so it has no time limit."""
    try:
        return ray.get(ping)[0]
    except _LOSSES:
        return None


def _default_size(config: TrainConfig, memory: int | None) -> int:
    """One worker for each CPU of the cluster, as far as each node's memory goes."""
    size = 0
    for node in ray.nodes():
        if node["Alive"]:
            resources = node["Resources"]
            budget = memory or int(0.9 * resources.get("memory", 0))
            size += min(int(resources.get("CPU", 0)), most_workers(budget, config, process_each=True))
    if not size:
        raise ThunderTokError(
            "the Ray cluster has no CPUs yet. Pass --workers N to have its autoscaler add them."
        )
    return size


class RaySession:
    """A connection to a cluster. It ends only what it started."""

    def __init__(self, address: str, workers: int | None, progress: Progress) -> None:
        self._progress = progress
        with ExitStack() as stack, progress.stage("cluster start"):
            if not ray.is_initialized():
                if address == "local":
                    address = stack.enter_context(
                        local_cluster(cpus_per_node=workers or usable_cores())
                    ).address
                _connect(address)
                stack.callback(ray.shutdown)
            stack.enter_context(_repeating_notice_of_compiling())
            self._stack = stack.pop_all()

    def team(self, config: TrainConfig, workers: int | None, memory: int | None) -> RayTeam:
        with self._progress.stage("cluster start", "workers"):
            return RayTeam(config, workers, memory, self._progress)

    @staticmethod
    def stash(texts: pa.Array) -> Callable[[], pa.Array]:
        """Texts from a Python iterable wait in the object store, where workers on any node find them."""
        return partial(ray.get, ray.put(texts))

    def close(self) -> None:
        self._stack.close()


@contextmanager
def _repeating_notice_of_compiling() -> Iterator[None]:
    """Log it here if any worker of this job compiles kernels."""
    key, finished = notice_key(ray.get_runtime_context().get_job_id()), threading.Event()

    def listen() -> None:
        notice, last_look = None, False
        with suppress(exceptions.RayError):  # The run itself reports a cluster that has died.
            while not (notice or last_look):
                last_look = finished.wait(_LOOK_EVERY_SECONDS)
                notice = _internal_kv_get(key)
        if notice:
            announce(notice.decode())

    listener = threading.Thread(target=listen, name="thundertok-notice", daemon=True)
    listener.start()
    try:
        yield
    finally:
        finished.set()
        listener.join(timeout=2)


def _connect(address: str) -> None:
    advice = (
        "Pass --ray the head's HOST:PORT, or local. To use a dashboard's URL, go through `ray job submit`."
    )
    host, _, port = address.rpartition(":")
    try:
        if address != "auto":
            if "://" in address or not port.isdigit():
                raise ConnectionError("that is no HOST:PORT")
            socket.create_connection(
                (host.strip("[]"), int(port)), timeout=10
            ).close()  # Ray would retry for minutes.
        known = address if address != "auto" else os.environ.get("RAY_ADDRESS") or read_ray_address() or ""
        if _LOOPBACK.match(
            known
        ):  # Or Ray would look for it at this machine's outer address, and wait there.
            os.environ.update(LOOPBACK_ENVIRONMENT)
            ray_constants.ENABLE_RAY_CLUSTER = False
        # Calls queued behind a lost worker fail unread. The driver reports the loss once.
        os.environ.setdefault("RAY_IGNORE_UNHANDLED_ERRORS", "1")
        on_stop = signal.getsignal(signal.SIGTERM)
        ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
        if callable(on_stop) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_stop)  # Ray's own prints a stack, as for a crash.
    except (OSError, OverflowError, exceptions.RayError) as error:
        cause = getattr(error, "strerror", None) or str(error).partition(". ")[0].strip()
        raise ThunderTokError(f"cannot reach a Ray cluster at {redact(address)}: {cause}. {advice}") from None
