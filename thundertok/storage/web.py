"""Files behind HTTP: what they are, and a request for their bytes."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import as_completed
from typing import Any

from thundertok.errors import ThunderTokError
from thundertok.storage.file import File
from thundertok.storage.listing import version_of
from thundertok.storage.remote import filesystem, redact
from thundertok.storage.retrying import explaining, patiently

_PROBES_AT_ONCE = 64
_PROBES_FOR_A_GUESS = 256
_UNKNOWN_BYTES = 1 << 20


def is_http(url: str) -> bool:
    return url[:8].lower().startswith(("http://", "https://"))


def probe(urls: Sequence[str], on_each: Callable[[], None] = lambda: None) -> list[File]:
    """Ask for the size and version of each file, many at a time."""
    fs = filesystem(urls[0])[0]
    files: dict[int, File] = {}
    left = enumerate(urls)

    async def work() -> None:
        for number, url in left:
            with explaining(f"open {url}"):
                files[number] = await patiently(_probe, f"open {url}")(fs, url)
            on_each()

    tasks = [asyncio.run_coroutine_threadsafe(work(), fs.loop) for _ in urls[:_PROBES_AT_ONCE]]
    try:
        for task in as_completed(tasks):
            task.result()
    finally:
        for task in tasks:
            task.cancel()
    return [files[number] for number in range(len(urls))]


def probe_some(urls: Sequence[str]) -> list[File]:
    """Ask for a few, and guess that the others are of their mean size."""
    asked = {file.url: file for file in probe(sorted(urls)[:: len(urls) // _PROBES_FOR_A_GUESS + 1])}
    guess = (
        sum(_UNKNOWN_BYTES if file.size is None else file.size for file in asked.values()) // len(asked) + 1
    )
    return [asked.get(url) or File(url, None, "", has_ranges=False, guessed_size=guess) for url in urls]


async def _probe(fs: Any, url: str) -> File:
    # One GET for one byte tells all, and works on a signed URL, which refuses HEAD.
    async with await request(
        fs, fs.encode_url(url), {"Range": "bytes=0-0"}, auto_decompress=False
    ) as response:
        if response.status == 416:
            return File(url, 0, "")
        response.raise_for_status()
        refuse_page(response, url)
        version = version_of(response.headers)
        if response.headers.get("Content-Encoding", "identity") != "identity":
            return File(url, None, version, has_ranges=False)  # Its ranges may count compressed bytes.
        total = response.headers.get("Content-Range", "").rpartition("/")[2]
        if response.status == 206 and total.isdigit():
            await response.content.read(2)  # The connection can then be used again.
            return File(url, int(total), version)
        return File(
            url, response.content_length if response.status == 200 else None, version, has_ranges=False
        )


def refuse_page(response: Any, url: str) -> None:
    if response.content_type == "text/html":
        response.close()
        raise ThunderTokError(f"{redact(url)}: is a web page. Give the URL of each file itself.")


async def request(fs: Any, url: Any, headers: dict[str, str], **options: Any) -> Any:
    """An aiohttp response, whose body is still to be read. It heeds the user's settings for fsspec."""
    session = await fs.set_session()
    headers = {**fs.kwargs.get("headers", {}), "Accept-Encoding": "identity", **headers}
    return await session.get(url, **fs.kwargs | options | {"headers": headers})
