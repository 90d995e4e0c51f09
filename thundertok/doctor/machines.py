"""Checks of the workers themselves: their software, the storage, and the network between them.

All workers run each check together. It gives the same text on all of them, or raises `Failed` on all.
"""

import platform
import socket
import time
from collections import defaultdict
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from thundertok.errors import ThunderTokError
from thundertok.storage import Folder
from thundertok.utils.sizes import format_size
from thundertok.version import __version__

Result = TypeVar("Result")

_PACKAGES = ("torch", "deepspeed", "transformers", "ray", "numpy")
_FILE_BYTES = 16_000_000
_ELEMENTS = {"cpu": 1 << 20, "cuda": 1 << 26}


class Failed(ThunderTokError):
    """A check has failed, and every worker knows."""


def on_each(action: Callable[[], Result]) -> list[Result]:
    """What `action` gives on each worker. If it fails on one, all raise, so that none is left waiting."""
    result, problem = None, None
    try:
        result = action()
    except ThunderTokError as error:
        problem = f"worker {dist.get_rank()} on {socket.gethostname()}: {error}"
    outcomes: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(outcomes, (result, problem))
    if problems := [problem for _, problem in outcomes if problem]:
        raise Failed(problems[0] + f" ({len(problems) - 1} more failed.)" * (len(problems) > 1))
    return [result for result, _ in outcomes]


def software() -> dict[str, str]:
    python = ".".join(platform.python_version_tuple()[:2])
    return {"Python": python, "thundertok": __version__} | {name: version(name) for name in _PACKAGES}


def check_versions(device: torch.device, of_driver: dict[str, str]) -> str:
    def describe() -> tuple[str, dict[str, str]]:
        found = software()
        if device.type == "cuda":
            nccl = ".".join(map(str, torch.cuda.nccl.version()))
            found |= {
                "CUDA": str(torch.version.cuda),
                "NCCL": nccl,
                "GPU": torch.cuda.get_device_name(device),
            }
        return socket.gethostname(), found

    workers = on_each(describe)
    for name in workers[0][1]:
        places = defaultdict(list)
        for place, found in [*workers, ("the driver", of_driver)]:
            if name in found:
                # A head without GPUs may well have the CPU build of the same torch.
                places[found[name].partition("+")[0]].append(place)
        if len(places) > 1:
            seen = ", ".join(f"{value} on {where[0]}" for value, where in places.items())
            raise Failed(f"{name} differs: {seen}. Give every node the same.")
    return ", ".join(f"{name} {value}" for name, value in workers[0][1].items())


def check_storage(folder: Folder) -> str:
    """Each worker writes a file, and reads that of the next."""
    rank, workers = dist.get_rank(), dist.get_world_size()

    def content(owner: int) -> bytes:
        return np.random.default_rng(owner).bytes(_FILE_BYTES)

    def write() -> float:
        data, started = content(rank), time.perf_counter()
        folder.write(f"worker-{rank}", data)
        return time.perf_counter() - started

    def read() -> float:
        expected, name = content(other := (rank + 1) % workers), f"worker-{other}"
        started = time.perf_counter()
        if not folder.exists(name) or folder.read(name) != expected:
            raise ThunderTokError(
                f"it does not see what worker {other} wrote to {folder / name}. "
                "Use a shared file system or object storage."
            )
        return time.perf_counter() - started

    written, fetched = (format_size(round(_FILE_BYTES / max(on_each(action)))) for action in (write, read))
    return f"the slowest worker writes {written}/s and reads {fetched}/s"


def check_collectives(device: torch.device) -> str:
    """The four that training uses, each against the result that it must give."""
    rank, workers = dist.get_rank(), dist.get_world_size()
    share, total = _ELEMENTS[device.type] // workers, workers * (workers + 1) / 2
    own = torch.full((workers * share,), rank + 1.0, device=device)

    summed, sent, seconds = own.clone(), own.clone(), []
    for _ in range(3):  # The first also sets the connections up.
        summed.copy_(own)[0].item()  # Reading a value waits for a GPU.
        started = time.perf_counter()
        dist.all_reduce(summed)
        summed[0].item()
        seconds.append(time.perf_counter() - started)
    gathered, scattered = torch.zeros_like(own), own.new_zeros(share)
    dist.all_gather(list(gathered.split(share)), own[:share])
    dist.reduce_scatter(scattered, list(own.split(share)))
    dist.broadcast(sent, workers - 1)
    ranks = torch.arange(1, workers + 1, device=device).repeat_interleave(share)

    def judge() -> float:
        results = {
            "all-reduce": summed == total,
            "all-gather": gathered == ranks,
            "reduce-scatter": scattered == total,
            "broadcast": sent == workers,
        }
        for name, is_right in results.items():
            if not is_right.all():
                raise ThunderTokError(f"{name} gave a wrong result. Check that node's devices and network.")
        return min(seconds)

    speed = format_size(round(own.nbytes / max(on_each(judge))))
    return "one worker, so nothing is sent" if workers == 1 else f"right results; all-reduce sums {speed}/s"
