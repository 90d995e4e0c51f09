"""The workers of a run, on any cluster, and the ways in which the driver talks to them.

A team is formed of the actors that the cluster has room for. When one is lost, or many more can be had, it
is formed anew and its workers start empty. That takes no longer than it would to rebuild the lost ones
while the others wait, and it leaves all with an equal share.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from typing import Any

from thundertok.distributed.actor_set import ActorSet
from thundertok.distributed.cluster import POLL_SECONDS, Actor, Cluster, Handle, Messenger, WorkersLost
from thundertok.distributed.exchange import Peers
from thundertok.storage.retrying import waits
from thundertok.training.config import TrainConfig
from thundertok.training.workers.memory import MemoryPlan, most_workers, node_budgets, plan_memory
from thundertok.training.workers.worker import Shared, Worker
from thundertok.utils.allocator import allow_slack, return_large_blocks_at_once
from thundertok.utils.resources import memory_budgets

Method = Callable[..., Any]

_WORKERS_WATCHED = 2  # All have about the same work, so a few stand for the team's progress.
_LOOK_FOR_ROOM_SECONDS = 3.0


class TeamOutgrown(Exception):
    """So many more workers can be had that it pays to begin the stage again with them."""


class _WorkerActor:
    """A worker's plan depends on its node and its team, so the actor starts first."""

    _worker: Worker | None = None

    def clear(self) -> dict[str, int]:
        self.close()
        return memory_budgets()

    def start(
        self,
        place: tuple[int, int],
        messenger: Messenger,
        config: TrainConfig,
        plan: MemoryPlan,
        shared: Shared | None,
    ) -> None:
        if shared is None:  # The process is ours alone.
            return_large_blocks_at_once()
        allow_slack(plan.slack)
        self._worker = Worker(Peers(*place, messenger), config, plan, shared or Shared())

    def call(self, method: Method, *arguments: Any) -> Any:
        return method(self._worker, *arguments)

    def close(self) -> None:
        worker, self._worker = self._worker, None
        if worker:
            worker.forget()

    # These are called aside.

    def deliver(self, *message: Any) -> None:
        if worker := self._worker:
            worker.peers.deliver(*message)

    def progress(self) -> tuple[float, float]:
        """The fraction that is done, and the seconds for which a server has held up the process."""
        return worker.fraction_done if (worker := self._worker) else 0, waits.waited

    def interrupt(self) -> None:
        if worker := self._worker:
            worker.peers.close()


