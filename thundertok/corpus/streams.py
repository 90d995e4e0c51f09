"""The bytes of a file: decompressed and turned into UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from thundertok.errors import ThunderTokError
from thundertok.storage.file import File
from thundertok.storage.reader import WHOLE, Reader
from thundertok.storage.remote import retry

HEAD_BYTES = 1 << 16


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


_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _open_zstd),
    "bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}


class Damaged(ThunderTokError):
    """Compressed data that cannot be unpacked."""


def _mark(error: Any) -> tuple[str, int]:
    """An undecodable byte becomes a lone surrogate, which the check for UTF-8 later finds on its line."""
    return "\udcff", error.end


codecs.register_error("thundertok-mark", _mark)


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
def open_text(file: File, compression: str | None, encoding: str) -> Iterator[io.TextIOWrapper]:
    """Line ends stay as they are, and a byte that is not valid becomes a lone surrogate."""
    with open_bytes(file, compression, 1 << 20) as stream:
        yield io.TextIOWrapper(stream, encoding, "thundertok-mark", newline="")


def read_head(file: File) -> tuple[bytes, str | None]:
    """The first bytes of the decompressed content, and the compression. As a rule it takes one request."""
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


def read_start(file: File, size: int, compression: str | None = None) -> bytes:
    """Up to `size` bytes of the decompressed content."""
    if file.is_local and file.content is None and not compression:
        return retry(lambda: _read_local(file, min(size, file.size or 0)), f"read {file.name}")
    with open_bytes(file, compression, spans=[range(size)]) as stream:
        # In steps, as a read sets aside all the room that it is asked for.
        parts = []
        while size and (part := stream.read(min(size, 1 << 20))):
            parts.append(part)
            size -= len(part)
        return b"".join(parts)


def _read_local(file: File, size: int) -> bytes:
    with open(file.url, "rb") as stream:  # noqa: PTH123 (a Path costs as much as a small file)
        data = stream.read(size)
    if len(data) < size:
        raise ThunderTokError(f"{file.name}: shrank while it was being read. Start again.")
    return data


def to_utf8(chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)("thundertok-mark")
    for chunk in chunks:
        yield decoder.decode(chunk).encode(errors="surrogatepass")
    yield decoder.decode(b"", final=True).encode(errors="surrogatepass")
