"""What the rest of the package may ask of a cluster.

Starting work returns a *handle* at once. A handle may be passed to other work, where it arrives as its
value; that is how data moves between workers without passing through the driver.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple, Protocol

from thundertok.errors import ThunderTokError
from thundertok.storage import redact

Actor = Any  # An object that lives in a worker, and runs its calls in order.
Handle = Any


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
    stash: Any = None  # Keeps a value for other nodes, and gives a function that fetches it.

    def nodes(self) -> list[Node]: ...

    def gpus(self) -> int: ...

    def submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Handle:
        """Run a function, and again if its worker is lost. `options` are Ray's, or `own_process`."""

    def actor(self, kind: type, *arguments: Any, **options: Any) -> Actor:
        """`options` are Ray's, or the `node` that it should start on."""

    def call(self, actor: Actor, method: str, *arguments: Any, parts: int = 0) -> Handle:
        """With `parts`, the method returns that many values, and each gets a handle."""

    def locate(self, actors: Sequence[Actor], are_new: bool = False) -> list[str | None]:
        """The node of each actor, or None for one that is lost. New ones must all start."""

    def stop(self, actors: Sequence[Actor]) -> None: ...

    def wait(self, handles: Sequence[Handle], timeout: float | None = None) -> Handle | None:
        """One that is ready."""

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        """Their values. Raises what the work raised, or `WorkersLost`."""

    def cancel(self, handles: Sequence[Handle], force: bool = False) -> None: ...

    def share(self, value: Any) -> Handle:
        """Prepare a large argument that many workers get."""

    def map(
        self, function: Callable[[Any], Any], items: Iterable[Any], at_once: int | None = None
    ) -> Generator[Any, None, None]:
        """The results as they come, from tasks of one CPU each that are spread over the nodes."""
        started = (self.submit(function, item, num_cpus=1, scheduling_strategy="SPREAD") for item in items)
        running = list(islice(started, at_once))
        try:
            while running:
                running.remove(finished := self.wait(running))
                yield from self.gather([finished])
                running += islice(started, 1)
        finally:
            self.cancel(running)

    def cpus(self) -> int:
        return sum(node.cpus for node in self.nodes())

    def place(self, device: str, workers: int | None, cpu_flag: str, batch_size: int = 0) -> Placement:
        """One worker a GPU if there are any, or else one a CPU, as far as they divide `batch_size`."""
        gpus = 0 if device == "cpu" else self.gpus()
        on_gpu = device == "gpu" or gpus > 0
        have, unit = (gpus, "GPU") if on_gpu else (self.cpus(), "CPU")
        if (workers or 1) > have:
            way_out = "fewer --workers" if have or not on_gpu else cpu_flag
            raise ThunderTokError(
                f"the run needs {workers or 1} {unit}(s), and {self.name} has {have}. "
                f"Add some, or pass {way_out}."
            )
        count = workers or largest_divisor(batch_size, have)
        if on_gpu:
            return Placement(count, True)
        cpus = [node.cpus for node in self.nodes()]
        threads = next(n for n in range(max(cpus), 0, -1) if sum(each // n for each in cpus) >= count)
        return Placement(count, False, threads)


def largest_divisor(number: int, most: int) -> int:
    return next(count for count in range(most, 0, -1) if number % count == 0)


def check_count(flag: str, value: int | None, limit: int = 1 << 16) -> None:
    if value is not None and value not in range(1, limit):
        raise ThunderTokError(f"{flag} is {value!r}. Pass a whole number from 1 to {limit - 1}.")


def last_line(failure: Any) -> str:
    """Of what a worker's failure says, which is often a whole traceback."""
    lines = str(failure).strip().splitlines() or [type(failure).__name__]
    return redact(lines[-1][:200].rstrip("."))
