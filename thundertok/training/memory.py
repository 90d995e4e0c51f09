"""Turns the memory budget of a machine into a shard size and a spill threshold for each worker.

The constants are peaks measured on the English and Korean corpora, rounded up.
"""

import resource
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from thundertok.errors import ThunderTokError
from thundertok.sizes import format_size
from thundertok.training.config import TrainConfig

PROCESS_BYTES = 300_000_000  # Python with Numba and Arrow loaded.
_DRIVER_BYTES_A_SEED = 300
_WORKER_BYTES_A_SEED = 250
_SMALLEST_SHARD = 4 << 20
# Larger shards sort more slowly, since their suffix arrays leave the cache.
_LARGEST_SHARD = 8 << 20


class Plan(NamedTuple):
    shard_bytes: int  # The size of shard to aim for.
    shard_limit: int  # The largest that fits.
    shelf_bytes: int


def _bytes_a_shard_byte(config: TrainConfig) -> int:
    return 96 if config.phrases in ("inside-words", "any") else 24


def _fixed_costs(config: TrainConfig, process_each: bool) -> tuple[int, int]:
    """What a machine needs once, with the driver on it, and what each of its workers needs besides shards."""
    once = PROCESS_BYTES + _DRIVER_BYTES_A_SEED * config.seeds
    return once, _WORKER_BYTES_A_SEED * config.seeds + PROCESS_BYTES * process_each


def most_workers(memory: int, config: TrainConfig, process_each: bool) -> int:
    """How many workers fit a machine's budget, at least one."""
    once, each = _fixed_costs(config, process_each)
    return max((memory - once) // (each + _SMALLEST_SHARD * _bytes_a_shard_byte(config)), 1)


def plan_memory(memory: int, workers: int, config: TrainConfig, process_each: bool) -> Plan:
    """The plan for each of the `workers` that share `memory` bytes, as threads or a process each."""
    once, each = _fixed_costs(config, process_each)
    factor = _bytes_a_shard_byte(config)
    spare = (memory - once) // workers - each
    if spare < _SMALLEST_SHARD * factor:
        least = once + workers * (each + _SMALLEST_SHARD * factor)
        raise ThunderTokError(
            f"{format_size(memory)} of memory is too little for {workers} worker(s) and "
            f"{config.seeds:,} seeds. Pass --memory {-(-least // 10**7) * 10}MB or more, "
            "fewer --workers, or fewer seeds (--set seeds=N)."
        )
    shard_bytes = min(spare // factor, _LARGEST_SHARD)
    return Plan(shard_bytes, min(spare // factor, 1 << 30), spare - shard_bytes * factor)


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
