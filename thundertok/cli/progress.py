"""Progress on standard error: bars on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from thundertok.utils.progress import Progress

_LOG_EVERY_SECONDS = 30


class LogLines(Progress):
    def begin(self, name: str, detail: str) -> None:
        self._label = f"{name} ({detail})" if detail else name
        self._logged_at = time.monotonic()
        self.note(f"{self._label} ...")

    def advance(self, fraction: float) -> None:
        if time.monotonic() - self._logged_at >= _LOG_EVERY_SECONDS:
            self._logged_at = time.monotonic()
            self.note(f"{self._label}: {fraction:.0%}")

    def end(self, seconds: float) -> None:
        self.note(f"{self._label}: {seconds:.1f} s")

    def note(self, message: str) -> None:
        print(f"{time.strftime('%H:%M:%S')} {message}", file=sys.stderr, flush=True)


class Bars(Progress):
    """One bar a stage. A stage that comes again reuses its bar."""

    def __init__(self, display: bars.Progress) -> None:
        super().__init__()
        self._display = display
        self._tasks: dict[str, bars.TaskID] = {}

    def begin(self, name: str, detail: str) -> None:
        if name not in self._tasks:
            self._tasks[name] = self._display.add_task(name, total=1, detail="", seconds="")
        self._name, self._task = name, self._tasks[name]
        self._display.update(self._task, completed=0, detail=detail)

    def advance(self, fraction: float) -> None:
        self._display.update(self._task, completed=fraction)

    def end(self, seconds: float) -> None:
        self._display.update(self._task, completed=1, seconds=f"{self.seconds[self._name]:.1f} s")

    def note(self, message: str) -> None:
        self._display.console.print(message, markup=False, highlight=False, emoji=False)


@contextmanager
def show_progress() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield LogLines()
        return
    columns = (
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.fields[seconds]}", justify="right"),
        bars.TextColumn("{task.fields[detail]}", style="dim"),
    )
    with bars.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as display:
        yield Bars(display)
