"""From a path, folder, glob or URL to the files that it names."""

import glob
import logging
import os
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from thundertok.errors import ThunderTokError
from thundertok.storage.remote import filesystem, is_missing, local_path, redact, retry

_NOT_CORPUS = re.compile(
    r"""[.].* | _(success|started|committed|metadata|common_metadata|temporary|delta_log|spark_metadata).*
    | __macosx | __pycache__ | thumbs[.]db | desktop[.]ini | .*_\$folder\$
    | (readme|licen[cs]e|copying|notice)([._-][a-z]{2})?([.](md|txt|rst|html))?
    | (md5|sha\d*|b2|check)sums?([.]\w+)? | .*[.](crc|md5|sha\d+|md5sum|sha\d+sum|lock)
    | (state|dataset_info|dataset_infos|dataset_dict)[.]json | cache-[0-9a-f]{16}.*[.]arrow""",
    re.IGNORECASE | re.VERBOSE,
)
# In a source tree a README is text, and license.go, _metadata.py and checksum/ are code. So case matters.
_NOT_SOURCE = re.compile(
    r"""[.].* | _(SUCCESS|(started|committed)_\d+|(common_|spark_)?metadata|temporary|delta_log)
    | __MACOSX | __pycache__ | (?i:thumbs[.]db|desktop[.]ini) | .*_\$folder\$
    | (LICEN[CS]E|COPYING|NOTICE)([._-][A-Z0-9][\w.-]*)? | (?i:(licen[cs]e|copying|notice)[.](md|txt|rst))
    | (MD5|SHA\d*|B2|CHECK)SUMS?([.]\w+)? | .*[.](crc|md5|sha\d+|md5sum|sha\d+sum|lock)
    | (state|dataset_info|dataset_infos|dataset_dict)[.]json | cache-[0-9a-f]{16}.*[.]arrow""",
    re.VERBOSE,
)
_VERSION_KEYS = (
    "ETag",
    "etag",
    "md5Hash",
    "blob_id",
    "Content-MD5",
    "mtime",
    "LastModified",
    "Last-Modified",
)


class NotFound(ThunderTokError):
    """Nothing is at a location."""


@dataclass(frozen=True)
class File:
    """`url` may hold credentials; `name` is for people. `size` is None where a server does not tell."""

    url: str = field(repr=False)
    size: int | None
    version: str
    has_ranges: bool = True

    @cached_property
    def name(self) -> str:
        return redact(self.url)

    @cached_property
    def is_local(self) -> bool:
        return local_path(self.url) is not None

    @property
    def identity(self) -> str:
        """Equal for two names of one file."""
        return os.path.realpath(self.url) if self.is_local else self.url


def find_files(location: str, whole_files: bool = False) -> list[File]:
    """A file named outright is always taken. Folders and globs leave out what is not corpus."""
    if not location:
        raise NotFound("the name of the corpus is empty. Name a file, a folder, a glob or a URL.")
    path = local_path(location)
    shown = " ".join(redact(location)[:300].splitlines())
    unwanted = _NOT_SOURCE if whole_files else _NOT_CORPUS
    files = retry(
        lambda: _find_local(path, unwanted) if path else _find_remote(location, unwanted), f"list {shown}"
    )
    if files is None:
        cause = "matches no file" if glob.has_magic(shown) else "no such file or folder"
        raise NotFound(f"{shown}: {cause}. Check the path.")
    if not files:
        raise ThunderTokError(
            f"{shown}: holds no corpus files. Name text, JSON Lines, Parquet or Arrow files."
        )
    return files


def _is_corpus(relative_path: str, unwanted: re.Pattern[str], pattern: str = "") -> bool:
    """Parts that the user's `pattern` spells out are wanted, whatever their names."""
    spelled = pattern.split("/")
    return not any(unwanted.fullmatch(part) for part in relative_path.split("/") if part not in spelled)


