"""A file to read, on this machine or elsewhere."""

import os
import posixpath
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property

from thundertok.storage.remote import local_path, redact


@dataclass(frozen=True)
class File:
    """`url` may hold credentials; `name` is for people. `size` is None where a server does not tell."""

    url: str = field(repr=False)
    size: int | None
    version: str
    has_ranges: bool = True
    guessed_size: int | None = None  # Of a URL that nobody has asked for yet.
    hub_address: str = field(default="", repr=False)  # Where to fetch it, so that a worker need not ask.
    content: bytes | None = field(default=None, repr=False, compare=False)  # If it has been fetched already.
    is_encoded: bool = False  # It is stored under a Content-Encoding.
    in_source_tree: bool = False  # It was found among source files, so it may be anything.
    shown: str = ""  # The name of an archive's member, whose `url` is that of a copy.

    @cached_property
    def name(self) -> str:
        return self.shown or redact(self.url)

    @cached_property
    def split_name(self) -> tuple[str, str]:
        """The stem and the suffix, in lower case."""
        return posixpath.splitext(self.name.partition("::")[0].lower())

    @cached_property
    def is_local(self) -> bool:
        return local_path(self.url) is not None

    @property
    def likely_size(self) -> int | None:
        return self.guessed_size if self.size is None else self.size

    @property
    def identity(self) -> str:
        """Equal for two names of one file."""
        return os.path.realpath(self.url) if self.is_local else self.url


def identities(files: Iterable[File]) -> Iterator[str]:
    """The `identity` of each, with every folder resolved once."""
    real = cache(os.path.realpath)
    for file in files:
        folder, _, name = file.url.rpartition("/")
        is_plain = folder and file.is_local and not os.path.islink(file.url)  # noqa: PTH114
        yield f"{real(folder).rstrip('/')}/{name}" if is_plain else file.identity
