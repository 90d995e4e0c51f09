"""Work on many files that is mostly waiting for a server."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREADS = 32
_NOTICE_SECONDS = 5.0


def in_threads(action: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """After an error or an interrupt, no further item is begun."""
    if len(items) < 2:
        return list(map(action, items))
    pool = ThreadPoolExecutor(_THREADS)
    try:
        return list(pool.map(action, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class Counter:
    """Says "opened 1,200 of 100,000 files" every few seconds, and so nothing of quick work."""

    def __init__(self, verb: str, total: int | None = None) -> None:
        self._verb, self._total, self._done = verb, total, 0
        self._lock, self._told_at = threading.Lock(), time.monotonic()

    def add(self, count: int = 1) -> None:
        with self._lock:
            self._done += count
            if time.monotonic() - self._told_at >= _NOTICE_SECONDS and self._done != self._total:
                self._told_at = time.monotonic()
                total = f" of {self._total:,}" if self._total else ""
                logging.getLogger(__name__).info(f"{self._verb} {self._done:,}{total} files")
