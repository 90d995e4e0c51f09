"""The cores and the memory that this process may use."""

import math
import os
import resource
import sys
from contextlib import suppress
from pathlib import Path

import psutil


def usable_cores() -> int:
    """The cores that the process is allowed on, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        return cores


def default_memory() -> int:
    """Three quarters of what is free on this machine, or in its container."""
    free = psutil.virtual_memory().available
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            free = min(free, int(Path(path).read_text()))
    return int(free * 3 // 4)


def peak_memory() -> int:
    """The most that this process has had resident."""
    with suppress(OSError, IndexError):  # On Linux, `ru_maxrss` starts from the parent's peak.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
