"""A local copy of remote files, which the processes of one machine share for as long as any needs it."""

import hashlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from thundertok.storage.folder import Folder


class NodeCopy:
    """The first process fetches the files while the others wait. The last to drop its copy removes them.

    `version` changes when the files do.
    """

    def __init__(self, folder: Folder, names: Sequence[str], version: str) -> None:
        import fcntl

        key = hashlib.sha256(repr((folder.url, names, version)).encode()).hexdigest()[:24]
        self.path = _home() / key
        with _turn(self.path):
            for name in names:
                if not (self.path / name).exists():
                    Folder(str(self.path)).write(name, folder.read(name))
            claim = (self.path / ".users").open("w")
            fcntl.flock(claim, fcntl.LOCK_SH)
        weakref.finalize(self, _release, self.path, claim)


def _home() -> Path:
    """In a temporary folder that all users share, another's files must not pass for ours."""
    home = Path(tempfile.gettempdir(), f"thundertok-copies-{os.getuid()}")
    home.mkdir(0o700, exist_ok=True)
    return home if home.lstat().st_uid == os.getuid() else Path(tempfile.mkdtemp())


@contextmanager
def _turn(path: Path) -> Iterator[None]:
    import fcntl

    with path.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _release(path: Path, claim: IO[str]) -> None:
    import fcntl

    with suppress(OSError), _turn(path), claim:
        fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)  # This fails while another process has a claim.
        shutil.rmtree(path)
