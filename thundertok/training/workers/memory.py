"""Turns the memory budget of a machine into a shard size and a spill threshold for each worker.

Two costs show only once the text is known: a long chunk, which is never split, and long seeds. Their
memory is taken from the arrays that a worker holds, and what spilling cannot free is refused.

The constants are measured peaks, rounded up.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.kernel.strings import Strings
from thundertok.training.chunks import Counted
from thundertok.training.config import TrainConfig
from thundertok.utils.sizes import format_size

PROCESS_BYTES = 300_000_000  # Python with Numba and Arrow loaded.
_DRIVER_BYTES_A_SEED = 300
_WORKER_BYTES_A_SEED = 250
_SMALLEST_SHARD = 4_000_000
# Larger shards sort more slowly, since their suffix arrays leave the cache.
_LARGEST_SHARD = 8 << 20
_BYTES_A_SHARD_BYTE = 24
_SLACK = 32 << 20  # A process may keep so much for each worker, if that leaves most of what is spare.
_BYTES_AN_UNSORTED_BYTE = 6  # A shard is sorted in parts, but merged and matched whole.
# The planned costs cover this much beside a long chunk. Only other long chunks in its shard need more.
_ORDINARY_REST = 2 * _LARGEST_SHARD * _BYTES_AN_UNSORTED_BYTE


class MemoryPlan(NamedTuple):
    shard_bytes: int  # The size of shard to aim for.
    shard_limit: int  # The largest that fits.
    resident_bytes: int
    spare_bytes: int = 1 << 62  # The held arrays and the work on a shard, together.
    memory: int = 0  # The budget of the machine,
    workers: int = 1  # and how many share it.
    slack: int = 0  # What the worker's process may keep of the memory that it has freed.


def node_budgets(
    workers: Sequence[tuple[str, Mapping[str, int]]], allotments: Mapping[str, int]
) -> dict[str, int]:
    """What the workers of each node may use together, from each worker's node and `memory_budgets`.

    It is the least of the node's allotment and of its share in a machine or a control group.
    """
    on_node = Counter(node for node, _ in workers)
    sharing = Counter(key for _, limits in workers for key in limits)
    budgets: dict[str, int] = {}
    for node, limits in workers:
        share = min(limit * on_node[node] // sharing[key] for key, limit in limits.items())
        budgets[node] = min(share, budgets.get(node) or allotments.get(node) or share)
    return budgets


def _fixed_costs(config: TrainConfig, process_each: bool) -> tuple[int, int]:
    """What a machine needs once, with the driver on it, and what each of its workers needs besides shards."""
    once = PROCESS_BYTES + _DRIVER_BYTES_A_SEED * config.seeds
    return once, _WORKER_BYTES_A_SEED * config.seeds + PROCESS_BYTES * process_each


def most_workers(memory: int, config: TrainConfig, process_each: bool) -> int:
    """How many workers fit a machine's budget, at least one."""
    once, each = _fixed_costs(config, process_each)
    return max((memory - once) // (each + _SMALLEST_SHARD * _BYTES_A_SHARD_BYTE), 1)


def plan_memory(memory: int, workers: int, config: TrainConfig, process_each: bool) -> MemoryPlan:
    """The plan for each of the `workers` that share `memory` bytes, as threads or a process each."""
    once, each = _fixed_costs(config, process_each)
    factor = _BYTES_A_SHARD_BYTE
    spare = (memory - once) // workers - each
    if spare < _SMALLEST_SHARD * factor:
        least = once + workers * (each + _SMALLEST_SHARD * factor)
        raise ThunderTokError(
            f"{format_size(memory)} of memory is too little for {workers} worker(s) and "
            f"{config.seeds:,} seeds. Pass {_flag(least)} or more, "
            "fewer --workers, or fewer seeds (--set seeds=N)."
        )
    shard_bytes = min(spare // factor, _LARGEST_SHARD)
    shard_limit = min(spare // factor, 1 << 30)
    slack = _SLACK * (spare >= 8 * _SLACK)
    resident = spare - shard_bytes * factor - 2 * slack  # It grows further before anyone looks.
    slack *= 1 if process_each else workers
    return MemoryPlan(shard_bytes, shard_limit, resident, spare, memory, workers, slack)


def _flag(memory: int) -> str:
    return f"--memory {-(-memory // 10**7) * 10}MB"


def _way_out(plan: MemoryPlan, spare: int) -> str:
    """The flags that give each worker `spare` bytes."""
    fixed = plan.memory - plan.workers * plan.spare_bytes
    # The workers are named, since a larger budget may otherwise bring more of them.
    together = f"Pass {_flag(fixed + plan.workers * spare)} or more with {plan.workers} worker(s) a machine"
    return together + ", or fewer --workers" * (plan.workers > 1)


def _bytes_a_chunk_byte(config: TrainConfig) -> int:
    return 28 if config.score == "savings" else 16


def _chunk_too_long(chunks: Counted, needed: int, config: TrainConfig, plan: MemoryPlan) -> ThunderTokError:
    data, offsets = chunks.strings
    start, end = offsets[np.diff(offsets).argmax() :][:2]
    opening = data[start : min(start + 40, end)].tobytes().decode(errors="ignore")
    limit = plan.spare_bytes // _bytes_a_chunk_byte(config)
    cause = f"has room for {format_size(limit)} of such text in one piece"
    if end - start <= limit:
        cause = f"cannot hold it with the {format_size(len(data) - (end - start))} that share its shard"
    return ThunderTokError(
        f"the text that starts {opening!r} goes on for {format_size(end - start)} with no newline or other "
        f"place to cut it, and {format_size(plan.memory)} of memory {cause}. "
        f"{_way_out(plan, needed + _ORDINARY_REST)}, or break the text into lines."
    )


def _longest(chunks: Counted) -> int:
    return int(np.diff(chunks.strings.offsets).max(initial=0))


def check_chunks(chunks: Counted, config: TrainConfig, plan: MemoryPlan) -> None:
    """Refuse a chunk that can never fit, as soon as it is read."""
    if (needed := _longest(chunks) * _bytes_a_chunk_byte(config)) > plan.spare_bytes:
        raise _chunk_too_long(chunks, needed, config, plan)


def room_for_shard(chunks: Counted, config: TrainConfig, plan: MemoryPlan) -> int:
    """What work on this shard takes from the held arrays."""
    longest = _longest(chunks)
    rest = len(chunks.strings.data) - longest
    needed = longest * _bytes_a_chunk_byte(config) + rest * _BYTES_AN_UNSORTED_BYTE
    if needed - _ORDINARY_REST > plan.spare_bytes:
        raise _chunk_too_long(chunks, needed, config, plan)
    return needed - plan.shard_bytes * _BYTES_A_SHARD_BYTE


def ranking_bytes(seeds: Strings) -> int:
    """What the driver needs to merge these strings with as many others."""
    return 7 * len(seeds.data) + 180 * len(seeds.offsets)


def matching_bytes(seeds: Strings, config: TrainConfig) -> int:
    """What building the automaton needs at most, which is when no two seeds end alike."""
    units = len(seeds.data)
    if config.partial_characters == "none":
        units = int(np.count_nonzero(seeds.data.view(np.int8) >= -0x40))
    return 36 * units + 2 * len(seeds.data) + 60 * len(seeds.offsets)


def room_for_seeds(needed: int, config: TrainConfig, plan: MemoryPlan) -> int:
    """What each worker must spill so that work on the seeds may take `needed` bytes.

    The workers are idle meanwhile, so their own allowance for seeds goes to it too.
    """
    share = (needed - _DRIVER_BYTES_A_SEED * config.seeds) // plan.workers
    share -= _WORKER_BYTES_A_SEED * config.seeds
    if share > plan.spare_bytes:
        raise ThunderTokError(
            f"the seeds of this corpus are too long for {format_size(plan.memory)} of memory. "
            f"{_way_out(plan, share)}, or lower seeds or max_token_characters (--set KEY=N)."
        )
    return share
