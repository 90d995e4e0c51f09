"""The start of a file, by which a format knows it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from thundertok.corpus.finding.names import suffix_of
from thundertok.corpus.reading.piece import PIECE_BYTES, ReadOptions
from thundertok.corpus.reading.text_fields import choose_fields
from thundertok.storage.file import File
from thundertok.storage.streams import HEAD_BYTES, encoding_of, read_head

TYPICAL_COMPRESSION = 3
CONTROLS = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")  # Text has few of these.
TAR = re.compile(rb"(?s).{257}ustar(\x0000|  \x00)")
_OTHER_FORMATS = {
    rb"PK\x03\x04": "a zip archive or an office document. Unpack it, or export its text",
    TAR.pattern: "a tar archive. Unpack it",
    rb"%PDF-\d": "a PDF. Extract its text",
    rb"SQLite format 3\x00": "a database. Export its text",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run git lfs pull",
}


@dataclass(frozen=True)
class Head:
    """A file, and what is wanted of it. Without `wants_text`, a record need not have the text field."""

    file: File
    options: ReadOptions
    piece_bytes: int = PIECE_BYTES
    is_sampled: bool = False
    wants_text: bool = True

    @cached_property
    def _start(self) -> tuple[bytes, str | None]:
        return read_head(self.file)

    @property
    def data(self) -> bytes:
        """The first bytes, decompressed."""
        return self._start[0]

    @property
    def compression(self) -> str | None:
        return self._start[1]

    @property
    def is_whole(self) -> bool:
        return len(self.data) < HEAD_BYTES

    @property
    def suffix(self) -> str:
        return suffix_of(self.file)

    @property
    def encoding(self) -> str:
        return encoding_of(self.data, self.options.encoding)

    @cached_property
    def text(self) -> str:
        return self.data.decode(self.encoding, "replace").removeprefix("\ufeff")

    @property
    def size(self) -> int:
        """An estimate of the whole content's."""
        return (self.file.size or self.piece_bytes) * (TYPICAL_COMPRESSION if self.compression else 1)

    @property
    def other_format(self) -> str | None:
        """For a known format that is no corpus, "what it is. The way out"."""
        return next((what for magic, what in _OTHER_FORMATS.items() if re.match(magic, self.data)), None)

    def options_for(self, samples: Mapping[str, Sequence[Any]], place: str) -> ReadOptions:
        """With the names that this file has for its text."""
        fields = (
            choose_fields(self.options.fields, samples, place) if self.wants_text else self.options.fields
        )
        return self.options if fields == self.options.fields else replace(self.options, text_field=fields)

    def piece_fields(self, **changes: Any) -> dict[str, Any]:
        """Those of a `FilePiece` that is the whole file."""
        return {
            name: getattr(self, name) for name in ("file", "options", "size", "compression", "encoding")
        } | changes
