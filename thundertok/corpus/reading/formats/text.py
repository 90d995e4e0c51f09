"""Plain text: a document is a line. A piece owns the lines that start within its range of bytes."""

import codecs
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.corpus.reading import piece
from thundertok.corpus.reading.batches import as_batch, invalid_rows
from thundertok.corpus.reading.fields import BadRecord
from thundertok.corpus.reading.head import Head
from thundertok.corpus.reading.piece import (
    BATCH_BYTES,
    NAME_ENCODING,
    TOO_LONG,
    FilePiece,
    RangePiece,
    Tally,
    reject,
)
from thundertok.storage.reader import END
from thundertok.storage.streams import in_utf8, open_bytes

_TAIL_BYTES = 1 << 14  # Past a piece's range, where its last line ends as a rule.


def pieces(head: Head) -> list[FilePiece]:
    return TextPiece(**head.piece_fields()).divide(head.piece_bytes)


class Lines(NamedTuple):
    """Lines that hold text, with their numbers in the piece. `problems` has those that are bad, by number."""

    texts: pa.Array
    numbers: np.ndarray
    problems: dict[int, str]


@dataclass(frozen=True, kw_only=True)
class TextPiece(RangePiece):
    def records(self) -> Iterator[tuple[int, Any]]:
        for texts, numbers, problems in self._blocks(BATCH_BYTES):
            records = dict(zip(numbers.tolist(), map(self._record, texts.to_pylist()), strict=True))
            yield from sorted(
                (records | {at: BadRecord(problem) for at, problem in problems.items()}).items()
            )

    def decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        for texts, numbers, problems in self._blocks(batch_bytes):
            for number, problem in problems.items():
                reject(self.options, tally, partial(self.place, number), problem)
            if len(numbers):
                yield self._batch(texts, numbers, tally, columns)

    def _cleaned(self, block: bytes) -> bytes:
        """An end-of-text token at the end of a line is a separator, and the line ends a document anyway."""
        for token in map(str.encode, self.options.separators):
            if token in block:
                block = re.sub(re.escape(token) + rb"[ \t]*\n", b"\n", block)
        return block

    def _record(self, line: str) -> Any:
        return self.options.record_of(line)

    def _batch(
        self, lines: pa.Array, numbers: np.ndarray, tally: Tally, columns: Sequence[str]
    ) -> pa.RecordBatch:
        return as_batch([lines], columns)

    def _blocks(self, size: int) -> Iterator[Lines]:
        count, invalid = 0, f"not valid {self.encoding}. {NAME_ENCODING}"
        chunks = in_utf8(self._chunks(min(size, piece.RECORD_LIMIT)), self.encoding)
        for block in _whole_lines(_with_newlines(chunks)):
            lines = _split(self._cleaned(block or b"\n"))
            wanted = ~pc.ascii_is_space(lines).to_numpy(zero_copy_only=False)
            wanted[rows := invalid_rows(lines)] = False
            problems = {count + row + 1: invalid for row in rows} if block else {count + 1: TOO_LONG}
            yield Lines(
                lines if wanted.all() else lines.filter(wanted), count + 1 + np.flatnonzero(wanted), problems
            )
            count += len(lines)

    def _chunks(self, size: int) -> Iterator[bytes]:
        """The bytes from the line end before this piece's first line to the end of its last one.

        After the first piece, the first line is thus an empty stand-in for the previous piece's last.
        """
        span = range(END if self.stop is None else self.stop + _TAIL_BYTES)
        with open_bytes(
            self.file, self.compression, 1 << 20 if self.compression else _TAIL_BYTES, [span]
        ) as stream:
            if self.stop is None:
                yield from iter(partial(stream.read, size), b"")
                return
            position = stream.seek(max(0, self.start - 1))
            has_begun, chunk = self.start == 0, b""
            while position < self.stop and (chunk := stream.read(min(size, self.stop - position))):
                position += len(chunk)
                if not has_begun and (end := _first_line_end(chunk)) >= 0:
                    has_begun, chunk = True, chunk[end:]
                if has_begun:
                    yield chunk
            step = _TAIL_BYTES
            while has_begun and not chunk.endswith((b"\n", b"\r")) and (chunk := stream.read1(step)):
                if (end := _first_line_end(chunk)) >= 0:
                    chunk = chunk[: end + 1]
                step = min(2 * step, max(size, _TAIL_BYTES))
                yield chunk

    def place(self, number: int) -> str:
        if self.start and self.options.on_error == "skip":
            # Counting from the top for every piece of a dirty file would take quadratic time.
            return f"{super().place(number - 1)} after byte {self.start}"
        return super().place(number + self._lines_before())

    def _lines_before(self) -> int:
        """The lines that end before the one that holds the byte before `start`."""
        if not self.start:
            return 0
        with open_bytes(self.file, spans=[range(self.start)]) as stream:
            sizes = (min(1 << 22, self.start - at) for at in range(0, self.start, 1 << 22))
            ends = sum(chunk.count(b"\n") for chunk in _with_newlines(map(stream.read, sizes)))
            stream.seek(self.start - 1)
            return ends - (stream.read(1) in b"\r\n")


def _first_line_end(chunk: bytes) -> int:
    return min((at for at in (chunk.find(b"\n"), chunk.find(b"\r")) if at >= 0), default=-1)


def _with_newlines(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """CRLF and CR as LF, also where a chunk ends between the two."""
    after_return = False
    for chunk in filter(None, chunks):
        if after_return:
            chunk = chunk.removeprefix(b"\n")
        after_return = chunk.endswith(b"\r")
        yield chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in chunk else chunk


def _whole_lines(chunks: Iterator[bytes]) -> Iterator[bytes | None]:
    """Blocks that end in a newline. None stands for a line over the limit, as soon as that is known."""
    parts: list[bytes] = []
    length = 0  # Of the unfinished line.
    for chunk in chunks:
        first = chunk.find(b"\n")
        was_too_long = length > piece.RECORD_LIMIT
        length += len(chunk) if first < 0 else first
        if length > piece.RECORD_LIMIT:
            parts.clear()
            if not was_too_long:
                yield None
            if first < 0:
                continue
            chunk, length = chunk[first + 1 :], len(chunk) - first - 1
        if cut := chunk.rfind(b"\n") + 1:
            block = b"".join([*parts, memoryview(chunk)[:cut]])
            parts, length = [chunk[cut:]], len(chunk) - cut
            yield block
        else:
            parts.append(chunk)
    if any(parts):
        block = b"".join([*parts, b"\n"])
        parts.clear()
        yield block


def _split(block: bytes) -> pa.Array:
    # Files joined with `cat` have a byte-order mark at the start of each part.
    if codecs.BOM_UTF8[:1] in block:
        block = block.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1
    bounds = np.concatenate([[0], ends]).astype(np.int64, copy=False)
    return pa.LargeStringArray.from_buffers(len(ends), pa.py_buffer(bounds), pa.py_buffer(block))
