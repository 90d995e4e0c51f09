"""The twin of a Ray cluster on the threads of this process. Our kernels release the GIL."""

from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from typing import Any

from thundertok.distributed.cluster import Actor, Cluster, Handle, Messenger, Node
from thundertok.utils.progress import Progress
from thundertok.utils.resources import default_memory, usable_cores


def _done(value: Any) -> Handle:
    future: futures.Future[Any] = futures.Future()
    future.set_result(value)
    return future


class ThreadCluster(Cluster):
    name, is_remote = "this machine", False

    def __init__(self, cpus: int | None = None, progress: Progress | None = None) -> None:
        self._cpus, self.progress = cpus or usable_cores(), progress or Progress()
        self._pool = futures.ThreadPoolExecutor(self._cpus)  # Its threads start with the first task.

    def nodes(self) -> list[Node]:
        return [Node(self.name, self._cpus, default_memory())]

    def gpus(self) -> int:
        import torch

        return torch.cuda.device_count()

    def submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Handle:
        return self._pool.submit(function, *arguments)

    def actor(self, kind: type, *arguments: Any, **options: Any) -> Actor:
        return kind(*arguments), futures.ThreadPoolExecutor(1, "thundertok")

    def call(self, actor: Actor, method: str, *arguments: Any) -> Handle:
        return actor[1].submit(getattr(actor[0], method), *arguments)

    def call_aside(self, actor: Actor, method: str, *arguments: Any) -> Handle:
        return _done(getattr(actor[0], method)(*arguments))

    def messenger(self, actors: Sequence[Actor]) -> Messenger:
        def send(method: str, messages: Mapping[int, tuple[Any, ...]]) -> None:
            for number, arguments in messages.items():
                self.call_aside(actors[number], method, *arguments)

        return send

    def locate(self, actor: Actor) -> Handle:
        return actor[1].submit(lambda: self.name)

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

    def finished(self, handles: Sequence[Handle], timeout: float | None = 0) -> list[Handle]:
        ready = futures.wait(handles, timeout).done
        return list(filter(ready.__contains__, handles))

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        return [handle.result() for handle in handles]

    def cancel(self, handles: Sequence[Handle], force: bool = False) -> None:
        futures.wait([handle for handle in handles if not handle.cancel()])

    def share(self, value: Any) -> Handle:
        return value
