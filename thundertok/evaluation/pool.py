"""Where the model runs. Work is cut into the same calls wherever that is, so the results are the same."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import torch

from thundertok.distributed.actor_set import ActorSet
from thundertok.distributed.cluster import (
    LOSSES_A_TASK,
    POLL_SECONDS,
    Actor,
    Cluster,
    Handle,
    Placement,
    WorkersLost,
    last_line,
)
from thundertok.distributed.connection import open_cluster
from thundertok.distributed.waiting import Wait
from thundertok.errors import ThunderTokError
from thundertok.evaluation.model import EvaluatedModel
from thundertok.utils.progress import Progress
from thundertok.utils.resources import usable_cores

Work = Callable[[EvaluatedModel, Any], Any]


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


class _Call(NamedTuple):
    work: Work
    argument: Any = None
    number: int | None = None  # The call that loads the model has none.
    losses: int = 0


class ActorPool:
    """Each call goes to whichever actor is free, so a slow, lost or unplaced one holds nothing up."""

    def __init__(self, cluster: Cluster, location: str, placement: Placement) -> None:
        self._cluster = cluster
        self.size, self.on_gpu, threads = placement
        claim = {"num_cpus": 0, "num_gpus": 1} if self.on_gpu else {"num_cpus": threads}
        self._set = ActorSet(cluster, InProcessPool, location, self.on_gpu, threads, **claim)
        self._set.ask_for(self.size)
        self._idle: list[Actor] = []
        self._busy: dict[Handle, tuple[Actor, _Call]] = {}
        self._unsent: list[_Call] = []
        self._lost_loading = 0  # Since a model last loaded.

    def map(self, work: Work, calls: Iterable[Any]) -> Iterator[Any]:
        results: dict[int | None, Any] = {}
        sent = given = 0
        for argument in calls:
            self._unsent.append(_Call(work, argument, sent))
            sent += 1
            while not self._send_all():
                self._collect(results)
            while given in results:
                yield results.pop(given)
                given += 1
        for number in range(given, sent):
            while number not in results:
                self._send_all()
                self._collect(results)
            yield results.pop(number)

    def settle(self) -> None:
        """End the actors that are still loading, if another is ready, so that nothing runs beside it."""
        while not self._idle:
            self._collect({})
        self._set.keep_only(self._idle)
        self._busy.clear()

    def close(self) -> None:
        self._set.close()

    def _send(self, actor: Actor, call: _Call) -> None:
        self._busy[self._cluster.call(actor, "call", call.work, call.argument)] = actor, call

    def _send_all(self) -> bool:
        while self._unsent and self._idle:
            self._send(self._idle.pop(), self._unsent.pop(0))
        return not self._unsent

    def _next_reply(self) -> Handle:
        wait = Wait(self._cluster.progress)
        while True:
            for actor in self._set.poll(0 if self._busy else POLL_SECONDS):
                self._send(actor, _Call(lambda *_: None))
            if not self._busy:
                wait.go_on(f"a free {self._set.unit} in the cluster")
            elif (ready := self._cluster.wait(list(self._busy), POLL_SECONDS)) is not None:
                return ready

    def _collect(self, results: dict[int | None, Any]) -> None:
        ready = self._next_reply()
        actor, call = self._busy.pop(ready)
        try:
            [results[call.number]] = self._cluster.gather([ready])
        except ThunderTokError:
            raise
        except Exception as error:  # Whatever the worker raised, or its loss.
            if not (isinstance(error, WorkersLost) and self._replace(actor, call)):
                raise ThunderTokError(
                    f"a worker failed ({last_line(error.__cause__ or error)}). See Ray's logs; every node "
                    "needs the lm extra and memory for a model a worker."
                ) from error
        else:
            self._idle.append(actor)
            self._lost_loading *= call.number is not None

    def _replace(self, actor: Actor, call: _Call) -> bool:
        """False if the call, or loading the model, seems to be what ends the workers."""
        self._set.drop([actor])
        self._set.ask_for(len(self._set) + 1)
        self._cluster.progress.note("lost a worker; asking for another")
        if call.number is None:
            self._lost_loading += 1
            return self._lost_loading <= self.size + LOSSES_A_TASK
        self._unsent.append(call._replace(losses=call.losses + 1))
        return call.losses < self.size + LOSSES_A_TASK  # It may meet each idle actor that is lost already.


Pool = InProcessPool | ActorPool


@contextmanager
def open_pool(
    model: str, device: str, workers: int | None, ray: str | None, progress: Progress
) -> Iterator[Pool]:
    with open_cluster(ray, max(workers or 1, usable_cores()), progress, device) as cluster:
        placement = cluster.place(device, workers, "--device cpu")
        if cluster.is_remote:
            with closing(ActorPool(cluster, model, placement)) as pool:
                yield pool
        else:
            yield InProcessPool(model, placement.on_gpu)