class Team:
    def __init__(self, cluster: Cluster, config: TrainConfig, size: int | None, memory: int | None) -> None:
        """`size` is the most that are wanted, and by default all that fit. It has none until it is formed."""
        self._cluster, self._config, self._size_given, self._memory = cluster, config, size, memory
        self.share = cluster.share
        self._set = ActorSet(cluster, _WorkerActor, num_cpus=1, scheduling_strategy="SPREAD")
        self._actors: list[Actor] = []
        self._unanswered: list[Handle] = []
        self._growth: float | None = None
        self._waited = 0.0
        self._ready_when_formed, self._most_seen, self._looked_at = 0, 1, 0.0

    @property
    def size(self) -> int:
        return len(self._actors)

    def form(self) -> None:
        """Of empty workers, as many as can be had. Like every other method, it may raise `WorkersLost`."""
        with (
            self._cluster.progress.stage("cluster start", "workers")
            if self._cluster.is_remote
            else nullcontext()
        ):
            self._set.wait_for(self._wanted)
        homes = dict(sorted(self._set.ready.items(), key=lambda item: item[1]))  # Neighbours share a node.
        self._ready_when_formed = len(homes)
        cleared = self._cluster.gather([self._cluster.call(actor, "clear") for actor in homes])
        limits = dict(zip(homes, cleared, strict=True))
        if not self._size_given:
            homes = self._those_that_fit(homes, self._budgets(homes, limits))

        on_node, is_remote = Counter(homes.values()), self._cluster.is_remote
        plans = {
            node: plan_memory(budget, on_node[node], self._config, is_remote)
            for node, budget in self._budgets(homes, limits).items()
        }
        self._actors = list(homes)
        messenger, shared = self.share(self._cluster.messenger(self._actors)), None if is_remote else Shared()
        self._cluster.gather(
            [
                self._cluster.call(
                    actor, "start", (rank, self.size), messenger, self._config, plans[homes[actor]], shared
                )
                for rank, actor in enumerate(self._actors)
            ]
        )
        if self._ready_when_formed < (wanted := self._wanted()):
            self._cluster.progress.note(
                f"going on with {self.size:,} of {wanted:,} workers; the others stay asked for"
            )

    def disband(self) -> int:
        """Break off what the workers are doing, and say how many of them are lost."""
        for reply in self._interrupt():
            with suppress(WorkersLost):
                self._cluster.gather([reply])
        self._cluster.finished(self._unanswered, None)
        members, self._actors, self._unanswered = set(self._actors), [], []
        return len(members.intersection(self._set.drop_lost()))

    def grow_at(self, factor: float | None) -> None:
        """From now on, raise `TeamOutgrown` when that many times the workers can be had.

        None says that it no longer pays. Idle actors are then given back, so that their nodes may go.
        """
        self._growth = factor if self._cluster.can_grow else None
        if factor is None:
            self._set.keep_only(self._actors)

    def everyone(
        self, method: Method, *arguments: Any, each: Sequence[Any] = (), shows_progress: bool = False
    ) -> list[Any]:
        """Run a method of `Worker` in all, with a worker's own item of `each` as the last argument."""
        handles = [
            self._cluster.call(actor, "call", method, *arguments, *each[rank : rank + 1])
            for rank, actor in enumerate(self._actors)
        ]
        self._unanswered = handles
        answers: dict[Handle, Any] = {}
        while True:
            # Those that a failed worker keeps waiting never answer, so each answer is read as it comes.
            ready = self._cluster.finished(self._unanswered, POLL_SECONDS)
            answers.update(zip(ready, self._cluster.gather(ready), strict=True))
            self._unanswered = [handle for handle in self._unanswered if handle not in answers]
            if shows_progress:
                self._show_progress()
            if not self._unanswered:
                return [answers[handle] for handle in handles]
            self._look_for_room()

    def total(self, method: Method, *arguments: Any, **options: Any) -> Any:
        """Run a method in which the workers combine their answers, so that the driver gets only one."""
        return self.everyone(method, *arguments, **options)[0]

    def close(self) -> None:
        if not self._cluster.is_remote:  # Threads cannot be killed.
            self._interrupt()
        self._set.close()

    def _interrupt(self) -> list[Handle]:
        return [self._cluster.call_aside(actor, "interrupt") for actor in self._actors]

    def _show_progress(self) -> None:
        cluster, watched = self._cluster, self._actors[:_WORKERS_WATCHED]
        done, waits = zip(*cluster.gather([cluster.call_aside(a, "progress") for a in watched]), strict=True)
        cluster.progress.advance(min(done) if self._unanswered else 1)
        if cluster.is_remote and max(waits) > self._waited:  # A thread says so itself.
            seconds, self._waited = max(waits) - self._waited, max(waits)
            cluster.progress.note(
                f"the server is busy, or limits the rate of requests: workers wait {seconds:.0f} s"
            )

    def _look_for_room(self) -> None:
        if self._growth and time.monotonic() - self._looked_at > _LOOK_FOR_ROOM_SECONDS:
            self._looked_at = time.monotonic()
            self._set.ask_for(self._wanted())
            self._set.poll()
            if len(self._set.ready) >= self._growth * self._ready_when_formed:
                raise TeamOutgrown

    def _wanted(self) -> int:
        if self._size_given:
            return self._size_given
        fitting = (min(node.cpus, self._most(self._memory or node.memory)) for node in self._cluster.nodes())
        self._most_seen = max(self._most_seen, sum(fitting))  # So that lost nodes are asked for again.
        return self._most_seen

    def _most(self, memory: int) -> int:
        return most_workers(memory, self._config, self._cluster.is_remote)

    def _budgets(self, homes: dict[Actor, str], limits: dict[Actor, dict[str, int]]) -> dict[str, int]:
        if self._memory:
            return dict.fromkeys(homes.values(), self._memory)
        allotments = {node.id: node.memory for node in self._cluster.nodes()}
        return node_budgets([(home, limits[actor]) for actor, home in homes.items()], allotments)

    def _those_that_fit(self, homes: dict[Actor, str], budgets: dict[str, int]) -> dict[Actor, str]:
        room = {node: self._most(budget) for node, budget in budgets.items()}
        fitting = {}
        for actor, node in homes.items():
            room[node] -= 1
            if room[node] >= 0:
                fitting[actor] = node
        return fitting
