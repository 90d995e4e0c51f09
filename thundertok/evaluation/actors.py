"""Copies of a model in Ray actors: one a GPU, or else one a CPU."""

from collections.abc import Iterable, Iterator
from typing import Any

import ray
import torch
from ray import exceptions

from thundertok.errors import ThunderTokError
from thundertok.evaluation.pool import Here, Work, uses_gpu
from thundertok.lm.workers import cluster_devices, threads_each
from thundertok.storage import redact
from thundertok.utils.progress import Progress

_RESTARTS = 3
_NOTE_SECONDS = 60


class _Actor:
    """Holds nothing but the model, so Ray may start it again and repeat its call."""

    def __init__(self, model: str, on_gpu: bool, threads: int) -> None:
        torch.set_num_threads(threads)
        self._here = Here(model, on_gpu)

    def load(self) -> None:
        self._here.examinee()

    def call(self, work: Work, call: Any) -> Any:
        return work(self._here.examinee(), call)


class Actors:
    """Each call goes to whichever actor is free, so a slow or unplaced one holds nothing up."""

    def __init__(self, model: str, device: str, workers: int | None, progress: Progress) -> None:
        gpus, cpus = cluster_devices()
        self.on_gpu = uses_gpu(device, gpus, "the cluster")
        have, unit = (gpus, "GPU") if self.on_gpu else (sum(cpus), "CPU")
        self.size = workers or max(have, 1)
        if self.size > have:
            raise ThunderTokError(
                f"the run needs {self.size} {unit}(s), and the cluster has {have}. "
                "Add some, or pass fewer --workers."
            )
        threads = 1 if self.on_gpu else threads_each(self.size, cpus)
        kind = ray.remote(_Actor).options(
            num_cpus=0 if self.on_gpu else threads,
            num_gpus=int(self.on_gpu),
            max_restarts=_RESTARTS,
            max_task_retries=_RESTARTS,
        )
        self._progress = progress
        self._actors: list[Any] = [kind.remote(model, self.on_gpu, threads) for _ in range(self.size)]
        self._idle: list[Any] = []
        # The actor behind each open reply, and the number of its call. Loading has none.
        self._busy: dict[Any, tuple[Any, int | None]] = {a.load.remote(): (a, None) for a in self._actors}

    def map(self, work: Work, calls: Iterable[Any]) -> Iterator[Any]:
        results: dict[int | None, Any] = {}
        sent = given = 0
        for call in calls:
            while not self._idle:
                self._collect(results)
            actor = self._idle.pop()
            self._busy[actor.call.remote(work, call)] = actor, sent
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
        for actor, _ in self._busy.values():
            ray.kill(actor)
        self._busy.clear()

    def close(self) -> None:
        for actor in self._actors:
            ray.kill(actor)

    def _collect(self, results: dict[int | None, Any]) -> None:
        while not (ready := ray.wait(list(self._busy), timeout=_NOTE_SECONDS)[0]):
            if all(number is None for _, number in self._busy.values()):
                self._progress.note("the workers are loading the model, or waiting for room in the cluster")
        actor, number = self._busy.pop(ready[0])
        try:
            results[number] = ray.get(ready[0])
        except exceptions.RayError as error:
            cause = getattr(error, "cause", None) or error
            if isinstance(cause, ThunderTokError):
                raise ThunderTokError(str(cause)) from None
            line = (str(cause).strip().splitlines() or [type(cause).__name__])[-1][:200].rstrip(".")
            raise ThunderTokError(
                f"a worker failed ({redact(line)}). See Ray's logs; every node needs the lm extra and "
                "memory for a model a worker."
            ) from error
        self._idle.append(actor)
