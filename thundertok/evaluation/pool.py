"""Where the model runs. Work is cut into the same calls wherever that is, so the results are the same."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any

import torch

from thundertok.distributed.cluster import Actor, Cluster, Handle, Placement, last_line
from thundertok.distributed.connection import open_cluster
from thundertok.errors import ThunderTokError
from thundertok.evaluation.model import EvaluatedModel
from thundertok.utils.progress import Progress
from thundertok.utils.resources import usable_cores

Work = Callable[[EvaluatedModel, Any], Any]

_RESTARTS = 3
_NOTE_SECONDS = 60


class InProcessPool:
    """One copy of the model, which is loaded when it is first needed. It is all that an actor holds too."""

    size = 1

    def __init__(self, location: str, on_gpu: bool, threads: int | None = None) -> None:
        self._location, self.on_gpu = location, on_gpu
        if threads:
            torch.set_num_threads(threads)

    @cached_property
    def _model(self) -> EvaluatedModel:
        return EvaluatedModel(self._location, self.on_gpu)

    def call(self, work: Work, call: Any) -> Any:
        return work(self._model, call)

    def map(self, work: Work, calls: Iterable[Any]) -> Iterator[Any]:
        """`work(model, call)` for each call, in order."""
        return (self.call(work, call) for call in calls)

    def settle(self) -> None:
        """Return when nothing runs."""


class ActorPool:
    """Each call goes to whichever actor is free, so a slow or unplaced one holds nothing up."""

    def __init__(self, cluster: Cluster, location: str, placement: Placement, progress: Progress) -> None:
        self._cluster, self._progress = cluster, progress
        self.size, self.on_gpu, threads = placement
        options = {"num_cpus": 0, "num_gpus": 1} if self.on_gpu else {"num_cpus": threads}
        options |= {"max_restarts": _RESTARTS, "max_task_retries": _RESTARTS}
        self._actors = [
            cluster.actor(InProcessPool, location, self.on_gpu, threads, **options) for _ in range(self.size)
        ]
        self._idle: list[Actor] = []
        # The actor behind each open reply, and the number of its call. The one that loads has none.
        self._busy: dict[Handle, tuple[Actor, int | None]] = {
            cluster.call(actor, "call", lambda *_: None, None): (actor, None) for actor in self._actors
        }

    def map(self, work: Work, calls: Iterable[Any]) -> Iterator[Any]:
        results: dict[int | None, Any] = {}
        sent = given = 0
        for call in calls:
            while not self._idle:
                self._collect(results)
            actor = self._idle.pop()
            self._busy[self._cluster.call(actor, "call", work, call)] = actor, sent
            sent += 1
            while given in results:
                yield results.pop(given)
                given += 1
        for number in range(given, sent):
            while number not in results:
                self._collect(results)
            yield results.pop(number)

    def settle(self) -> None:
        """End the actors that are still loading, if another is ready, so that nothing runs beside it."""
        while not self._idle:
            self._collect({})
        self._cluster.stop([actor for actor, _ in self._busy.values()])
        self._busy.clear()

    def close(self) -> None:
        self._cluster.stop(self._actors)

    def _collect(self, results: dict[int | None, Any]) -> None:
        while (ready := self._cluster.wait(list(self._busy), _NOTE_SECONDS)) is None:
            if all(number is None for _, number in self._busy.values()):
                self._progress.note("the workers are loading the model, or waiting for room in the cluster")
        actor, number = self._busy.pop(ready)
        try:
            [results[number]] = self._cluster.gather([ready])
        except ThunderTokError:
            raise
        except Exception as error:  # Whatever the worker raised, or its loss.
            raise ThunderTokError(
                f"a worker failed ({last_line(error.__cause__ or error)}). See Ray's logs; every node needs "
                "the lm extra and memory for a model a worker."
            ) from error
        self._idle.append(actor)


Pool = InProcessPool | ActorPool


@contextmanager
def open_pool(
    model: str, device: str, workers: int | None, ray: str | None, progress: Progress
) -> Iterator[Pool]:
    with open_cluster(ray, max(workers or 1, usable_cores()), progress, device) as cluster:
        placement = cluster.place(device, workers, "--device cpu")
        if cluster.is_remote:
            with closing(ActorPool(cluster, model, placement, progress)) as pool:
                yield pool
        else:
            yield InProcessPool(model, placement.on_gpu)
