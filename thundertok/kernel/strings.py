"""Many byte strings in two flat arrays, which is how text reaches a kernel."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pyarrow as pa


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view. Numba compiles a kernel again if an argument is writable only at times."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


class Strings(NamedTuple):
    """String i is `data[offsets[i] : offsets[i + 1]]`, as in Arrow. Both arrays are read-only."""

    data: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, data: np.ndarray, offsets: np.ndarray) -> "Strings":
        return cls(frozen(data), frozen(offsets))

    @classmethod
    def from_list(cls, items: Sequence[bytes]) -> "Strings":
        offsets = np.zeros(len(items) + 1, np.int64)
        np.cumsum(np.fromiter(map(len, items), np.int64, len(items)), out=offsets[1:])
        return cls.of(np.frombuffer(b"".join(items), np.uint8), offsets)

    @classmethod
    def from_arrow(cls, array: "pa.Array") -> "Strings":
        """A view of a string or binary array. The text is not copied."""
        if len(array) == 0:
            return cls.from_list([])
        _, offsets, data = array.buffers()
        width = np.int64 if str(array.type).startswith("large") else np.int32
        bounds = np.frombuffer(offsets, width, array.offset + len(array) + 1)[array.offset :]
        return cls.of(np.frombuffer(data or b"", np.uint8), bounds.astype(np.int64, copy=False))

    def to_arrow(self) -> "pa.LargeBinaryArray":
        import pyarrow as pa

        buffers = [None, pa.py_buffer(self.offsets), pa.py_buffer(self.data)]
        return pa.Array.from_buffers(pa.large_binary(), len(self.offsets) - 1, buffers)

    def search(self, pattern: str) -> np.ndarray:
        """A mask of the strings in which an RE2 pattern matches. It passes over bytes that are not UTF-8."""
        import pyarrow as pa
        import pyarrow.compute as pc

        texts = self.to_arrow().view(pa.large_string())
        return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)
