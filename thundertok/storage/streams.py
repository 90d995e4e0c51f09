"""The content of a file: decompressed, and decoded where it is text."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any

from thundertok.errors import ThunderTokError
from thundertok.storage.file import File
from thundertok.storage.reader import WHOLE, Reader
from thundertok.storage.retrying import retry

HEAD_BYTES = 1 << 16
INVALID = (
    "\udcff"  # Stands for a byte that cannot be decoded. No valid text holds it, so later checks find it.
)
MARK_INVALID = "thundertok-mark"  # The `errors` of a decoder that writes it.
LOOKS_LIKE = "looks like {0}. If it is, pass --encoding {0}"
_LONGEST_LINE = 8192  # Of a list.

codecs.register_error(MARK_INVALID, lambda error: (INVALID, error.end))


@contextmanager
def _open_zstd(raw: Any) -> Iterator[Any]:
    """With the largest window, as `zstd --long=31` writes it. Arrow's reader stops at 128 MiB."""
    zstd = import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
    window = zstd.DecompressionParameter.window_log_max
    try:
        with zstd.open(raw, options={window: window.bounds()[1]}) as stream:
            yield stream
    except zstd.ZstdError as error:
        raise OSError(error) from None


class _Streams(io.RawIOBase):
    """The streams of a file, one after another. Python takes a damaged later one for the end of the file."""

    def __init__(self, raw: Any, new: Callable[[], Any], padding: bytes) -> None:
        self._raw, self._new, self._padding, self._unpacker = raw, new, padding, new()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not data:
            if self._unpacker.eof:
                block = self._unpacker.unused_data.lstrip(self._padding)
                while not block and (more := self._raw.read(HEAD_BYTES)):
                    block = more.lstrip(self._padding)
                if not block:
                    break
                self._unpacker = self._new()
            elif not self._unpacker.needs_input:
                block = b""
            elif not (block := self._raw.read(HEAD_BYTES)):
                raise EOFError("it ends inside a stream")
            data = self._unpacker.decompress(block, len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _strictly(new: Callable[[], Any], padding: bytes = b"") -> Callable[[Any], Any]:
    return lambda raw: io.BufferedReader(_Streams(raw, new, padding), HEAD_BYTES)


_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _open_zstd),
    "bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", _strictly(bz2.BZ2Decompressor)),
    "xz": (rb"\xfd7zXZ\x00", _strictly(partial(lzma.LZMADecompressor, lzma.FORMAT_XZ), b"\0")),
}


class Damaged(ThunderTokError):
    """Compressed data that cannot be unpacked."""


def compression_of(head: bytes) -> str | None:
    return next((name for name, (magic, _) in _COMPRESSIONS.items() if re.match(magic, head)), None)


@contextmanager
def open_bytes(
    file: File, compression: str | None = None, buffer_bytes: int = 1 << 16, spans: Sequence[range] = WHOLE
) -> Iterator[Any]:
    """The decompressed content, as a binary file. `spans` are the stored bytes that will be read."""
    with (
        io.BufferedReader(Reader(file, spans), buffer_bytes) as raw,
        _decompressed(raw, compression, file) as stream,
    ):
        yield stream


@contextmanager
def open_seekable(file: File, spans: Sequence[range] = ()) -> Iterator[Any]:
    """A file that can only be fetched whole is copied to this machine first."""
    with open_bytes(file, spans=spans if file.has_ranges else WHOLE) as stream:
        if file.has_ranges:
            yield stream
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(stream, copy, 1 << 20)
            copy.seek(0)
            yield copy


@contextmanager
def open_text(file: File, compression: str | None, encoding: str) -> Iterator[io.TextIOWrapper]:
    with open_bytes(file, compression, 1 << 20) as stream:
        yield as_text(stream, encoding)


def as_text(stream: Any, encoding: str) -> io.TextIOWrapper:
    """Line ends stay as they are, and a byte that is not valid becomes `INVALID`."""
    return io.TextIOWrapper(stream, encoding, MARK_INVALID, newline="")


def in_utf8(chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    """What is not valid in `encoding` is not valid afterwards."""
    texts = codecs.iterdecode(chunks, encoding, MARK_INVALID)
    return chunks if encoding == "utf-8" else (text.encode(errors="surrogatepass") for text in texts)


def encoding_of(head: bytes, named: str | None = None) -> str:
    """What a byte-order mark says, or else what the user named, or else UTF-8."""
    if (marked := json.detect_encoding(head)) in ("utf-8-sig", "utf-16", "utf-32"):
        return marked.removesuffix("-sig")
    return {"utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(named or "", named or "utf-8").removesuffix(
        "-sig"
    )


def unmarked_encoding(head: bytes, named: str | None) -> str | None:
    """One to ask the user about: without its mark, English in UTF-16 is valid UTF-8, with many a NUL."""
    start = head[:1024]
    if named or start.count(0) < 4 or encoding_of(start) != "utf-8":
        return None
    text = start.decode(wide := json.detect_encoding(start[start.find(0) & ~1 :]), "replace")
    return wide if "\0" not in text and 2 * len(text.encode("ascii", "ignore")) > len(text) else None


def text_lines(text: io.TextIOWrapper, name: str, problem: str) -> Iterator[str]:
    """The lines of a list, without their ends. `problem` is for one that is no text, or far too long."""
    for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
        if len(line) == _LONGEST_LINE or "\0" in line or INVALID in line:
            raise ThunderTokError(f"{name}, line {number}: {problem}.")
        yield line.rstrip("\r\n").removeprefix("\ufeff" * (number == 1))


def read_head(file: File) -> tuple[bytes, str | None]:
    """The first bytes of the decompressed content, and the compression. As a rule it takes one request."""
    if file.is_local and not compression_of(head := read_start(file, HEAD_BYTES)):
        return head, None
    with open_bytes(file, None, HEAD_BYTES, [range(HEAD_BYTES)]) as raw:
        compression = compression_of(raw.peek(16))
        with _decompressed(raw, compression, file) as stream:
            return stream.read(HEAD_BYTES), compression


@contextmanager
def _decompressed(raw: Any, compression: str | None, file: File) -> Iterator[Any]:
    if compression is None:
        yield raw
        return
    try:
        with _COMPRESSIONS[compression][1](raw) as stream:
            yield stream
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise Damaged(
            f"{file.name}: the {compression} data is damaged or cut short ({error}). Fetch it again."
        ) from None


def read_start(file: File, size: int, compression: str | None = None, until: bytes = b"") -> bytes:
    """Up to `size` bytes of the decompressed content. It may stop soon after it has met `until`."""
    if file.content is not None and not compression:
        return file.content[:size]
    if file.is_local and not (compression or until):
        return retry(lambda: _read_local(file, size), f"read {file.name}")
    with open_bytes(file, compression, spans=() if until else [range(size)]) as stream:
        # In steps, as a read sets aside all the room that it is asked for.
        parts = []
        while size and (part := stream.read(min(size, HEAD_BYTES if until else 1 << 20))):
            parts.append(part)
            size -= size if until and until in part else len(part)
        return b"".join(parts)


def _read_local(file: File, size: int) -> bytes:
    with open(file.url, "rb") as stream:  # noqa: PTH123 (a Path costs as much as a small file)
        data = stream.read(min(size, (file.size or 0) + 1))
    if len(data) != min(size, file.size or 0):
        change = "shrank" if len(data) < (file.size or 0) else "changed"
        raise ThunderTokError(f"{file.name}: {change} while it was being read. Start again.")
    return data
