"""Actors of one kind on a cluster whose nodes come and go.

An actor that has no room yet stays asked for. That is what an autoscaler reads, and unlike a request made
to the autoscaler itself, it ends with the job however the job ends.
"""

import time
from collections.abc import Callable, Collection
from typing import Any

from thundertok.distributed.cluster import POLL_SECONDS, Actor, Cluster, Handle, WorkersLost, last_line
from thundertok.distributed.waiting import Wait
from thundertok.errors import ThunderTokError

SETTLE_SECONDS = 10.0  # When no more has started for this long, a run goes on with those that have.
_FAILED_STARTS_EACH = 3


class ActorSet:
    def __init__(self, cluster: Cluster, kind: type, *arguments: Any, **options: Any) -> None:
        self._cluster, self._make = cluster, lambda: cluster.actor(kind, *arguments, **options)
        self.unit = "GPU" if options.get("num_gpus") else "CPU"
        self.ready: dict[Actor, str] = {}  # With the node of each.
        self._starting: dict[Handle, Actor] = {}
        self._failed_starts, self._failure = 0, ""

    def __len__(self) -> int:
        """How many are asked for."""
        return len(self.ready) + len(self._starting)

    def ask_for(self, count: int) -> None:
        if self._failed_starts > _FAILED_STARTS_EACH * count:
            return
        for _ in range(count - len(self)):
            actor = self._make()
            self._starting[self._cluster.locate(actor)] = actor

    def poll(self, timeout: float = 0) -> list[Actor]:
        """Those that have become ready. One that fails to start is asked for again, up to a limit."""
        count, started = len(self), []
        for handle in self._cluster.finished(list(self._starting), timeout):
            actor = self._starting.pop(handle)
            try:
                [self.ready[actor]] = self._cluster.gather([handle])
                started.append(actor)
            except WorkersLost as loss:
                self._cluster.stop([actor])
                self._failed_starts += 1
                self._failure = last_line(loss.__cause__)
        self.ask_for(count)
        if len(self) < count:
            problem = f"a worker could not start: {self._failure}"
            if not len(self):
                raise ThunderTokError(
                    f"{problem}. Every node needs thundertok and its dependencies: install them, or submit "
                    "the job with --working-dir."
                )
            self._cluster.progress.note(f"{problem}; going on without it")
        return started

    def wait_for(self, wanted: Callable[[], int]) -> None:
        """Until as many are ready as are wanted by then, or until some are and no more are coming."""
        wait, changed = Wait(self._cluster.progress), time.monotonic()
        while len(self.ready) < (count := wanted()):
            self.ask_for(count)
            if not self._starting:  # The others cannot start.
                break
            if self.poll(POLL_SECONDS):
                changed = time.monotonic()
            elif self.ready and time.monotonic() - changed > SETTLE_SECONDS:
                break
            else:
                lacking = f"{count - len(self.ready):,} of {count:,} workers"
                wait.go_on(f"a free {self.unit} in the cluster for {lacking}", may_end=not self.ready)

    def drop_lost(self) -> list[Actor]:
        """Ask every ready one for a sign of life. The question waits behind its other calls."""
        lost = []
        for actor, reply in [(actor, self._cluster.locate(actor)) for actor in self.ready]:
            try:
                self._cluster.gather([reply])
            except WorkersLost:
                lost.append(actor)
        self.drop(lost)
        return lost

    def drop(self, actors: Collection[Actor]) -> None:
        self._cluster.stop(list(actors))
        self._failed_starts = 0  # Those that replace them may get other nodes.
        for actor in actors:
            del self.ready[actor]

    def keep_only(self, actors: Collection[Actor]) -> None:
        """End the others, and ask for no more."""
        self._cluster.stop(list(self._starting.values()))
        self._starting.clear()
        self.drop(self.ready.keys() - set(actors))

    def close(self) -> None:
        self.keep_only([])
