"""The files by which Megatron and nanotron find the documents in a token stream's shards."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.export.result import Exported
from thundertok.lm.data.streams import SPLITS, TOKENIZER_FOLDER, TokenStream
from thundertok.outputs import Inputs, check_outputs, is_same
from thundertok.storage import Folder
from thundertok.storage.records import dump

MEGATRON_LIST = "megatron.json"
_INDEXES = (".idx", ".ds.index")
_MEGATRON_TYPES = {2: 8, 4: 4}  # Its codes by width: uint16, and int32, as it has no uint32.

# Each name with its content, or with the name of the shard that it is.
Files = Iterator[tuple[str, bytes | str]]


def export_indexes(source: Folder, trainer: str, output: Folder) -> Exported:
    stream = TokenStream(source)
    stream.check_shards()
    output.check_writable()
    if is_same(output, source):
        output = source
    else:
        _check_empty(output, stream)
    present = {f"{split}/{name}" for split in SPLITS for name in (output / split).names()} | {*output.names()}
    names, copies = [], 0
    try:
        for name, content in (_for_megatron if trainer == "megatron" else _for_nanotron)(stream, output):
            names.append(name)
            if isinstance(content, str):
                output.link(name, source, content)
                copies += not (output.is_local and source.is_local)
            else:
                output.write(name, content)
    except BaseException:
        # A trainer would take some of the shards for all of them.
        with suppress(ThunderTokError):
            for name in reversed(names):
                if name not in present:
                    output.remove(name)
        raise
    notes = [f"{copies:,} shards were copied, as object storage has no links"] if copies else []
    return Exported([str(output / name) for name in names], notes)


def _check_empty(output: Folder, stream: TokenStream) -> None:
    """Only an earlier export may be there, and only one whose every shard this one replaces."""
    shards = [shard["name"] for split in SPLITS for shard in stream.manifest[split]]
    unlinked = [("--output", output / name) for name in shards if not Path(output.url, name).is_symlink()]
    check_outputs(unlinked, Inputs(files=[(stream.folder / name).url for name in shards]))
    stems = {name.removesuffix(".bin") for name in shards}
    others = [name for name in output.names() if name not in (*SPLITS, MEGATRON_LIST)]
    inner = [f"{split}/{name}" for split in SPLITS for name in (output / split).names()]
    others += [name for name in inner if name.partition(".")[0] not in stems]
    # An export writes the index of a shard before the shard.
    indexed = {
        name.removesuffix(".index").replace(".idx", ".bin") for name in inner if name.endswith(_INDEXES)
    }
    if others := others + [name for name in inner if name.endswith((".bin", ".ds")) and name not in indexed]:
        raise ThunderTokError(f"{output} holds other files, such as {others[0]}. Pass --output a new folder.")


def _for_megatron(stream: TokenStream, output: Folder) -> Files:
    width = np.dtype(stream.manifest["dtype"]).itemsize
    prefixes: dict[str, list[str]] = {split: [] for split in SPLITS}
    for split in SPLITS:
        for shard in stream.manifest[split]:
            bounds, stem = _document_bounds(stream, shard), shard["name"].removesuffix(".bin")
            count = len(bounds) - 1
            header = b"MMIDIDX\0\0" + struct.pack("<QBQQ", 1, _MEGATRON_TYPES[width], count, count + 1)
            # Each document is one of its sequences: their lengths, their places, and each document's first.
            tables = (np.diff(bounds).astype("<i4"), bounds[:-1] * width, np.arange(count + 1, dtype="<i8"))
            yield f"{stem}.idx", header + b"".join(table.tobytes() for table in tables)
            if output != stream.folder:
                yield shard["name"], shard["name"]
            prefixes[split].append(str(output / stem))
    yield MEGATRON_LIST, dump({split: prefixes.get(split) or None for split in (*SPLITS, "test")})


def _for_nanotron(stream: TokenStream, output: Folder) -> Files:
    width = np.dtype(stream.manifest["dtype"]).itemsize
    tokenizer = str(stream.folder / TOKENIZER_FOLDER)
    if "|" in tokenizer or not tokenizer.isprintable():
        raise ThunderTokError(
            f"{str(stream.folder)!r}: nanotron's .metadata cannot hold a path with | or a control character. "
            "Move the stream."
        )
    shards = {
        f"{shard['name'].removesuffix('.bin')}.ds": shard
        for split in SPLITS
        for shard in stream.manifest[split]
    }
    for name, shard in shards.items():
        yield f"{name}.index", _document_bounds(stream, shard)[1:].tobytes()
        yield f"{name}.metadata", f"{tokenizer}|{width}\n{shard['tokens']}\n".encode()
    # nanotron trains on whatever ends in .ds, so those names come when every shard has been checked.
    for name, shard in shards.items():
        yield name, shard["name"]


def _document_bounds(stream: TokenStream, shard: dict[str, Any]) -> np.ndarray:
    """Where each document starts, with the token before it, and where the last one ends."""
    starts, position, checksum = [], 0, 0
    first = stream.manifest["eos_id"] if stream.bos_id is None else stream.bos_id
    for block in stream.folder.blocks(shard["name"]):
        ids = np.frombuffer(block, stream.manifest["dtype"])
        starts.append(position + np.flatnonzero(ids == first))
        position, checksum = position + len(ids), zlib.crc32(block, checksum)
    if checksum != shard["crc32"]:
        raise ThunderTokError(
            f"{stream.folder / shard['name']} is damaged, as its checksum has changed. "
            "Restore it, or tokenize again into a new folder."
        )
    return np.concatenate([*starts, [position]]).astype("<i8")
