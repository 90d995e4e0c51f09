"""A folder to write to, on this machine or in object storage."""

import glob
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from thundertok.errors import ThunderTokError
from thundertok.storage.failures import is_missing
from thundertok.storage.listing import protocols
from thundertok.storage.remote import filesystem, local_path, redact
from thundertok.storage.retrying import retry

# A file too large for memory is a function that gives its blocks. A retry calls it again.
Content = bytes | memoryview | Callable[[], Iterable[bytes]]

BLOCK_BYTES = 1 << 24
_SCRATCH = ".thundertok-"


class Folder:
    """A local path or an fsspec URL. Every failure is a `ThunderTokError` that shows no credentials."""

    def __init__(self, location: "str | os.PathLike[str] | Folder") -> None:
        text = location.url if isinstance(location, Folder) else os.fspath(location)
        if not text:
            raise ThunderTokError("the name of the folder is empty. Use . for the current one.")
        path = local_path(text)
        self.is_local: bool = path is not None
        self.url: str = path or text

    def __str__(self) -> str:
        return redact(self.url)

    def __repr__(self) -> str:
        return f"Folder({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Folder) and self.url.rstrip("/") == other.url.rstrip("/")

    def __hash__(self) -> int:
        return hash(self.url.rstrip("/"))

    def __truediv__(self, name: str) -> "Folder":
        base, mark, query = self.url.partition("?") if self.url.startswith("http") else (self.url, "", "")
        return Folder(f"{base.removesuffix('/')}/{name}{mark}{query}")

    def read(self, name: str) -> bytes:
        return (self / name)._run("read", Path.read_bytes, lambda fs, path: fs.cat_file(path))

    def read_range(self, name: str, start: int, end: int) -> bytes:
        def local(path: Path) -> bytes:
            with path.open("rb") as file:
                file.seek(start)
                return file.read(end - start)

        data = (self / name)._run("read", local, lambda fs, path: fs.cat_file(path, start=start, end=end))
        if len(data) != end - start:
            raise ThunderTokError(f"{self / name} changed while it was read. Try again when it is finished.")
        return data

    def blocks(self, name: str) -> Iterator[bytes]:
        size = self.size(name)
        for start in range(0, size, BLOCK_BYTES):
            yield self.read_range(name, start, min(start + BLOCK_BYTES, size))

    def size(self, name: str) -> int:
        return (self / name)._run("read", os.path.getsize, lambda fs, path: _info(fs, path)["size"])

    def exists(self, name: str) -> bool:
        return (self / name)._run("look for", _or(False, Path.stat), _or(False, _info)) is not False

    def names(self) -> list[str]:
        """The files and folders directly inside, sorted. An absent folder has none."""
        return sorted(name for name in self._entries() if not name.startswith(_SCRATCH))

    def unpublished(self) -> list["Folder"]:
        """Where the new files lie that a killed `publish` had yet to put in place."""
        return [self / name / "new" for name in self._entries() if name.startswith(_SCRATCH)]

    def _entries(self) -> list[str]:
        def remote(fs: Any, path: str) -> list[str]:
            entries = (entry.rstrip("/") for entry in fs.ls(path, detail=False))
            return [entry.rpartition("/")[2] for entry in entries if entry != path.rstrip("/")]

        return self._run("list", _or([], os.listdir), _or([], remote))

    def write(self, name: str, data: Content) -> None:
        """Write one file. A reader sees the old content or the new, never a part."""

        def local(path: Path) -> None:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(_scratch_name())
            try:
                with draft.open("wb") as file:
                    file.writelines(data() if callable(data) else [data])
                    file.flush()
                    os.fsync(file.fileno())
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

        def remote(fs: Any, path: str) -> None:
            if callable(data):
                _upload(fs, path, data())
                return
            if _is_object_store(fs):  # An upload appears whole or not at all.
                fs.pipe_file(path, bytes(data))
                return
            parent = path.rpartition("/")[0]
            fs.makedirs(parent, exist_ok=True)
            draft = f"{parent}/{_scratch_name()}"
            fs.pipe_file(draft, bytes(data))
            _rename(fs, draft, path)

        self._refuse_hub()
        (self / name)._run("write", local, remote)

    def link(self, name: str, source: "Folder", original: str) -> None:
        """Give a file of `source` a second name: a relative link on this machine, and elsewhere a copy."""
        file = source / original

        def local(path: Path) -> None:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft, target = path.with_name(_scratch_name()), Path(file.url).resolve()
            draft.symlink_to(os.path.relpath(target, path.parent.resolve()))
            draft.replace(path)

        def remote(fs: Any, path: str) -> None:
            fs.cp_file(filesystem(file.url)[1], path)

        if self.is_local or file.is_local:
            is_direct = self.is_local and file.is_local
        else:  # A store copies within itself, so the bytes need not pass through here.
            store = filesystem(self.url)[0]
            is_direct = _is_object_store(store) and store is filesystem(file.url)[0]
        if is_direct:
            (self / name)._run("write", local, remote)
        else:
            self.write(name, lambda: source.blocks(original))

    def remove(self, name: str) -> None:
        """Remove a file or a whole tree, if it is there."""

        def local(path: Path) -> None:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()

        (self / name)._run("remove", _or(None, local), _or(None, _remove_tree))

    def check_writable(self) -> None:
        """Fail now if writing would fail later. Nothing is created or changed."""

        def local(path: Path) -> None:
            nearest = next(folder for folder in (path, *path.parents) if os.path.lexists(folder))
            if not nearest.is_dir():
                raise NotADirectoryError
            probe = nearest / _scratch_name()
            probe.mkdir()
            probe.rmdir()

        def remote(fs: Any, path: str) -> None:
            if self.url.startswith("http"):
                raise ThunderTokError(f"cannot write to {self}: HTTP is read-only. Use a path or a bucket.")
            if fs.isfile(path):
                raise NotADirectoryError

        self._refuse_hub()
        self._run("write to", local, remote)
        if not self.is_local:
            name = _scratch_name()
            try:
                self.write(name, b"")
            except ThunderTokError as error:
                raise ThunderTokError(str(error).replace(f"/{name}", "")) from None
            self.remove(name)

    def publish(self, files: Mapping[str, Content | None]) -> None:
        """Replace a set of files as one, and keep all others. The last entry is the set's marker.

        The old marker leaves first and the new one comes last, so whoever sees a marker sees one whole set.
        After a failure the old set is put back. None stands for a file that only the old set may have.
        """
        for name in files:
            if self.is_local and Path(self.url, name).is_dir():
                raise ThunderTokError(f"cannot write {self / name}: a folder is in the way. Move it.")
        is_new = self.is_local and not Path(self.url).exists()
        stage = _scratch_name()
        moves = [(name, f"{stage}/old/{name}") for name in reversed(list(files)) if self.exists(name)]
        new = {name: data for name, data in files.items() if data is not None}
        moves += [(f"{stage}/new/{name}", name) for name in new]
        begun: list[tuple[str, str]] = []
        try:
            for name, data in new.items():
                self.write(f"{stage}/new/{name}", data)
            for move in moves:
                begun.append(move)
                self._move(*move)
        except BaseException:
            # If the way back fails too, the stage stays: it holds the only copy of the old files.
            with suppress(ThunderTokError, OSError):
                for source, target in reversed(begun):
                    if self.exists(target):
                        self._move(target, source)
                self.remove(stage)
                if is_new:
                    Path(self.url).rmdir()
            raise
        with suppress(ThunderTokError):
            self.remove(stage)
            self.remove_drafts(is_ours=False)

    def remove_drafts(self, is_ours: bool) -> None:
        """Remove what killed runs left: all the way down if the folder `is_ours`, or else at its top."""

        def local(path: Path) -> list[str]:
            return [str(each.relative_to(path)) for each in path.rglob(f"{_SCRATCH}*")]

        def remote(fs: Any, path: str) -> list[str]:
            names = (name.removeprefix(path).lstrip("/") for name in fs.find(path))
            return list(
                {match[0] for name in names if (match := re.match(rf"(.*?/)??{_SCRATCH}[^/]*", name))}
            )

        drafts = self._run("list", _or([], local), _or([], remote)) if is_ours else self._entries()
        for draft in drafts:
            writer = re.search(rf"(?:^|/){_SCRATCH}(?:(\d+)-)?[0-9a-f]{{32}}$", draft)
            if writer and (is_ours or not (writer[1] and _is_running(int(writer[1])))):
                self.remove(draft)

    def _refuse_hub(self) -> None:
        if self.url.startswith("hf://"):
            raise ThunderTokError(
                f"cannot write to {self}: on the Hub, each file would be a commit. "
                "Write to a folder or a bucket, and send the result with `hf upload`."
            )

    def _move(self, source: str, target: str) -> None:
        origin = self / source

        def local(path: Path) -> None:
            path.parent.mkdir(parents=True, exist_ok=True)
            Path(origin.url).replace(path)

        def remote(fs: Any, path: str) -> None:
            if not _is_object_store(fs):
                fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            fs.cp_file(filesystem(origin.url)[1], path)

        (self / target)._run("write", local, remote)
        if not self.is_local:
            self.remove(source)

    def _run(self, verb: str, local: Callable[[Path], Any], remote: Callable[[Any, str], Any]) -> Any:
        if self.is_local:
            return retry(lambda: local(Path(self.url)), f"{verb} {self}")
        return retry(lambda: remote(*filesystem(self.url)), f"{verb} {self}")


