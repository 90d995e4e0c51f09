"""The bytes of a file: retried, decompressed and turned into UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from thundertok.corpus.files import File
from thundertok.errors import ThunderTokError
from thundertok.storage.remote import filesystem, retry

_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", lambda raw: pa.CompressedInputStream(raw, "zstd")),
    "bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}


class Damaged(ThunderTokError):
    """Compressed data that cannot be unpacked."""


def _mark(error: Any) -> tuple[str, int]:
    """An undecodable byte becomes a lone surrogate, which the check for UTF-8 later finds on its line."""
    return "\udcff", error.end


codecs.register_error("thundertok-mark", _mark)


class Reader(io.RawIOBase):
    """A file that reopens itself at the same byte after a transient error, unnoticed by its readers."""

    def __init__(self, file: File) -> None:
        self._file = file
        self._handle: Any = None
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._file.has_ranges

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size or 0)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = retry(lambda: self._read(len(buffer)), f"read {self._file.name}")
        memoryview(buffer).cast("B")[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self._drop()
        super().close()

    def _read(self, size: int) -> bytes:
        if self._file.size is not None:
            size = min(size, self._file.size - self._position)
        if size <= 0:
            return b""
        try:
            self._handle = self._handle or self._open()
            if self._file.has_ranges:
                self._handle.seek(self._position)
            data = self._handle.read(size)
            if not data and self._file.size is not None:
                if self._file.is_local:
                    raise ThunderTokError(f"{self._file.name}: shrank while it was being read. Start again.")
                raise ConnectionError("the answer ended early")
            return data
        except Exception:
            self._drop()
            raise

    def _open(self) -> Any:
        if self._file.is_local:
            return Path(self._file.url).open("rb", buffering=0)
        fs, path = filesystem(self._file.url)
        if self._file.has_ranges:
            known = {"size": self._file.size} if self._file.url.startswith("http") else {}
            return fs.open(path, "rb", cache_type="none", **known)
        # A server that only sends whole files starts over, so pass what has been read.
        handle, left = fs.open(path, "rb", block_size=0), self._position
        while left:
            if not (passed := len(handle.read(min(left, 1 << 20)))):
                raise ConnectionError("the answer ended early")
            left -= passed
        return handle

    def _drop(self) -> None:
        handle, self._handle = self._handle, None
        if handle is not None:
            with suppress(Exception):
                handle.close()


def compression_of(head: bytes) -> str | None:
    return next((name for name, (magic, _) in _COMPRESSIONS.items() if re.match(magic, head)), None)


@contextmanager
def open_bytes(file: File, compression: str | None = None, buffer_bytes: int = 1 << 16) -> Iterator[Any]:
    """The decompressed content, as a binary file."""
    with io.BufferedReader(Reader(file), buffer_bytes) as raw:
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
    if compression or file.size is None or not file.has_ranges:
        with open_bytes(file, compression) as stream:
            # In steps, as a read sets aside all the room that it is asked for.
            parts = []
            while size and (part := stream.read(min(size, 1 << 20))):
                parts.append(part)
                size -= len(part)
            return b"".join(parts)
    size = min(size, file.size)

    def fetch() -> bytes:
        if file.is_local:
            with open(file.url, "rb") as stream:  # noqa: PTH123 (a Path costs as much as a small file)
                data = stream.read(size)
            if len(data) < size:
                raise ThunderTokError(f"{file.name}: shrank while it was being read. Start again.")
            return data
        # One request, where opening the file would first ask for its size.
        fs, path = filesystem(file.url)
        if len(data := fs.cat_file(path, start=0, end=size)) < size:
            raise ConnectionError("the answer ended early")
        return data

    return retry(fetch, f"read {file.name}") if size else b""


def to_utf8(chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)("thundertok-mark")
    for chunk in chunks:
        yield decoder.decode(chunk).encode(errors="surrogatepass")
    yield decoder.decode(b"", final=True).encode(errors="surrogatepass")
