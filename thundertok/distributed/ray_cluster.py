"""The Ray cluster that this process is connected to."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import ray
from ray import exceptions
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from thundertok.distributed.cluster import Actor, Cluster, Handle, Node, WorkersLost, last_line
from thundertok.errors import ThunderTokError
from thundertok.utils.progress import Progress

_LOSSES = (exceptions.RayActorError, exceptions.ObjectLostError, exceptions.OutOfMemoryError)
_START_SECONDS = 900  # Long enough for an autoscaler to bring up machines.


class RayCluster(Cluster):
    name, is_remote = "the cluster", True

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def nodes(self) -> list[Node]:
        return [
            Node(id_, int(offer.get("CPU", 0)), int(0.9 * offer.get("memory", 0)))
            for id_, offer in _offers().items()
        ]

    def gpus(self) -> int:
        return sum(int(offer.get("GPU", 0)) for offer in _offers().values())

    def submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Handle:
        task = _apply_and_exit if options.pop("own_process", False) else _apply
        return task.options(**options).remote(function, *arguments)

    def actor(self, kind: type, *arguments: Any, **options: Any) -> Actor:
        if node := options.pop("node", None):
            options["scheduling_strategy"] = NodeAffinitySchedulingStrategy(node, soft=True)
        return ray.remote(kind).options(**options).remote(*arguments)

    def call(self, actor: Actor, method: str, *arguments: Any, parts: int = 0) -> Handle:
        remote = getattr(actor, method)
        return (remote.options(num_returns=parts) if parts else remote).remote(*arguments)

    def locate(self, actors: Sequence[Actor], are_new: bool = False) -> list[str | None]:
        """The question waits behind an actor's other calls, so only for new ones has it a time limit."""
        replies = [actor.__ray_call__.remote(_own_node) for actor in actors]
        if are_new:
            with self._progress.stage("cluster start", "workers"):
                return self._await_start(replies)
        return list(map(_unless_lost, replies))

    def _await_start(self, replies: list[Handle]) -> list[str | None]:
        deadline = time.monotonic() + _START_SECONDS
        while waiting := ray.wait(replies, num_returns=len(replies), timeout=30)[1]:
            state = f"{len(waiting)} of {len(replies)} workers are waiting for a free CPU in the cluster"
            if time.monotonic() > deadline:
                raise ThunderTokError(f"{state}. Add nodes, or pass fewer --workers.")
            self._progress.note(state)
        try:
            return self.gather(replies)
        except WorkersLost as loss:
            raise ThunderTokError(
                f"a worker could not start: {last_line(loss.__cause__)}. Every node needs thundertok and its "
                "dependencies: install them, or submit the job with --working-dir."
            ) from loss

    def stop(self, actors: Sequence[Actor]) -> None:
        for actor in actors:
            ray.kill(actor)

    def wait(self, handles: Sequence[Handle], timeout: float | None = None) -> Handle | None:
        return next(iter(ray.wait(list(handles), timeout=timeout)[0]), None)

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

    def cancel(self, handles: Sequence[Handle], force: bool = False) -> None:
        for handle in handles:
            ray.cancel(handle, force=force)

    def share(self, value: Any) -> Handle:
        return ray.put(value)

    @staticmethod
    def stash(value: Any) -> Callable[[], Any]:
        return partial(ray.get, ray.put(value))


def _offers() -> dict[str, dict[str, float]]:
    return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}


@ray.remote
def _apply(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


@ray.remote(max_calls=1)  # Ray fixes this for each function, and not for each call.
def _apply_and_exit(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _own_node(_: Any) -> str:
    return ray.get_runtime_context().get_node_id()


def _unless_lost(reply: Handle) -> Any:
    try:
        return ray.get(reply)
    except _LOSSES:
        return None
