"""Plain text: a document is a line. A piece owns the lines that start within its range of bytes."""

import codecs
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.corpus import piece
from thundertok.corpus.piece import TOO_LONG, Piece, Tally, as_batch, invalid_rows, reject
from thundertok.corpus.streams import open_bytes, to_utf8
from thundertok.storage.file import File
from thundertok.storage.reader import END

Reject = Callable[[int, str], None]  # Takes the number of a line within the piece, and its problem.
_TAIL_BYTES = 1 << 14  # Past a piece's range, where its last line ends as a rule.


@dataclass(frozen=True, kw_only=True)
class TextPiece(Piece):
    """Only a file in UTF-8 that is not compressed has a `start` or a `stop`."""

    file: File
    compression: str | None = None
    encoding: str = "utf-8"
    start: int = 0
    stop: int | None = None

    def _decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        def bad(number: int, problem: str) -> None:
            reject(self.options, tally, partial(self._place, number), problem)

        chunks = self._chunks(min(batch_bytes, piece.RECORD_LIMIT))
        if self.encoding != "utf-8":
            chunks = to_utf8(chunks, self.encoding)
        count = 0
        for block in _whole_lines(_with_newlines(chunks)):
            if block is None:
                count += 1
                bad(count, TOO_LONG)
                continue
            lines = _split(block)
            wanted = ~pc.ascii_is_space(lines).to_numpy(zero_copy_only=False)
            for row in invalid_rows(lines):
                wanted[row] = False
                bad(count + row + 1, f"not valid {self.encoding}. Name the file's encoding with --encoding")
            numbers = count + 1 + np.flatnonzero(wanted)
            count += len(lines)
            if len(numbers):
                yield self._parse(lines if wanted.all() else lines.filter(wanted), numbers, columns, bad)

    def _parse(
        self, lines: pa.Array, numbers: np.ndarray, columns: Sequence[str], bad: Reject
    ) -> pa.RecordBatch:
        return as_batch([lines], columns)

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

    def _place(self, number: int) -> str:
        if self.start and self.options.on_error == "skip":
            # Counting from the top for every piece of a dirty file would take quadratic time.
            return f"{self.file.name}, line {number - 1} after byte {self.start}"
        return f"{self.file.name}, line {number + self._lines_before()}"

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