def _or(default: Any, action: Callable[..., Any]) -> Callable[..., Any]:
    """`action`, giving `default` where there is no such file."""

    def guarded(*arguments: Any) -> Any:
        try:
            return action(*arguments)
        except Exception as error:
            if is_missing(error):
                return default
            raise

    return guarded


def _upload(fs: Any, path: str, blocks: Iterable[bytes]) -> None:
    """Under another name first, as a driver commits what it has when its file is closed after an error."""
    parent = path.rpartition("/")[0]
    if not _is_object_store(fs):
        fs.makedirs(parent, exist_ok=True)
    draft = f"{parent}/{_scratch_name()}"
    try:
        with fs.open(draft, "wb") as file:
            for block in blocks:
                file.write(block)
        _rename(fs, draft, path)
    except BaseException:
        with suppress(Exception):
            fs.rm_file(draft)
        raise


def _rename(fs: Any, source: str, target: str) -> None:
    """fsspec's `mv` and `rm` take a path for a glob, so that run[1] would mean run1."""
    if glob.has_magic(source + target) or _is_object_store(fs):
        fs.cp_file(source, target)
        fs.rm_file(source)
    else:  # It may be able to do it at once.
        fs.mv(source, target)


def _remove_tree(fs: Any, path: str) -> None:
    if _info(fs, path)["type"] != "directory":
        fs.rm_file(path)
        return
    for name in fs.find(path):
        _or(None, fs.rm_file)(name)
    if not protocols(fs) & {"s3", "gs"}:  # In those, a folder ends with its last file.
        for folder, _, _ in reversed(list(fs.walk(path))):
            _or(None, fs.rmdir)(folder)


def _info(fs: Any, path: str) -> Any:
    return fs.info(path)  # `fs.exists` would take a lost connection for a no.


def _is_object_store(fs: Any) -> bool:
    return bool(protocols(fs) & {"s3", "gs", "abfs", "hf", "memory"})


def _is_running(process: int) -> bool:
    import psutil

    return psutil.pid_exists(process)


def _scratch_name() -> str:
    return f"{_SCRATCH}{os.getpid()}-{uuid.uuid4().hex}"
