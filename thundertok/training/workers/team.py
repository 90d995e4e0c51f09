"""The workers of a run, on any cluster, and the ways in which the driver talks to them."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from thundertok.distributed.cluster import Cluster, Handle
from thundertok.errors import ThunderTokError
from thundertok.training.config import TrainConfig
from thundertok.training.workers.allocator import return_large_blocks_at_once
from thundertok.training.workers.memory import MemoryPlan, most_workers, plan_memory
from thundertok.training.workers.worker import Shared, Worker
from thundertok.utils.resources import default_memory

Method = Callable[..., Any]


class _WorkerActor:
    """A worker's plan depends on its node, so the actor starts first."""

    _worker: Worker | None = None

    def memory(self) -> int:
        return default_memory()

    def start(
        self, index: int, size: int, config: TrainConfig, plan: MemoryPlan, shared: Shared | None
    ) -> None:
        if shared is None:  # The process is ours alone.
            return_large_blocks_at_once()
        self._worker = Worker(index, size, config, plan, shared or Shared())

    def call(self, method: Method, *arguments: Any) -> Any:
        return method(self._worker, *arguments)

    def close(self) -> None:
        if self._worker:
            self._worker.forget()


class Team:
    def __init__(self, cluster: Cluster, config: TrainConfig, size: int | None, memory: int | None) -> None:
        self._cluster, self._config, self._shared = cluster, config, None if cluster.is_remote else Shared()
        self.gather, self.share = cluster.gather, cluster.share
        self.size = size or sum(
            min(node.cpus, most_workers(memory or node.memory, config, cluster.is_remote))
            for node in cluster.nodes()
        )
        if not self.size:
            raise ThunderTokError(
                "the Ray cluster has no CPUs yet. Pass --workers N to have its autoscaler add them."
            )
        self._actors = [
            cluster.actor(_WorkerActor, num_cpus=1, scheduling_strategy="SPREAD") for _ in range(self.size)
        ]
        try:
            homes = cluster.locate(self._actors, are_new=True)
            free = self.gather([cluster.call(actor, "memory") for actor in self._actors])
            on_node, budgets = Counter(homes), dict(zip(homes, free, strict=True))
            self._plans = [
                plan_memory(memory or budgets[home], on_node[home], config, cluster.is_remote)
                for home in homes
            ]
            self._start(range(self.size))
        except BaseException:
            self.close()
            raise

    def call(self, worker: int, method: Method, *arguments: Any, parts: int = 0) -> Handle:
        """Run a method of `Worker`."""
        return self._cluster.call(self._actors[worker], "call", method, *arguments, parts=parts)

    def everyone(self, method: Method, *arguments: Any) -> list[Any]:
        return self.gather([self.call(worker, method, *arguments) for worker in range(self.size)])

    def exchange(self, send: Method, receive: Method, *arguments: Any) -> tuple[list[Handle], list[Handle]]:
        """`send` returns a part for each worker and then a note. Gives the notes and `receive`'s results."""
        sent = [self.call(worker, send, parts=self.size + 1) for worker in range(self.size)]
        received = [
            self.call(worker, receive, *arguments, *(parts[worker] for parts in sent))
            for worker in range(self.size)
        ]
        return [parts[-1] for parts in sent], received

    def replace_lost(self) -> list[int]:
        """Put empty workers in place of the dead ones, and say which they are."""
        homes = self._cluster.locate(self._actors)
        lost, nodes = [worker for worker, home in enumerate(homes) if home is None], self._cluster.nodes()
        self._cluster.stop([self._actors[worker] for worker in lost])
        for worker in lost:
            homes[worker] = min(nodes, key=lambda node: (homes.count(node.id) + 1) / (node.cpus or 1e-9)).id
            # Even the least loaded node may be full. So it claims no core, and keeps its shards on disk.
            self._actors[worker] = self._cluster.actor(_WorkerActor, num_cpus=0, node=homes[worker])
            self._plans[worker] = self._plans[worker]._replace(resident_bytes=0)
        self._start(lost)
        return lost

    def close(self) -> None:
        if self._shared:
            self._shared.stopping = True
        self._cluster.stop(self._actors)

    def _start(self, workers: Iterable[int]) -> None:
        for index in workers:
            arguments = index, self.size, self._config, self._plans[index], self._shared
            self._cluster.call(self._actors[index], "start", *arguments)
