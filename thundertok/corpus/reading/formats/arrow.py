"""Arrow files and streams, divided by record batches."""

import io
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import pyarrow as pa

from thundertok.corpus.reading.fields import check_schema, samples_of
from thundertok.corpus.reading.head import Head
from thundertok.corpus.reading.piece import BATCH_BYTES, FilePiece, split_evenly
from thundertok.corpus.reading.tables import TablePiece, explaining_damage
from thundertok.storage.streams import open_bytes, open_seekable

MAGIC, _STREAM_MAGIC = b"ARROW1\x00\x00", b"\xff\xff\xff\xff"
_END, _NO_END = _STREAM_MAGIC + bytes(4), "the stream has no end mark"
# A stream can only be read from its start, so each part passes over those before it. That is much quicker
# than training on them, but only while the parts are few.
_MOST_PARTS_OF_STREAM = 256


def pieces(head: Head) -> list[FilePiece] | None:
    if not head.data.startswith((MAGIC, _STREAM_MAGIC)):
        return None
    file, is_stream, size = head.file, head.data.startswith(_STREAM_MAGIC), head.file.size or head.piece_bytes
    whole = ArrowPiece(**head.piece_fields(size=size), is_stream=is_stream)
    with whole.open() as reader:
        if head.wants_text:
            whole = replace(whole, options=head.options_for(samples_of(reader.schema), file.name))
            check_schema(reader.schema, whole.options.fields, file.name)
        if (
            size <= head.piece_bytes
            or head.compression
            or not (file.is_local if is_stream else file.has_ranges)
        ):
            return [whole]
        count = sum(1 for _ in reader) if is_stream else reader.num_record_batches
    wanted = -(-size // head.piece_bytes)
    parts = split_evenly(count, min(wanted, _MOST_PARTS_OF_STREAM) if is_stream else wanted)
    return [
        replace(whole, start=part.start, stop=part.stop, size=size * len(part) // count) for part in parts
    ]


class _Watched(io.RawIOBase):
    """Arrow takes a stream that breaks off between two batches for a whole one."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        if len(data := self._stream.read(size)) < size:
            raise OSError(_NO_END)
        return data


@dataclass(frozen=True, kw_only=True)
class ArrowPiece(TablePiece):
    """The record batches from `start` to `stop`."""

    is_stream: bool
    start: int = 0
    stop: int | None = None

    @contextmanager
    def open(self) -> Iterator[Any]:
        source: AbstractContextManager[Any]
        with explaining_damage(self.file, "Arrow"):
            if self.file.is_local and not self.compression:  # What is passed over is then never read.
                source = pa.memory_map(self.file.url)
            else:
                source = (
                    open_bytes(self.file, self.compression) if self.is_stream else open_seekable(self.file)
                )
            with source as stream:
                opener = pa.ipc.open_stream if self.is_stream else pa.ipc.open_file
                if self.is_stream and not isinstance(stream, pa.MemoryMappedFile):
                    stream = _Watched(stream)
                elif self.is_stream and stream.read_at(len(_END), max(0, stream.size() - len(_END))) != _END:
                    raise OSError(_NO_END)
                yield opener(stream, options=pa.ipc.IpcReadOptions(use_threads=False))

    def tables(self, batch_bytes: int, names: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        with self.open() as reader:
            if self.is_stream:
                yield from islice(reader, self.start, self.stop)
            else:
                yield from map(reader.get_batch, range(reader.num_record_batches)[self.start : self.stop])

    def place(self, number: int) -> str:
        if self.start and self.options.on_error == "skip":
            return f"{super().place(number)} after record batch {self.start}"
        before = replace(self, start=0, stop=self.start).tables(BATCH_BYTES, None) if self.start else ()
        return super().place(sum(map(len, before)) + number)
