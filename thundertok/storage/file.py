"""A file to read, on this machine or elsewhere."""

import os
from dataclasses import dataclass, field
from functools import cached_property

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

    @cached_property
    def name(self) -> str:
        return redact(self.url)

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
