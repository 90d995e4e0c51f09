"""Running steps as their needs are met: one after another here, or side by side on a cluster."""

import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from thundertok.distributed.cluster import Cluster, Handle
from thundertok.errors import ThunderTokError
from thundertok.experiment.steps import Step, mark_done
from thundertok.storage import Folder, redact
from thundertok.storage.records import check_shared
from thundertok.utils.progress import Progress


class StepResult(NamedTuple):
    seconds: float
    failure: str = ""
    trace: str = ""  # Of a failure that is no fault of the input.


def run_steps(steps: Sequence[Step], runner: "Runner", folder: Folder, progress: Progress) -> dict[str, str]:
    """Gives the steps that failed, each with its cause. Only what needs one of them is left undone."""
    waiting, undone, running = list(steps), set(steps), 0
    failures: dict[str, str] = {}

    def is_lost(step: Step) -> bool:
        return step.name in failures or (step in undone and any(map(is_lost, step.needs)))

    def is_ready(step: Step) -> bool:
        return all(need not in undone or (not step.needs_all and is_lost(need)) for need in step.needs)

    while True:
        # In order and without overtaking, or small steps would keep a large one waiting for ever.
        for step in filter(is_ready, list(waiting)):
            if not runner.start(step):
                break
            progress.note(f"{step.name} ...")
            waiting.remove(step)
            running += 1
        if not running:
            return failures
        step, result = runner.wait()
        running -= 1
        if result.failure:
            failures[step.name] = result.failure
            if result.trace:
                folder.write(log := f"logs/{step.name}.txt", result.trace.encode(errors="backslashreplace"))
                failures[step.name] += f" See {folder / log}."
            progress.note(f"{step.name} failed: {failures[step.name]}")
        else:
            mark_done(folder, step, result.seconds)
            undone.remove(step)
            progress.note(
                f"{step.name}: {result.seconds:.1f} s, step {len(steps) - len(undone)} of {len(steps)}"
            )


def _attempt(action: Callable[..., Any], folder: Folder, **run_options: Any) -> StepResult:
    started = time.perf_counter()
    try:
        check_shared(folder)
        action(**run_options)
    except ThunderTokError as error:
        return StepResult(0, str(error))
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200].rstrip('.')}."
        return StepResult(0, redact(cause), redact(traceback.format_exc()))
    return StepResult(time.perf_counter() - started)


class SerialRunner:
    """One step at a time in this process, with all its cores or one GPU."""

    def __init__(self, folder: Folder, workers: int | None, progress: Progress) -> None:
        self._folder, self._workers, self._progress = folder, workers, progress
        self._next: list[Step] = []

    def start(self, step: Step) -> bool:
        """False if there is no room for it now. There always is while nothing runs."""
        if is_free := not self._next:
            self._next.append(step)
        return is_free

    def wait(self) -> tuple[Step, StepResult]:
        step = self._next.pop()
        workers = self._workers if step.claim == "cores" else 1
        return step, _attempt(step.action, self._folder, workers=workers, ray=None, progress=self._progress)


@dataclass(frozen=True)
class Capacity:
    """With `gpus`, the models run on those."""

    cpus: int
    gpus: int
    workers_a_run: int
    tokenizers: int

    def __post_init__(self) -> None:
        have, unit = (self.gpus, "GPU") if self.gpus else (self.cpus, "CPU")
        if self.workers_a_run > have:
            raise ThunderTokError(
                f"a run needs {self.workers_a_run} {unit}(s), and the experiment has {have}. "
                "Add nodes, or lower --workers-per-run."
            )

    def workers(self, step: Step) -> int:
        return {"cores": max(1, self.cpus // self.tokenizers), "run": self.workers_a_run}.get(step.claim, 1)

    def holds(self, steps: Sequence[Step]) -> bool:
        taken = list(map(self.takes, steps))
        return sum(cpus for cpus, _ in taken) <= self.cpus and sum(gpus for _, gpus in taken) <= self.gpus

    def takes(self, step: Step) -> tuple[int, int]:
        """CPUs and GPUs."""
        workers = self.workers(step)
        if step.claim in ("core", "cores"):
            return workers, 0
        # The CPU workers of one run divide all the cores among them.
        if step.claim == "alone" or (workers > 1 and not self.gpus):
            return self.cpus, self.gpus
        return (0, workers) if self.gpus else (1, 0)


class ClusterRunner:
    """A step is a task in a fresh process. One with several workers only drives them, and claims nothing.

    `measure` gives the capacity, which grows as nodes join. It does not shrink, so lost ones are asked for.
    """

    def __init__(self, cluster: Cluster, folder: Folder, measure: Callable[[], Capacity]) -> None:
        self._cluster, self._folder, self._measure = cluster, folder, measure
        self._capacity = measure()
        self._running: dict[Handle, Step] = {}

    def start(self, step: Step) -> bool:
        self._capacity = max(self._capacity, self._measure(), key=lambda each: (each.gpus, each.cpus))
        if not self._capacity.holds([step, *self._running.values()]):
            return False
        workers, on_gpu = self._capacity.workers(step), self._capacity.takes(step)[1] > 0
        claim = {"num_cpus": int(workers == 1 and not on_gpu), "num_gpus": int(workers == 1 and on_gpu)}
        attempt = partial(_attempt, workers=workers, ray="auto" if workers > 1 else None, progress=Progress())
        handle = self._cluster.submit(attempt, step.action, self._folder, own_process=True, **claim)
        self._running[handle] = step
        return True

    def wait(self) -> tuple[Step, StepResult]:
        handle = self._cluster.wait_for_room(list(self._running), "GPU" if self._capacity.gpus else "CPU")
        try:
            [result] = self._cluster.gather([handle])
        except Exception as error:  # A step reports its own failures, so this is its worker's.
            cause = error.__cause__ or error
            result = StepResult(0, f"its worker was lost ({type(cause).__name__}).", redact(str(cause)))
        return self._running.pop(handle), result

    def close(self) -> None:
        self._cluster.cancel(list(self._running), force=True)


Runner = SerialRunner | ClusterRunner
