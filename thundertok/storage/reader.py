"""Reading a file in few and large requests, each resumed at the same byte after a transient error."""

import io
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from thundertok.errors import ThunderTokError
from thundertok.storage import hub, web
from thundertok.storage.file import File
from thundertok.storage.remote import filesystem
from thundertok.storage.retrying import retry

END = sys.maxsize
WHOLE = (range(END),)
_BLOCK_BYTES = 32 << 20  # Of one request, where a driver cannot stream.
_SKIP_BYTES = 1 << 20
_BUFFERED_BYTES = 1 << 18  # aiohttp reads ahead by twice what it is asked for, and drops that after an error.


class _Answer(NamedTuple):
    """The bytes of one request from `start` on. `read` may give fewer than it is asked for."""

    read: Callable[[int], bytes]
    close: Callable[[], Any]
    start: int


class Reader(io.RawIOBase):
    """Each of `spans` is fetched in one request, from the first byte that is read in it to its end.

    Elsewhere a request is as long as the read, or twice the last one if it goes on where that ended.
    """

    def __init__(self, file: File, spans: Sequence[range] = WHOLE) -> None:
        self._file, self._spans = file, spans
        self._position = 0
        self._answer: _Answer | None = None
        self._left = range(0)  # What the answer has yet to give.
        self._growth = 0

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
        size = min(len(buffer), (END if self._file.size is None else self._file.size) - self._position)
        if size <= 0:
            return 0
        data = retry(partial(self._read, size), f"read {self._file.name}", is_reached=not self._file.is_local)
        memoryview(buffer).cast("B")[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self._drop()
        super().close()

    def _read(self, size: int) -> bytes:
        try:
            if self._answer is None or self._position not in self._left:
                self._request(size)
            while self._left.start < self._position:
                if not self._take(min(self._position - self._left.start, _SKIP_BYTES)):
                    raise ConnectionError("the answer ended early")
            data = self._take(min(size, len(self._left)))
            if not data and self._file.size is not None:
                if self._file.is_local:
                    raise ThunderTokError(f"{self._file.name}: shrank while it was being read. Start again.")
                raise ConnectionError("the answer ended early")
            return data
        except Exception:
            self._drop()
            raise

    def _request(self, size: int) -> None:
        file, start = self._file, self._position
        goes_on = self._answer is not None and start == self._left.stop
        self._drop()
        stop = next((span.stop for span in self._spans if start in span), 0)
        self._growth = 0 if stop else max(size, 2 * self._growth * goes_on)
        stop = stop or start + self._growth
        stop = min(stop, file.size or END) if file.has_ranges else END
        self._answer = _open(file, start, stop)
        self._left = range(self._answer.start, stop)

    def _take(self, size: int) -> bytes:
        assert self._answer is not None
        data = self._answer.read(size)
        self._left = self._left[len(data) :]
        return data

    def _drop(self) -> None:
        answer, self._answer = self._answer, None
        if answer is not None:
            with suppress(Exception):
                answer.close()


def _open(file: File, start: int, stop: int) -> _Answer:
    if file.content is not None or file.is_local:
        stream = open(file.url, "rb", buffering=0) if file.content is None else io.BytesIO(file.content)  # noqa: PTH123, SIM115
        if file.content is None and os.fstat(stream.fileno()).st_size > (file.size or 0):
            stream.close()
            raise _changed(file)
        return _Answer(stream.read, stream.close, stream.seek(start))
    if file.hub_address or web.is_http(file.url):
        return _open_http(file, start, stop)
    if file.url.startswith(("s3://", "s3a://")):
        return _open_s3(file, start, stop)
    return _open_in_blocks(file, start, stop)


def _open_http(file: File, start: int, stop: int) -> _Answer:
    from fsspec.asyn import sync
    from yarl import URL

    fs = filesystem(file.hub_address or file.url)[0]
    url = URL(file.hub_address, encoded=True) if file.hub_address else fs.encode_url(file.url)
    headers = hub.headers(file.url) if file.hub_address else {}
    if file.has_ranges:
        headers["Range"] = f"bytes={start}-{stop - 1}"

    async def begin() -> Any:
        response = await web.request(fs, url, headers)
        if response.status != 416:
            response.raise_for_status()
        if file.guessed_size:
            web.refuse_page(response, file.url)
        return response

    response = sync(fs.loop, begin)
    answer = _streamed(
        fs, response.content, partial(_release, response), start if response.status == 206 else 0
    )
    if response.status == 416 or not _has_size(file, response.headers.get("Content-Range", "")):
        answer.close()
        raise _changed(file)
    return answer


def _release(response: Any) -> None:
    # aiohttp 3.10 may pause a connection whose last answer lies unread, and then use it for the next request.
    with suppress(Exception):
        response.content.read_nowait()
    response.release()


def _open_s3(file: File, start: int, stop: int) -> _Answer:
    fs, path = filesystem(file.url)
    bucket, key, version = fs.split_path(path)
    options = fs.req_kw | ({"VersionId": version} if version else {})
    response = fs.call_s3("get_object", Bucket=bucket, Key=key, Range=f"bytes={start}-{stop - 1}", **options)
    answer = _streamed(
        fs, response["Body"], response["Body"].close, start if "ContentRange" in response else 0
    )
    is_same = response.get("ETag", file.version).strip('"') == file.version
    if not is_same or not _has_size(file, response.get("ContentRange", "")):
        answer.close()
        raise _changed(file)
    return answer


def _streamed(fs: Any, body: Any, close: Callable[[], Any], start: int) -> _Answer:
    """An answer that arrives on the driver's event loop."""
    from fsspec.asyn import sync

    failures: list[Exception] = []

    async def read(size: int) -> bytes:
        parts = []
        try:
            while size and not failures and (part := await body.read(min(size, _BUFFERED_BYTES))):
                parts.append(part)
                size -= len(part)
        except Exception as error:
            failures.append(error)
        if failures and not parts:  # What came before a failure is kept, so that each attempt gains ground.
            raise failures[0]
        return b"".join(parts)

    return _Answer(partial(sync, fs.loop, read), partial(fs.loop.call_soon_threadsafe, close), start)


def _open_in_blocks(file: File, start: int, stop: int) -> _Answer:
    fs, path = filesystem(file.url)
    if file.is_encoded:
        raise ThunderTokError(
            f"{file.name}: is stored with a Content-Encoding, under which only a part of it would be read. "
            "Clear that field of its metadata, or download the file."
        )
    handle, block = fs.open(path, "rb", cache_type="none"), io.BytesIO()
    if getattr(handle, "size", None) not in (None, file.size):
        raise _changed(file)
    handle.seek(start)

    def read(size: int) -> bytes:
        nonlocal block
        if data := block.read(size):
            return data
        if len(data := handle.read(wanted := min(_BLOCK_BYTES, stop - handle.tell()))) > wanted:
            raise ThunderTokError(
                f"{file.name}: the server sends more than its listed size. Download the file."
            )
        block = io.BytesIO(data)
        return block.read(size)

    return _Answer(read, handle.close, start)


def _has_size(file: File, content_range: str) -> bool:
    total = content_range.rpartition("/")[2]
    return file.size is None or not total.isdigit() or int(total) == file.size


def _changed(file: File) -> ThunderTokError:
    return ThunderTokError(f"{file.name}: changed while it was being read. Start again.")
