"""Keeps a worker's arrays in memory while its budget lasts, and on disk after that."""

import mmap
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.strings import frozen
from thundertok.training.allocator import return_free_memory


@dataclass
class Room:
    """The bytes that the shelves of one worker may still hold in memory, and how many went to disk."""

    free: int
    spilled: int = 0


class _Spilled(NamedTuple):
    start: int
    size: int
    layout: list[tuple[np.dtype, int, int]]  # Type, length and offset of each array.


class Shelf:
    """A list of tuples of flat, read-only arrays.

    What is spilled goes to one nameless file, which the system removes however the process ends. It is
    mapped back on each access, and leaves memory again when the caller drops it.
    """

    def __init__(self, room: Room) -> None:
        self._room = room
        self._items: list[list[np.ndarray] | _Spilled] = []
        self._held = 0
        self._file: IO[bytes] | None = None

    def __len__(self) -> int:
        return len(self._items)

    def append(self, *arrays: np.ndarray) -> None:
        size = sum(array.nbytes for array in arrays)
        if size <= max(self._room.free, 0):
            self._room.free -= size
            self._held += size
            self._items.append(list(map(frozen, arrays)))
            return
        try:
            self._items.append(self._spill(arrays))
        except OSError as error:
            raise ThunderTokError(
                f"cannot spill shards to {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a disk with room, or raise --memory."
            ) from error
        self._room.spilled += size

    def _spill(self, arrays: Sequence[np.ndarray]) -> _Spilled:
        self._file = file = self._file or tempfile.TemporaryFile(prefix="thundertok-")  # noqa: SIM115
        start = file.seek(file.tell() + -file.tell() % mmap.ALLOCATIONGRANULARITY)
        layout = []
        for array in arrays:
            layout.append((array.dtype, len(array), file.tell() - start))
            file.write(array.data)
            file.write(bytes(-file.tell() % 8))
        file.flush()
        return _Spilled(start, file.tell() - start, layout)

    def __getitem__(self, index: int) -> list[np.ndarray]:
        item = self._items[index]
        if not isinstance(item, _Spilled):
            return item
        assert self._file is not None
        mapped = mmap.mmap(self._file.fileno(), item.size, access=mmap.ACCESS_READ, offset=item.start)
        return [np.frombuffer(mapped, *entry) for entry in item.layout]

    def release(self, index: int) -> None:
        """Give back the memory of an item. The others keep their numbers."""
        item, self._items[index] = self._items[index], []
        if not isinstance(item, _Spilled):
            size = sum(array.nbytes for array in item)
            self._room.free, self._held = self._room.free + size, self._held - size

    def clear(self) -> None:
        self._room.free += self._held
        self._items, self._held = [], 0
        if self._file is not None:
            self._file.close()
            self._file = None
        return_free_memory()
