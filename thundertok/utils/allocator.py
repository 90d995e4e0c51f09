"""Allocators keep freed pages for reuse. That wastes memory where the next stage allocates other sizes, or
in another thread, and saves time where each step allocates the same."""

import ctypes
from contextlib import suppress

import pyarrow as pa

_NOT_GLIBC = (AttributeError, OSError, TypeError)
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # From malloc.h.


def return_free_memory() -> None:
    pa.default_memory_pool().release_unused()
    with suppress(*_NOT_GLIBC):
        ctypes.CDLL(None).malloc_trim(0)


def return_large_blocks_at_once() -> None:
    """Left alone, glibc keeps up to 64 MB for each thread that `return_free_memory` cannot reach.

    This cannot be undone, so it is for processes of our own, and not for a library user's.
    """
    with suppress(*_NOT_GLIBC):
        ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, 3 << 20)
        ctypes.CDLL(None).mallopt(_TRIM_THRESHOLD, 8 << 20)


def keep_large_blocks() -> None:
    """Otherwise the system zeroes the pages of every large tensor anew. This cannot be undone either."""
    with suppress(*_NOT_GLIBC):
        ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, 32 << 20)  # The most that glibc allows.
        ctypes.CDLL(None).mallopt(_TRIM_THRESHOLD, 1 << 30)
