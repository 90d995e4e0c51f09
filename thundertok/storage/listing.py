"""Folders and globs, on this machine or elsewhere. A listing gives every file, or an error that names the
folder. The `glob` and `walk` of Python and of fsspec pass over a folder that they cannot read.
"""

import errno
import glob
import os
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, Literal, NamedTuple

from thundertok.errors import ThunderTokError
from thundertok.storage import hub
from thundertok.storage.failures import is_missing
from thundertok.storage.file import File
from thundertok.storage.remote import filesystem, local_path, redact
from thundertok.storage.retrying import retry

Kind = Literal["file", "folder", "broken link", "device", "passed over"]

# These list a whole tree in a few requests, and their `find` hides no error.
_FLAT_PROTOCOLS = {"s3", "gs", "hf"}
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


class Entry(NamedTuple):
    """`path` is within its tree. `version` changes with a file's content, and identifies a local folder."""

    path: str
    kind: Kind
    size: int = 0
    version: str = ""
    is_encoded: bool = False

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


class Tree:
    """The storage that holds a location. `path` is the location within it.

    `on_listed` is told how many more files and folders have been listed.
    """

    def __init__(self, location: str, on_listed: Callable[[int], None] = lambda count: None) -> None:
        self._on_listed = on_listed
        self._location, path = location, local_path(location)
        self.fs: Any  # None on this machine.
        self.fs, self.path = (None, path) if path else filesystem(location)

    def url(self, path: str) -> str:
        """With the host and the outer links of the location."""
        if self.fs is None:
            return path
        first, chain, outer = self._location.partition("::")
        # The two end alike. A driver may move a part of the host into the path, as Azure's does.
        theirs, own = first.rstrip("/").split("/"), self.path.strip("/").split("/")
        while own and theirs[-1] == own[-1]:
            del theirs[-1], own[-1]
        if "://" not in (start := "/".join([*theirs, ""])):
            return self.fs.unstrip_protocol(path) + chain + outer
        return start + path.lstrip("/").removeprefix("/".join([*own, ""])) + chain + outer

    def root(self, entries: Sequence[Entry]) -> tuple[str, list[str]]:
        """The folder that holds what `search` found, and the parts of the glob below it, if it is one."""
        parts = self.path.rstrip("/").split("/")
        if all(entry.path.startswith(f"{self.path.rstrip('/')}/") for entry in entries[:1]):
            return self.path.rstrip("/"), []
        first = next((at for at, part in enumerate(parts) if glob.has_magic(part)), len(parts) - 1)
        return "/".join(parts[:first]), parts[first:]

    def search(self, is_wanted: Callable[[str], bool]) -> list[Entry] | None:
        """All but the folders at the location, or None if nothing is there.

        A file or folder whose name is not wanted is "passed over", unless the location spells that name out.
        """
        if found := self.look_up(self.path):
            return list(self._below(found, is_wanted)) if found.kind == "folder" else [found]
        parts = self.path.rstrip("/").split("/")
        first = next((at for at, part in enumerate(parts) if glob.has_magic(part)), None)
        if first is None or not (root := self.look_up("/".join(parts[:first]) or self.path[:first])):
            return None
        pattern = parts[first:] + ["*"] * self._location.endswith("/")
        return list(self._matches(root, pattern, lambda name: name in pattern or is_wanted(name))) or None

    def files(self, entries: Sequence[Entry]) -> list[File]:
        files = [
            File(self.url(entry.path), entry.size, entry.version, is_encoded=entry.is_encoded)
            for entry in entries
        ]
        if files and files[0].url.startswith("hf://"):
            addresses = hub.addresses(self.fs, [entry.path for entry in entries])
            return [replace(file, hub_address=at) for file, at in zip(files, addresses, strict=True)]
        return files

    def look_up(self, path: str) -> Entry | None:
        def attempt() -> Entry | None:
            try:
                return _local_entry(path) if self.fs is None else _remote_entry(path, self.fs.info(path))
            except Exception as error:
                if is_missing(error) or getattr(error, "errno", None) == errno.ENAMETOOLONG:
                    return None
                raise

        return None if "\0" in path else retry(attempt, f"list {self._shown(path)}")

    def children(self, folder: str) -> list[Entry]:
        if self.fs is not None:
            return self._remote_entries(folder.rstrip("/"), is_deep=False)

        def attempt() -> list[Entry]:
            return [_local_entry(os.path.join(folder, name)) for name in os.listdir(folder)]  # noqa: PTH118, PTH208

        entries = retry(attempt, f"list {self._shown(folder)}")
        self._on_listed(len(entries))
        return entries

    def _remote_entries(self, folder: str, is_deep: bool) -> list[Entry]:
        what, entries = f"list {self._shown(folder)}", []
        pages: Iterable[Iterable[dict[str, Any]]]
        if "s3" in protocols(self.fs) and not self.fs.version_aware:
            pages = _s3_pages(self.fs, folder, is_deep, what)
        elif is_deep:
            pages = [retry(lambda: self.fs.find(folder, detail=True), what).values()]
        else:
            pages = [retry(lambda: self.fs.ls(folder, detail=True), what)]
        for page in pages:
            entries += (listed := [_remote_entry(info["name"], info) for info in page])
            self._on_listed(len(listed))
        return [entry for entry in entries if entry.path != folder]

    def _matches(self, at: Entry, pattern: list[str], is_wanted: Callable[[str], bool]) -> Iterator[Entry]:
        if at.kind != "folder":
            if pattern in ([], ["**"]):
                yield at
        elif not pattern or pattern[0] == "**":
            for entry in self._below(at, is_wanted):
                if _starts_with(entry.path[len(at.path) :].strip("/").split("/"), pattern):
                    yield entry
        elif not glob.has_magic(pattern[0]):
            if child := self.look_up(f"{at.path.rstrip('/')}/{pattern[0]}"):
                yield from self._matches(child, pattern[1:], is_wanted)
        else:
            for child in self.children(at.path):
                if not fnmatchcase(child.name, pattern[0]):
                    continue
                if is_wanted(child.name):
                    yield from self._matches(child, pattern[1:], is_wanted)
                elif child.kind == "folder" or len(pattern) == 1:
                    yield Entry(child.path, "passed over")

    def _below(
        self, folder: Entry, is_wanted: Callable[[str], bool], ancestors: tuple[str, ...] = ()
    ) -> Iterator[Entry]:
        if self.fs is not None and protocols(self.fs) & _FLAT_PROTOCOLS:
            yield from self._below_at_once(folder.path.rstrip("/"), is_wanted)
            return
        if self.fs is None and folder.version in ancestors:  # Links may form a loop.
            return
        for child in self.children(folder.path):
            if not is_wanted(child.name):
                yield Entry(child.path, "passed over")
            elif child.kind == "folder":
                yield from self._below(child, is_wanted, (*ancestors, folder.version))
            else:
                yield child

    def _below_at_once(self, folder: str, is_wanted: Callable[[str], bool]) -> Iterator[Entry]:
        passed = set()
        for entry in self._remote_entries(folder, is_deep=True):
            parts = entry.path[len(folder) :].lstrip("/").split("/")
            depth = next((depth for depth, part in enumerate(parts, 1) if not is_wanted(part)), None)
            if depth is not None:
                passed.add("/".join([folder, *parts[:depth]]))
            elif entry.kind == "file":
                yield entry
        yield from (Entry(path, "passed over") for path in passed)

    def _shown(self, path: str) -> str:
        return " ".join(redact(self.url(path))[:300].splitlines())


