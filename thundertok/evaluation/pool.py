"""Where the model runs. Work is cut into the same calls wherever that is, so the results are the same."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, Protocol

import torch

from thundertok.errors import ThunderTokError
from thundertok.evaluation.model import Examinee
from thundertok.lm.workers import check_local_cluster
from thundertok.utils.cores import usable_cores
from thundertok.utils.progress import Progress

Work = Callable[[Examinee, Any], Any]


class Pool(Protocol):
    size: int
    on_gpu: bool

    def map(self, work: Work, calls: Iterable[Any]) -> Iterator[Any]:
        """`work(examinee, call)` for each call, in order."""

    def settle(self) -> None:
        """Return when nothing runs."""


class Here:
    """The calling process, which loads the model when it is first needed."""

    size = 1

    def __init__(self, model: str, on_gpu: bool) -> None:
        self._model, self.on_gpu = model, on_gpu
        self._examinee: Examinee | None = None

    def examinee(self) -> Examinee:
        self._examinee = self._examinee or Examinee(self._model, self.on_gpu)
        return self._examinee

    def map(self, work: Work, calls: Iterable[Any]) -> Iterator[Any]:
        return (work(self.examinee(), call) for call in calls)

    def settle(self) -> None:
        """Nothing runs between calls."""


def uses_gpu(device: str, gpus: int, where: str) -> bool:
    if device == "gpu" and not gpus:
        raise ThunderTokError(f"--device is gpu, and {where} has none. Add one, or pass --device cpu.")
    return device != "cpu" and gpus > 0


@contextmanager
def open_pool(
    model: str, device: str, workers: int | None, ray: str | None, progress: Progress
) -> Iterator[Pool]:
    if ray is None:
        yield Here(model, uses_gpu(device, torch.cuda.device_count(), "this machine"))
        return
    check_local_cluster(ray, device)
    from thundertok.distributed.actors import RaySession
    from thundertok.evaluation.actors import Actors

    with (
        closing(RaySession(ray, max(workers or 1, usable_cores()), progress)),
        closing(Actors(model, device, workers, progress)) as actors,
    ):
        yield actors
