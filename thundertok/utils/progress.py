"""What a run tells whoever is watching. The base class keeps the times and shows nothing."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager


class Progress:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def stage(self, name: str, detail: str = "") -> Iterator[None]:
        """Stages do not nest. One that comes again, as the rounds do, adds to its time."""
        started = time.perf_counter()
        self.begin(name, detail)
        try:
            yield
        finally:
            self.seconds[name] += time.perf_counter() - started
        self.end(time.perf_counter() - started)

    def begin(self, name: str, detail: str) -> None:
        """A stage starts."""

    def advance(self, fraction: float) -> None:
        """That much of the stage is done."""

    def end(self, seconds: float) -> None:
        """The stage is done."""

    def note(self, message: str) -> None:
        """Something happened that the user should know of."""
