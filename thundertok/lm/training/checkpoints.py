"""Checkpoints as whole float32 tensors in safetensors, which any number of workers at any stage can load."""

import re
import zlib
from collections.abc import Iterator
from typing import Any

import safetensors.torch
from torch import Tensor

from thundertok.errors import ThunderTokError
from thundertok.lm.training.engine import Engine
from thundertok.lm.training.optimizer import MOMENTS
from thundertok.storage import Folder
from thundertok.storage.records import read_record, write_record

MARKER, WEIGHTS = "checkpoint.json", "weights"
SKIPPED = "skipped_steps"  # A key of the position, once there are any.
PART_ELEMENTS = 1 << 27  # Half a gigabyte, which bounds the memory that saving and loading take.


class NotFinite(ThunderTokError):
    """The run has diverged."""


class Checkpoint:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._record = read_record(folder, MARKER)
        self.position: dict[str, int] = self._record["position"]

    def tensors(self, kind: str) -> Iterator[tuple[str, Tensor]]:
        for name in self._files(kind):
            yield from self._read(name).items()

    def restore(self, engine: Engine) -> None:
        updates = self.position["step"] - self.position.get(SKIPPED, 0)
        moments = {moment: self._shared(moment, engine) for moment in MOMENTS}
        engine.restore(updates, self._shared(WEIGHTS, engine), moments)

    def _shared(self, kind: str, engine: Engine) -> Iterator[tuple[str, Tensor]]:
        """The workers each fetch another file and send it to the rest, so that storage serves it once."""
        files = self._files(kind)
        for first in range(0, len(files), engine.workers):
            turn = files[first : first + engine.workers]
            mine = self._read(turn[engine.rank]) if engine.rank < len(turn) else {}
            for owner in range(len(turn)):
                yield from engine.broadcast(mine, owner)

    def _files(self, kind: str) -> list[str]:
        return [name for name in self._record["files"] if name.startswith(f"{kind}-")]

    def _read(self, name: str) -> dict[str, Tensor]:
        data = self.folder.read(name) if self.folder.exists(name) else b""
        if zlib.crc32(data) != self._record["files"][name]:
            raise ThunderTokError(
                f"{self.folder / name} is missing or damaged. "
                f"Delete {self.folder} to resume from the checkpoint before it."
            )
        return safetensors.torch.load(data)


class CheckpointFolder:
    """A folder for each. It counts once it has its marker, which is written last and removed first."""

    def __init__(self, output: Folder) -> None:
        self._folder = output / "checkpoints"

    def latest(self) -> Checkpoint | None:
        whole = self._whole()
        return Checkpoint(self._folder / whole[-1]) if whole else None

    def at(self, step: int) -> Checkpoint | None:
        folder = self._folder / step_name(step)
        return Checkpoint(folder) if folder.exists(MARKER) else None

    def save(self, engine: Engine, position: dict[str, int], keep: int) -> None:
        """All workers gather each part, and they take turns to write."""
        folder = self._folder / step_name(position["step"])
        parts = [
            (f"{moment or WEIGHTS}-{number:05}.safetensors", moment, names)
            for moment in (None, *MOMENTS)
            for number, names in enumerate(_parts(engine.sizes(moment)))
        ]
        checksums = [0] * len(parts)
        for first in range(0, len(parts), engine.workers):
            mine: dict[str, Tensor] = {}
            for rank, (_, moment, names) in enumerate(parts[first : first + engine.workers]):
                for name in names:
                    tensor = engine.gather(name, moment)
                    if not tensor.isfinite().all():
                        raise NotFinite(f"{name} is not finite after step {position['step']:,}")
                    if rank == engine.rank:
                        mine[name] = tensor.to("cpu", copy=True)
            if mine:
                data = safetensors.torch.save(mine)
                folder.write(parts[first + engine.rank][0], data)
                checksums[first + engine.rank] = zlib.crc32(data)
        sums = engine.total(*checksums)  # This also waits until every part is written.
        if engine.rank == 0:
            files: dict[str, Any] = {part[0]: int(sum_) for part, sum_ in zip(parts, sums, strict=True)}
            write_record(folder, MARKER, {"position": position, "files": files})
            kept = self._whole()[-keep:]
            for name in self._names():
                if name not in kept:
                    self._folder.remove(f"{name}/{MARKER}")
                    self._folder.remove(name)

    def _names(self) -> list[str]:
        return [name for name in self._folder.names() if re.fullmatch(r"step-\d+", name)]

    def _whole(self) -> list[str]:
        return [name for name in self._names() if self._folder.exists(f"{name}/{MARKER}")]


def step_name(step: int) -> str:
    return f"step-{step:08}"


def _parts(sizes: dict[str, int]) -> list[list[str]]:
    parts: list[list[str]] = []
    room = 0
    for name, size in sizes.items():
        if size > room:
            parts.append([])
            room = PART_ELEMENTS
        parts[-1].append(name)
        room -= size
    return parts