def protocols(fs: Any) -> set[str]:
    return {fs.protocol} if isinstance(fs.protocol, str) else set(fs.protocol)


def version_of(info: Any) -> str:
    """From a driver's description of a file, or from the headers of an answer."""
    return next((str(info[key]).strip('"') for key in _VERSION_KEYS if info.get(key)), "")


def _s3_pages(fs: Any, folder: str, is_deep: bool, what: str) -> Iterator[list[dict[str, Any]]]:
    """s3fs would tell nothing until the last page, and after an error start again from the first."""
    bucket, _, key = folder.partition("/")
    query = {"Bucket": bucket, "Prefix": key and f"{key}/", **fs.req_kw} | (
        {} if is_deep else {"Delimiter": "/"}
    )
    while True:
        page = retry(partial(fs.call_s3, "list_objects_v2", **query), what)
        items = [
            *page.get("Contents", ()),
            *({"Key": each["Prefix"]} for each in page.get("CommonPrefixes", ())),
        ]
        yield [
            item | {"name": f"{bucket}/{item['Key']}", "type": "file", "size": item.get("Size")}
            for item in items
        ]
        if not page.get("IsTruncated"):
            return
        if "NextContinuationToken" not in page:
            raise ThunderTokError(f"cannot {what}: the server gives only a part. Name smaller folders.")
        query["ContinuationToken"] = page["NextContinuationToken"]


def _starts_with(names: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether `pattern` matches this path or a folder that it is in."""
    if not pattern or not names:
        return not pattern
    if pattern[0] == "**":
        return any(_starts_with(names[at:], pattern[1:]) for at in range(len(names)))
    return fnmatchcase(names[0], pattern[0]) and _starts_with(names[1:], pattern[1:])


def _local_entry(path: str) -> Entry:
    try:
        status = os.stat(path)  # noqa: PTH116 (a Path costs more than the call)
    except OSError:
        if os.path.islink(path):  # noqa: PTH114
            return Entry(path, "broken link")
        raise
    if stat.S_ISDIR(status.st_mode):
        return Entry(path, "folder", version=f"{status.st_dev}:{status.st_ino}")
    return Entry(
        path, "file" if stat.S_ISREG(status.st_mode) else "device", status.st_size, str(status.st_mtime_ns)
    )


def _remote_entry(path: str, info: dict[str, Any]) -> Entry:
    if info["type"] == "directory" or path.endswith("/"):
        return Entry(path.rstrip("/"), "folder")
    # Google's and Azure's drivers unpack such an object, and then its listed size and its ranges are wrong.
    encoding = info.get("contentEncoding") or (info.get("content_settings") or {}).get("content_encoding")
    return Entry(path, "file", info["size"], version_of(info), encoding not in (None, "", "identity"))
