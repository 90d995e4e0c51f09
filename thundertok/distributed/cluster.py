"""What the rest of the package may ask of a cluster.

Starting work returns a *handle* at once. Ray sends a small result to whoever started the work, so data that
follows the size of the corpus must not be a result: actors hand it to one another with a `Messenger`.
"""

import time
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple, Protocol

from thundertok.distributed.waiting import Wait
from thundertok.errors import ThunderTokError
from thundertok.storage import redact
from thundertok.utils.progress import Progress

Actor = Any  # An object that lives in a worker, and runs one call at a time.
Handle = Any
# Calls a method aside on some actors, each with its own arguments, and returns when all have answered.
Messenger = Callable[[str, Mapping[int, tuple[Any, ...]]], None]

LOSSES_A_TASK = 8  # A piece of work that loses its worker more often is taken to be the cause.
POLL_SECONDS = 0.5


class WorkersLost(Exception):
    """A worker, or something that it made, is gone."""


class Node(NamedTuple):
    id: str
    cpus: int
    memory: int  # What its workers may use together.


class Placement(NamedTuple):
    workers: int
    on_gpu: bool
    threads: int = 1


class Cluster(Protocol):
    name: str
    is_remote: bool  # Whether work runs in other processes, and so must be picklable.
    can_grow: bool = False  # Whether nodes may join.
    progress: Progress
    stash: Any = None  # Keeps a value for other nodes, and gives a function that fetches it.

    def nodes(self) -> list[Node]: ...

    def gpus(self) -> int: ...

    def submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Handle:
        """Run a function, and again if its worker is lost. `options` are Ray's, or `own_process`."""

    def actor(self, kind: type, *arguments: Any, **options: Any) -> Actor:
        """`options` are Ray's. An `ActorSet` makes actors, and replaces lost ones."""

    def call(self, actor: Actor, method: str, *arguments: Any) -> Handle: ...

    def call_aside(self, actor: Actor, method: str, *arguments: Any) -> Handle:
        """On another thread, without waiting for the actor's calls. The method must be quick."""

    def messenger(self, actors: Sequence[Actor]) -> Messenger:
        """It can be passed to actors, and knows these by their positions."""

    def locate(self, actor: Actor) -> Handle:
        """The id of its node, once it has started and has answered its calls."""

    def stop(self, actors: Sequence[Actor]) -> None: ...

    def wait(self, handles: Sequence[Handle], timeout: float | None = None) -> Handle | None:
        """One that is ready."""

    def finished(self, handles: Sequence[Handle], timeout: float | None = 0) -> list[Handle]:
        """Those that are ready, in their order, as soon as all are or the time is up."""

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        """Their values. Raises what the work raised, or `WorkersLost`."""

    def cancel(self, handles: Sequence[Handle], force: bool = False) -> None: ...

    def share(self, value: Any) -> Handle:
        """Prepare a large argument that many workers get."""

    def map(
        self, function: Callable[[Any], Any], items: Iterable[Any], at_once: int | None = None
    ) -> Generator[Any, None, None]:
        """The results as they come, from tasks of one CPU each that are spread over the nodes.

        Tasks that find no room are what an autoscaler reads, so `at_once` is what it is asked for.
        """
        started = (self.submit(function, item, num_cpus=1, scheduling_strategy="SPREAD") for item in items)
        running: list[Handle] = []
        most, counted_at = at_once or 0, 0.0
        try:
            while True:
                if not at_once and time.monotonic() - counted_at > 5:
                    most, counted_at = max(most, 2 * self.cpus(), 1), time.monotonic()
                running += islice(started, max(most - len(running), 0))
                if not running:
                    return
                self.wait_for_room(running)
                ready = dict.fromkeys(self.finished(running))
                running = [handle for handle in running if handle not in ready]
                yield from self.gather(list(ready))
        except WorkersLost as loss:
            raise ThunderTokError(
                f"a task lost its worker more than {LOSSES_A_TASK} times ({loss}). If workers run out of "
                "memory, lower --workers. The same command resumes."
            ) from loss
        finally:
            self.cancel(running)

    def wait_for_room(self, handles: Sequence[Handle], unit: str = "CPU") -> Handle:
        """One that is ready. For as long as no node has the `unit` that the work needs, it says so."""
        wait = Wait(self.progress)
        while (ready := self.wait(handles, 4 * POLL_SECONDS)) is None:
            if self.count(unit):
                wait.restart()
            else:
                wait.go_on(f"a node with a {unit} to join the cluster")
        return ready

    def count(self, unit: str) -> int:
        return self.gpus() if unit == "GPU" else self.cpus()

    def grow_to(self, count: int, unit: str, way_out: str) -> None:
        """Return when it has that many CPUs or GPUs. One that `can_grow` asks its autoscaler and waits."""
        have = self.count(unit)
        raise ThunderTokError(
            f"the run needs {count} {unit}(s), and {self.name} has {have}. Add some, or {way_out}."
        )

    def cpus(self) -> int:
        return sum(node.cpus for node in self.nodes())

    def place(self, device: str, workers: int | None, cpu_flag: str, batch_size: int = 0) -> Placement:
        """One worker a GPU if there are any, or else one a CPU, as far as they divide `batch_size`.

        Workers that share a batch need one another, so it waits for room for all. Others start one by one,
        so on a cluster that can grow there may be more of them than have room today.
        """
        on_gpu = device == "gpu" or (device != "cpu" and self.gpus() > 0)
        unit = "GPU" if on_gpu else "CPU"
        needed = 1 if self.can_grow and not batch_size else workers or 1
        if needed > (have := self.count(unit)):
            self.grow_to(needed, unit, f"pass {'fewer --workers' if have or not on_gpu else cpu_flag}")
            return self.place(device, workers, cpu_flag, batch_size)
        count = workers or largest_divisor(batch_size, have)
        if on_gpu:
            return Placement(count, True)
        cpus = [node.cpus for node in self.nodes()]
        fitting = (n for n in range(max(cpus), 0, -1) if sum(each // n for each in cpus) >= count)
        return Placement(count, False, next(fitting, 1))


def largest_divisor(number: int, most: int) -> int:
    return next(count for count in range(most, 0, -1) if number % count == 0)


def check_count(flag: str, value: int | None, limit: int = 1 << 16) -> None:
    if value is not None and value not in range(1, limit):
        raise ThunderTokError(f"{flag} is {value!r}. Pass a whole number from 1 to {limit - 1}.")


def last_line(failure: Any) -> str:
    """Of what a worker's failure says, which is often a whole traceback."""
    lines = str(failure).strip().splitlines() or [type(failure).__name__]
    return redact(lines[-1][:200].rstrip("."))
