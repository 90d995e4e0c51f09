"""The cores and the memory that this process may use."""

import math
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those around it, in both versions of cgroups.

    Slurm and systemd set their limits on an inner group. A container sees its own group as the root.
    """
    lines = ["0::/", f"1:{controller}:/"]
    with suppress(OSError):
        lines += _OWN_CGROUPS.read_text(errors="replace").splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            root = _CGROUP_ROOT / controller if controllers else _CGROUP_ROOT
            own = Path(path.lstrip("/"))
            yield from (root / group for group in (own, *own.parents))


def usable_cores() -> int:
    """The cores that the process is allowed on, within the quotas of its control groups."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _cgroups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (group / name).read_text().split())
                cores = min(cores, math.ceil(quota / period)) if quota > 0 else cores
    return cores


def memory_budgets() -> dict[str, int]:
    """Three quarters of what is free on this machine, and of each limit of its control groups.

    Processes that draw on the same memory have the same key for it.
    """
    import psutil  # Late, as encoding imports this module.

    machine = socket.gethostname()
    with suppress(OSError):
        machine += Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    limits = {machine: psutil.virtual_memory().available}
    for group in _cgroups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits[f"{machine}/{group.stat().st_ino}/{name}"] = int((group / name).read_text())
    return {key: limit * 3 // 4 for key, limit in limits.items()}


def default_memory() -> int:
    return min(memory_budgets().values())


def peak_memory() -> int:
    """The most that this process has had resident."""
    with suppress(OSError, IndexError):  # On Linux, `ru_maxrss` starts from the parent's peak.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    import resource  # Only Unix has it.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
