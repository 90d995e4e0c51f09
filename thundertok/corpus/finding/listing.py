"""What a folder, a glob or an archive holds, before any rule has chosen among it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from thundertok.storage.file import File


@dataclass
class Listing:
    """Paths start from its root. `unlisted` are the files and folders that were passed over by name.

    Rules take files out of `files`, and give the cause in `left_out`.
    """

    name: str
    files: dict[str, File]
    unlisted: Collection[str]
    read: Callable[[str], bytes]
    local_root: str | None = None
    left_out: dict[str, str] = field(default_factory=dict)

    def leave_out(self, paths: Collection[str], cause: str) -> None:
        for path in list(paths):
            self.left_out[self.files.pop(path).name] = cause

    def folders_with(self, name: str) -> list[str]:
        """Those that hold a file or folder of this name, as prefixes of paths."""
        inside = f"/{name}/"
        paths = (f"/{path}/" for path in (*self.files, *self.unlisted) if name in path)
        return sorted({path[1 : path.index(inside) + 1] for path in paths if inside in path})

    def below(self, prefix: str) -> list[str]:
        return [path for path in self.files if path.startswith(prefix)]
