"""The twin of a Ray cluster on the threads of this process. Our kernels release the GIL."""

from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any, NamedTuple

from thundertok.distributed.cluster import Actor, Cluster, Handle, Node
from thundertok.utils.resources import default_memory, usable_cores


class _Part(NamedTuple):
    future: futures.Future[Any]
    number: int


def _value(handle: Handle) -> Any:
    if isinstance(handle, _Part):
        return handle.future.result()[handle.number]
    return handle.result() if isinstance(handle, futures.Future) else handle


class ThreadCluster(Cluster):
    name, is_remote = "this machine", False

    def __init__(self, cpus: int | None = None) -> None:
        self._cpus = cpus or usable_cores()
        self._pool = futures.ThreadPoolExecutor(self._cpus)  # Its threads start with the first task.

    def nodes(self) -> list[Node]:
        return [Node(self.name, self._cpus, default_memory())]

    def gpus(self) -> int:
        import torch

        return torch.cuda.device_count()

    def submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Handle:
        return self._pool.submit(lambda: function(*map(_value, arguments)))

    def actor(self, kind: type, *arguments: Any, **options: Any) -> Actor:
        return kind(*arguments), futures.ThreadPoolExecutor(1, "thundertok")

    def call(self, actor: Actor, method: str, *arguments: Any, parts: int = 0) -> Handle:
        future = actor[1].submit(lambda: getattr(actor[0], method)(*map(_value, arguments)))
        return [_Part(future, number) for number in range(parts)] if parts else future

    def locate(self, actors: Sequence[Actor], are_new: bool = False) -> list[str | None]:
        return [self.name] * len(actors)

    def stop(self, actors: Sequence[Actor]) -> None:
        """No process ends with an actor here, so its `close` has to give back what it holds."""
        for wait in (False, True):  # All queues are emptied before any thread is waited for.
            for _, thread in actors:
                thread.shutdown(wait, cancel_futures=True)
        for value, _ in actors:
            value.close()

    def wait(self, handles: Sequence[Handle], timeout: float | None = None) -> Handle | None:
        ready = futures.wait(handles, timeout, futures.FIRST_COMPLETED).done
        return next(filter(ready.__contains__, handles), None)

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        return list(map(_value, handles))

    def cancel(self, handles: Sequence[Handle], force: bool = False) -> None:
        futures.wait([handle for handle in handles if not handle.cancel()])

    def share(self, value: Any) -> Handle:
        return value
