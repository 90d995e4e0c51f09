"""The workers of a run, and the two ways in which the driver talks to them.

A call returns a *handle* at once. A handle may be passed to another call, where it arrives as its
value; that is how data moves between workers without passing through the driver. Each worker runs its
calls in order.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from thundertok.training.config import TrainConfig
from thundertok.training.workers.memory import default_memory, most_workers, plan_memory
from thundertok.training.workers.worker import Shared, Worker
from thundertok.utils.cores import usable_cores

Handle = Any
Method = Callable[..., Any]


class WorkersLost(Exception):
    """A worker, or something it made, is gone. `Team.replace_lost` mends the team."""


class Team(ABC):
    size: int

    @abstractmethod
    def call(self, worker: int, method: Method, *arguments: Any) -> Handle:
        """Run a method of `Worker`."""

    @abstractmethod
    def scatter(self, worker: int, method: Method, *arguments: Any) -> Sequence[Handle]:
        """Run a method that returns a part for each worker and then a note. Gives a handle for each."""

    @abstractmethod
    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        """Wait for the values."""

    def share(self, value: Any) -> Handle:
        """Prepare a large argument that all workers get."""
        return value

    def replace_lost(self) -> list[int]:
        """Put empty workers in place of the dead ones, and say which they are."""
        return []

    @abstractmethod
    def close(self) -> None: ...

    def everyone(self, method: Method, *arguments: Any) -> list[Any]:
        return self.gather([self.call(worker, method, *arguments) for worker in range(self.size)])

    def exchange(self, send: Method, receive: Method, *arguments: Any) -> tuple[list[Handle], list[Handle]]:
        """Every worker sends a part to every worker. Gives the senders' notes and the receivers' results."""
        sent = [self.scatter(worker, send) for worker in range(self.size)]
        received = [
            self.call(worker, receive, *arguments, *(parts[worker] for parts in sent))
            for worker in range(self.size)
        ]
        return [parts[-1] for parts in sent], received


class _Pending(NamedTuple):
    future: Future[Any]
    part: int | None = None


def _value(handle: Handle) -> Any:
    if not isinstance(handle, _Pending):
        return handle
    return handle.future.result() if handle.part is None else handle.future.result()[handle.part]


class ThreadTeam(Team):
    """One thread a worker, in this process. The kernels release the GIL."""

    def __init__(self, config: TrainConfig, workers: int | None, memory: int | None) -> None:
        memory = memory or default_memory()
        self.size = workers or min(usable_cores(), most_workers(memory, config, process_each=False))
        plan = plan_memory(memory, self.size, config, process_each=False)
        self._shared = Shared()
        self._workers = [Worker(index, self.size, config, plan, self._shared) for index in range(self.size)]
        self._threads = [ThreadPoolExecutor(1, f"thundertok-{index}") for index in range(self.size)]

    def call(self, worker: int, method: Method, *arguments: Any) -> Handle:
        return _Pending(
            self._threads[worker].submit(lambda: method(self._workers[worker], *map(_value, arguments)))
        )

    def scatter(self, worker: int, method: Method, *arguments: Any) -> Sequence[Handle]:
        future = self.call(worker, method, *arguments).future
        return [_Pending(future, part) for part in range(self.size + 1)]

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        return list(map(_value, handles))

    def close(self) -> None:
        self._shared.stopping = True
        for wait in (False, True):  # All queues are emptied before any thread is waited for.
            for thread in self._threads:
                thread.shutdown(wait, cancel_futures=True)
        for worker in self._workers:
            worker.forget()