def _find_local(path: str, unwanted: re.Pattern[str]) -> list[File] | None:
    if "\0" in path:
        return None
    if os.path.lexists(path):
        return list(_walk(Path(path), unwanted, frozenset()))
    matches = glob.glob(path, recursive=True)  # noqa: PTH207
    if not matches:
        return None
    return [
        file
        for match in matches
        if _is_corpus(match, unwanted, path)
        for file in _walk(Path(match), unwanted, frozenset())
    ]


def _walk(path: Path, unwanted: re.Pattern[str], ancestors: frozenset[tuple[int, int]]) -> Iterator[File]:
    if unwanted is _NOT_SOURCE and not path.exists() and path.is_symlink():  # To a build's output, often.
        logging.getLogger(__name__).warning("left out %r: the link leads nowhere", str(path))
        return
    status = retry(path.stat, f"read {path}")
    if stat.S_ISREG(status.st_mode):
        yield File(str(path), status.st_size, str(status.st_mtime_ns))
    elif not stat.S_ISDIR(status.st_mode):
        raise ThunderTokError(f"{path}: a pipe or a device cannot be read twice. Save the text to a file.")
    elif (inode := (status.st_dev, status.st_ino)) not in ancestors:  # Links may form a loop.
        for child in retry(lambda: list(path.iterdir()), f"list {path}"):
            if _is_corpus(child.name, unwanted):
                yield from _walk(child, unwanted, ancestors | {inode})


def _find_remote(url: str, unwanted: re.Pattern[str]) -> list[File] | None:
    fs, path = filesystem(url)
    if url.lower().startswith(("http://", "https://")):
        return [_http_file(fs, url)]

    def file(name: str, info: dict[str, Any]) -> File:
        return File(_sibling(fs, url, path, name), info["size"], _version(info))

    def below(folder: str) -> list[File]:
        return [
            file(name, info)
            for name, info in fs.find(folder, detail=True).items()
            if not name.endswith("/") and _is_corpus(name[len(folder) :].lstrip("/"), unwanted)
        ]

    try:
        info = fs.info(path)
        return below(path) if info["type"] == "directory" else [file(path, info)]
    except Exception as error:
        if not is_missing(error):
            raise
    matches = fs.glob(path, detail=True) if glob.has_magic(path) else {}
    files: list[File] = []
    for name, info in matches.items():
        if _is_corpus(name, unwanted, path):
            files += below(name) if info["type"] == "directory" else [file(name, info)]
    return files if matches else None


def _sibling(fs: Any, url: str, path: str, name: str) -> str:
    """The URL of `name`, with the host and the outer links of the `url` that led to `path`."""
    first, chain, outer = url.partition("::")
    first = first.rstrip("/")
    if first.endswith(path := path.strip("/")):
        return f"{first.removesuffix(path)}{name.lstrip('/')}{chain}{outer}"
    return fs.unstrip_protocol(name) + chain + outer


def _http_file(fs: Any, url: str) -> File:
    from fsspec.asyn import sync

    async def probe() -> File:
        # One GET for one byte tells all, and works on a signed URL, which refuses HEAD.
        session = await fs.set_session()
        options = {**fs.kwargs}
        headers = {**options.pop("headers", {}), "Range": "bytes=0-0", "Accept-Encoding": "identity"}
        async with session.get(fs.encode_url(url), headers=headers, **options) as response:
            if response.status == 416:
                return File(url, 0, "")
            response.raise_for_status()
            if response.content_type == "text/html":
                raise ThunderTokError(f"{redact(url)}: is a web page. Give the URL of each file itself.")
            total = response.headers.get("Content-Range", "").rpartition("/")[2]
            if response.status == 206 and total.isdigit():
                return File(url, int(total), _version(response.headers))
            is_whole = response.status == 200 and "Content-Encoding" not in response.headers
            size = response.content_length if is_whole else None
            return File(url, size, _version(response.headers), has_ranges=False)

    return sync(fs.loop, probe)


def _version(info: Any) -> str:
    return next((str(info[key]).strip('"') for key in _VERSION_KEYS if info.get(key)), "")
