"""The Ray cluster that this process is connected to."""

import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import cache, partial
from typing import Any, NamedTuple

import ray
from ray import exceptions

from thundertok.distributed.actor_set import ActorSet
from thundertok.distributed.cluster import (
    LOSSES_A_TASK,
    POLL_SECONDS,
    Actor,
    Cluster,
    Handle,
    Messenger,
    Node,
    WorkersLost,
)
from thundertok.distributed.waiting import Wait
from thundertok.errors import ThunderTokError
from thundertok.utils.progress import Progress

_LOSSES = (
    WorkersLost,
    exceptions.RayActorError,
    exceptions.ObjectLostError,
    exceptions.OutOfMemoryError,
    exceptions.WorkerCrashedError,
    exceptions.NodeDiedError,
    exceptions.LocalRayletDiedError,
)
_ASIDE = "aside"
_FIRST_FETCH_SECONDS = 5.0
_FETCH_PAUSE_SECONDS = 0.5


class _NamedActor(NamedTuple):
    name: str
    handle: Any


class RayCluster(Cluster):
    name, is_remote = "the cluster", True

    def __init__(self, progress: Progress, can_grow: bool = True) -> None:
        self.progress, self.can_grow = progress, can_grow

    def nodes(self) -> list[Node]:
        return [
            Node(id_, int(offer.get("CPU", 0)), int(0.9 * offer.get("memory", 0)))
            for id_, offer in _offers().items()
        ]

    def gpus(self) -> int:
        return sum(int(offer.get("GPU", 0)) for offer in _offers().values())

    def submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Handle:
        task = _apply_and_exit if options.pop("own_process", False) else _apply
        return task.options(max_retries=LOSSES_A_TASK, **options).remote(function, *arguments)

    def actor(self, kind: type, *arguments: Any, **options: Any) -> Actor:
        name = f"thundertok-{uuid.uuid4().hex}"
        return _NamedActor(name, _actor_class(kind).options(name=name, **options).remote(*arguments))

    def call(self, actor: Actor, method: str, *arguments: Any) -> Handle:
        return getattr(actor.handle, method).remote(*arguments)

    def call_aside(self, actor: Actor, method: str, *arguments: Any) -> Handle:
        return _call_aside(actor.handle, method, arguments)

    def messenger(self, actors: Sequence[Actor]) -> Messenger:
        return _Messenger([actor.name for actor in actors])

    def locate(self, actor: Actor) -> Handle:
        return actor.handle.own_node.remote()

    def grow_to(self, count: int, unit: str, way_out: str) -> None:
        if not self.can_grow:
            super().grow_to(count, unit, way_out)
        claim = {"num_cpus": int(unit == "CPU"), "num_gpus": int(unit == "GPU")}
        wait = Wait(self.progress)
        with closing(ActorSet(self, _Placeholder, **claim)) as placeholders:
            placeholders.ask_for(count)
            while (have := self.count(unit)) < count:
                lack = f"nodes: the run needs {count} {unit}(s), and the cluster has {have}"
                wait.go_on(lack, f"add nodes or {way_out}")
                time.sleep(POLL_SECONDS)

    def stop(self, actors: Sequence[Actor]) -> None:
        for actor in actors:
            ray.kill(actor.handle)

    def wait(self, handles: Sequence[Handle], timeout: float | None = None) -> Handle | None:
        return next(iter(ray.wait(list(handles), timeout=timeout, fetch_local=False)[0]), None)

    def finished(self, handles: Sequence[Handle], timeout: float | None = 0) -> list[Handle]:
        if not handles:  # Ray refuses to wait for none.
            return []
        return ray.wait(list(handles), num_returns=len(handles), timeout=timeout, fetch_local=False)[0]

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        return _gather(handles)

    def cancel(self, handles: Sequence[Handle], force: bool = False) -> None:
        for handle in handles:
            ray.cancel(handle, force=force)

    def share(self, value: Any) -> Handle:
        return ray.put(value)

    @staticmethod
    def stash(value: Any) -> Callable[[], Any]:
        return partial(ray.get, ray.put(value))


class _Messenger:
    """It finds actors by name, as the driver would have to keep track of every copy of a handle."""

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._handles: dict[int, Any] = {}

    def __call__(self, method: str, messages: Mapping[int, tuple[Any, ...]]) -> None:
        for number in messages.keys() - self._handles.keys():
            try:
                self._handles[number] = ray.get_actor(self._names[number])
            except ValueError as error:
                raise WorkersLost("ActorDiedError") from error
        _gather([_call_aside(self._handles[number], method, sent) for number, sent in messages.items()])


class _Placeholder:
    pass


@cache
def _actor_class(kind: type) -> Any:
    located = type(kind.__name__, (kind,), {"own_node": lambda _: ray.get_runtime_context().get_node_id()})
    threads: dict[str, Any] = {"concurrency_groups": {_ASIDE: 1}}
    return ray.remote(**threads)(located)


def _call_aside(handle: Any, method: str, arguments: Sequence[Any]) -> Handle:
    return getattr(handle, method).options(concurrency_group=_ASIDE).remote(*arguments)


def _gather(handles: Sequence[Handle]) -> list[Any]:
    try:
        return fetch(list(handles))
    except exceptions.RayError as error:
        cause: BaseException = error
        while isinstance(cause, exceptions.RayTaskError):
            cause = cause.cause
        if isinstance(cause, _LOSSES):
            raise WorkersLost(cause if isinstance(cause, WorkersLost) else type(cause).__name__) from error
        if isinstance(cause, ThunderTokError):
            raise cause from None
        raise


def fetch(handles: list[Handle]) -> list[Any]:
    """`ray.get`, which would wait for ever if a node is lost while it sends a large value.

    The part that has arrived keeps Ray from storing the error in its place, until no process of the node
    waits for the value. So later tries end at multiples of a period on the clock, where all processes pause
    together. That also drops the part of a slow transfer, so the period doubles.
    """
    seconds = period = _FIRST_FETCH_SECONDS
    while True:
        try:
            return ray.get(handles, timeout=seconds)
        except exceptions.GetTimeoutError as error:
            if isinstance(error, exceptions.RayTaskError):  # The work itself raised it.
                raise
        time.sleep(_FETCH_PAUSE_SECONDS)
        period *= 2
        seconds = period - time.time() % period


def _offers() -> dict[str, dict[str, float]]:
    return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}


@ray.remote
def _apply(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


@ray.remote(max_calls=1)  # Ray fixes this for each function, and not for each call.
def _apply_and_exit(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)
