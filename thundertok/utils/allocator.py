"""Allocators keep freed pages for reuse. That wastes memory where the next stage allocates other sizes, or
in another thread, and saves time where each step allocates the same."""

import ctypes
from contextlib import suppress
from dataclasses import dataclass

import psutil
import pyarrow as pa

_NOT_GLIBC = (AttributeError, OSError, TypeError)
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # From malloc.h.


@dataclass
class _Process:
    is_ours: bool = False
    slack: int = 0
    least_resident: int = 0  # Since free memory was last returned.


_process = _Process()


def return_free_memory() -> None:
    """Unless the process has grown by less than its slack since this was last done."""
    if _process.slack and (resident := _resident()) < _process.least_resident + _process.slack:
        _process.least_resident = min(_process.least_resident, resident)
        return
    pa.default_memory_pool().release_unused()
    with suppress(*_NOT_GLIBC):
        ctypes.CDLL(None).malloc_trim(0)
    _process.least_resident = _resident()


def _resident() -> int:
    return psutil.Process().memory_info().rss


def _set(options: dict[int, int]) -> None:
    with suppress(*_NOT_GLIBC):
        for option, value in options.items():
            ctypes.CDLL(None).mallopt(option, value)


def return_large_blocks_at_once() -> None:
    """Left alone, glibc keeps up to 64 MB for each thread that `return_free_memory` cannot reach.

    This cannot be undone, so it is for processes of our own, and not for a library user's.
    """
    _process.is_ours, _process.slack = True, 0
    _set({_MMAP_THRESHOLD: 3 << 20, _TRIM_THRESHOLD: 8 << 20, _TOP_PAD: 128 << 10})


def allow_slack(slack: int) -> None:
    """Let a process of our own keep about so many freed bytes, since fresh pages take a tenth of a run."""
    if _process.is_ours:
        return_large_blocks_at_once()
        if slack:
            _process.slack = slack
            keep_large_blocks()
            _set({_TOP_PAD: 64 << 20})  # Or a thread's heap is unmapped whenever it is empty.


def keep_large_blocks() -> None:
    """Otherwise the system zeroes the pages of every large tensor anew. This cannot be undone either."""
    _set({_MMAP_THRESHOLD: 32 << 20, _TRIM_THRESHOLD: 1 << 30})  # The first is the most that glibc allows.
