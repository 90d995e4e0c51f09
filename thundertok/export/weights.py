"""A model's safetensors, read a few rows at a time.

The `safetensors` package reads neither ranges of a URL nor, without torch, bfloat16.
"""

import json
from dataclasses import dataclass
from math import prod

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.storage import Folder
from thundertok.storage.records import read_json

SINGLE, INDEX = "model.safetensors", "model.safetensors.index.json"
FLOATS = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2"}
_LARGEST_HEADER = 100_000_000  # The format's own limit.


@dataclass(frozen=True)
class StoredTensor:
    name: str
    folder: Folder
    file: str
    dtype: str
    shape: tuple[int, ...]
    start: int

    def rows(self, first: int, stop: int) -> np.ndarray:
        """As float32."""
        dtype = np.dtype(FLOATS[self.dtype])
        width = prod(self.shape[1:]) * dtype.itemsize
        data = self.folder.read_range(self.file, self.start + first * width, self.start + stop * width)
        values = np.frombuffer(data, dtype).reshape(-1, *self.shape[1:])
        if self.dtype == "BF16":
            return (values.astype(np.uint32) << 16).view(np.float32)
        return values.astype(np.float32)


def read_tensors(folder: Folder) -> dict[str, StoredTensor]:
    """Where each tensor lies. A file that is missing or cut short is noticed here."""
    if folder.exists(SINGLE):  # It wins over an index, as it does in Transformers.
        return _read_header(folder, SINGLE)
    if not folder.exists(INDEX):
        raise ThunderTokError(f"{folder}: holds no {SINGLE}. Save the model as safetensors.")
    homes, present = read_json(folder, INDEX).get("weight_map"), folder.names()
    if not isinstance(homes, dict):
        raise ThunderTokError(f"{folder / INDEX}: it has no weight_map. Restore it, or save the model again.")
    tensors: dict[str, StoredTensor] = {}
    for file in sorted(set(map(str, homes.values()))):
        if file not in present:
            raise ThunderTokError(f"{folder}: {file!r} is missing, though {INDEX} lists it. Restore it.")
        tensors |= _read_header(folder, file)
    for name in sorted(homes.keys() - tensors.keys()):
        raise missing_tensor(folder, name)
    return tensors


def missing_tensor(folder: Folder, name: str) -> ThunderTokError:
    return ThunderTokError(
        f"{folder}: the tensor {name!r} is missing. Restore the weights, or save them again."
    )


def _read_header(folder: Folder, file: str) -> dict[str, StoredTensor]:
    def damaged(cause: str) -> ThunderTokError:
        return ThunderTokError(f"{folder / file}: truncated or damaged, as {cause}. Copy or save it again.")

    size = folder.size(file)
    body = 8 + int.from_bytes(folder.read_range(file, 0, 8), "little") if size >= 8 else 0
    if not 8 < body <= min(size, _LARGEST_HEADER):
        raise damaged("it has no whole safetensors header")
    header, tensors, expected = folder.read_range(file, 8, body), {}, body
    try:
        for name, entry in json.loads(header).items():
            if name == "__metadata__":
                continue
            (start, end), dtype = map(int, entry["data_offsets"]), entry["dtype"]
            shape = tuple(map(int, entry["shape"]))
            if start < 0 or (
                dtype in FLOATS and end - start != prod(shape) * np.dtype(FLOATS[dtype]).itemsize
            ):
                raise ValueError
            tensors[name] = StoredTensor(name, folder, file, dtype, shape, body + start)
            expected = max(expected, body + end)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise damaged("its header cannot be read") from None
    if size != expected:
        raise damaged(f"it has {size:,} bytes where its header says {expected:,}")
    return tensors
