"""Keeps a worker's arrays in memory while its budget lasts, and on disk after that."""

import mmap
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import IO, NamedTuple
from weakref import WeakSet

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.kernel.strings import frozen
from thundertok.utils.allocator import return_free_memory


@dataclass
class MemoryBudget:
    """The bytes that the lists of one worker may still hold in memory, and how many went to disk."""

    free: int
    spilled: int = 0
    lists: WeakSet["SpillList"] = field(default_factory=WeakSet)
    _aside: dict[str, int] = field(default_factory=dict)

    def set_aside(self, purpose: str, size: int) -> None:
        """Keep at least `size` bytes free from now on, spilling what is in the way."""
        if (more := size - self._aside.get(purpose, 0)) > 0:
            self._aside[purpose] = size
            self.free -= more
            for each in self.lists:
                each.spill_excess()
            return_free_memory()


class _Spilled(NamedTuple):
    start: int
    size: int
    layout: list[tuple[np.dtype, int, int]]  # Type, length and offset of each array.


class SpillList:
    """A list of tuples of flat, read-only arrays.

    What is spilled goes to one nameless file, which the system removes however the process ends. It is
    mapped back on each access, and leaves memory again when the caller drops it.
    """

    def __init__(self, budget: MemoryBudget) -> None:
        self._budget = budget
        self._items: list[list[np.ndarray] | _Spilled] = []
        self._held = 0
        self._file: IO[bytes] | None = None
        budget.lists.add(self)

    def __len__(self) -> int:
        return len(self._items)

    def append(self, *arrays: np.ndarray) -> None:
        size = sum(array.nbytes for array in arrays)
        if size <= max(self._budget.free, 0):
            self._budget.free -= size
            self._held += size
            self._items.append(list(map(frozen, arrays)))
        else:
            self._items.append(self._spill(arrays))

    def spill_excess(self) -> None:
        """Move items to disk for as long as the budget is overdrawn."""
        for index, item in enumerate(self._items):
            if self._budget.free < 0 and not isinstance(item, _Spilled) and any(map(len, item)):
                spilled = self._spill(item)
                self.release(index)
                self._items[index] = spilled

    def _spill(self, arrays: Sequence[np.ndarray]) -> _Spilled:
        try:
            spilled = self._write(arrays)
        except OSError as error:
            raise ThunderTokError(
                f"cannot spill shards to {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a disk with room, or raise --memory."
            ) from error
        self._budget.spilled += sum(array.nbytes for array in arrays)
        return spilled

    def _write(self, arrays: Sequence[np.ndarray]) -> _Spilled:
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
            self._budget.free, self._held = self._budget.free + size, self._held - size

    def clear(self) -> None:
        self._budget.free += self._held
        self._items, self._held = [], 0
        if self._file is not None:
            self._file.close()
            self._file = None
        return_free_memory()
