"""A piece of a corpus: the unit of work, and the checks that documents of every format pass."""

import codecs
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, Literal

import numpy as np
import pyarrow as pa

from thundertok.corpus.reading.batches import batch_of_rows, lengths, offsets
from thundertok.corpus.reading.fields import BadRecord, label_of, text_of
from thundertok.errors import ThunderTokError, escaped
from thundertok.storage.file import File
from thundertok.storage.retrying import waits
from thundertok.storage.streams import INVALID

END_OF_TEXT = "<|endoftext|>"
RECORD_LIMIT = 256 << 20
PIECE_BYTES = 16 << 20
BATCH_BYTES = 4 << 20
TOO_LONG = "the record is longer than the limit of 256 MiB. Split it"
NAME_ENCODING = "Name the file's encoding with --encoding"
_REASONS_KEPT = 3
_MOST_ROWS = 1 << 16


@dataclass(frozen=True)
class ReadOptions:
    """How records become text. `text_field` may be nested ("a.b"), or be several, which are joined.

    A byte-order mark overrules `encoding`. With `whole_files`, any text file is one document.
    """

    text_field: str | tuple[str, ...] = "text"
    encoding: str | None = None
    on_error: Literal["stop", "skip"] = "stop"
    whole_files: bool = False
    end_of_text: str = END_OF_TEXT  # The tokenizer's, which a command sets. It divides a text file.

    def __post_init__(self) -> None:
        if self.on_error not in ("stop", "skip"):
            raise ThunderTokError(f"--on-error is stop or skip, not {self.on_error!r}.")
        names = tuple(self.text_field) if isinstance(self.text_field, list | tuple) else (self.text_field,)
        if not names or not all(isinstance(name, str) and name for name in names):
            raise ThunderTokError(f"--text-field needs the name of a field, not {self.text_field!r}.")
        object.__setattr__(self, "text_field", names if len(names) > 1 else names[0])
        if not isinstance(self.whole_files, bool):
            raise ThunderTokError(f"whole_files is True or False, not {self.whole_files!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)  # Unlike a look-up, this refuses base64 and its kind.
            except (LookupError, TypeError, ValueError):
                raise ThunderTokError(
                    f"unknown encoding {self.encoding!r}. Pass --encoding a name such as cp949 or cp1252."
                ) from None
            object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)

    @property
    def fields(self) -> tuple[str, ...]:
        return (self.text_field,) if isinstance(self.text_field, str) else self.text_field

    @property
    def separators(self) -> tuple[str, ...]:
        """What may stand between the documents of a text file."""
        return tuple(dict.fromkeys([END_OF_TEXT, self.end_of_text]))

    def record_of(self, text: str | None) -> dict[str, Any]:
        """For a format whose texts have no field."""
        return dict.fromkeys(self.fields) | {self.fields[0]: text}

    def chosen(self) -> dict[str, Any]:
        """For JSON, what the user chose."""
        return {key: value for key, value in asdict(self).items() if key != "end_of_text"}

    def deciding(self) -> dict[str, Any]:
        """Without `on_error`: a run that stopped at a bad record may go on by skipping it."""
        return {key: value for key, value in self.chosen().items() if key != "on_error"}


@dataclass
class Tally:
    """What has been read, and the first few reasons why a record was skipped.

    `left_out` has the cause for each file that a worker found to be no corpus. `waited` is the longest that
    a worker was held up by a server, in seconds.
    """

    documents: int = 0
    bytes: int = 0
    skipped: int = 0
    reasons: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    waited: float = field(default=0.0, compare=False)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.documents + other.documents,
            self.bytes + other.bytes,
            self.skipped + other.skipped,
            (self.reasons + other.reasons)[:_REASONS_KEPT],
            self.left_out | other.left_out,
            max(self.waited, other.waited),
        )


def reject(options: ReadOptions, tally: Tally, place: Callable[[], str], problem: str) -> None:
    """Stop at a bad record, or count it. `problem` is "cause. Way out"; `place` may be slow to work out."""
    if options.on_error == "stop":
        raise ThunderTokError(f"{place()}: {problem}, or pass --on-error skip.")
    tally.skipped += 1
    if len(tally.reasons) < _REASONS_KEPT:
        tally.reasons.append(escaped(f"{place()}: {problem.rpartition('. ')[0]}"))


@dataclass(frozen=True, kw_only=True)
class Piece(ABC):
    """A part of a corpus that any worker can read, any number of times. `size` estimates its bytes."""

    size: int
    options: ReadOptions
    weight: float = 1.0
    group: str = ""  # The location by which the caller named it.

    def read(self, tally: Tally, batch_bytes: int = BATCH_BYTES) -> Iterator[pa.LargeStringArray]:
        """The documents: valid UTF-8, none null or empty, in batches of about `batch_bytes`."""
        for batch in self.batches(tally, batch_bytes):
            yield batch.column(0)

    def batches(
        self, tally: Tally, batch_bytes: int = BATCH_BYTES, columns: Sequence[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        """As `read`, with further string `columns` beside the first, which is named "text"."""
        waited = waits.waited
        for batch in self.decode(tally, batch_bytes, columns):
            tally.waited, waited = tally.waited + waits.waited - waited, waits.waited
            present = lengths(batch.column(0)) > 0
            if batch.column(0).null_count:
                present &= batch.column(0).is_valid().to_numpy(zero_copy_only=False)
            if not present.all():
                batch = batch.filter(present)
            ends = offsets(batch.column(0))
            start = 0
            while start < len(batch):
                stop = max(start + 1, int(np.searchsorted(ends, ends[start] + batch_bytes, "right")) - 1)
                if ends[-1] - ends[stop] < batch_bytes // 4:
                    stop = len(batch)
                tally.documents += stop - start
                tally.bytes += int(ends[stop] - ends[start])
                yield batch.slice(start, stop - start)
                start = stop

    @abstractmethod
    def decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Batches of any size, made by `as_batch`, of valid texts that may be null or empty."""


@dataclass(frozen=True, kw_only=True)
class FilePiece(Piece):
    """A file or a part of one. A format gives its `records`, and may add a quicker way to `decode` them."""

    unit: ClassVar[str] = "line"  # What a record is called.
    file: File
    compression: str | None = None
    encoding: str = "utf-8"

    @abstractmethod
    def records(self) -> Iterator[tuple[int, Any]]:
        """The number of each record, and its fields or else a `BadRecord`."""

    def place(self, number: int) -> str:
        return f"{self.file.name}, {self.unit} {number}"

    def damaged(self, number: int, problem: str) -> ThunderTokError:
        """For a fault after which the next record cannot be found, so that skipping is no way out."""
        return ThunderTokError(f"{self.place(number)}: {problem}.")

    def decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        rows, size = [], 0
        for number, record in self.records():
            if row := self.row(number, record, tally, columns):
                rows.append(row)
                size += len(row[0])
            if size >= batch_bytes or len(rows) == _MOST_ROWS:
                yield batch_of_rows(rows, columns)
                rows, size = [], 0
        if rows:
            yield batch_of_rows(rows, columns)

    def row(self, number: int, record: Any, tally: Tally, columns: Sequence[str]) -> list[Any] | None:
        """The text in UTF-8 and the further columns, or None for a record that is skipped."""
        try:
            text = encoded(text_of(record, self.options.fields), self.encoding)
        except BadRecord as problem:
            reject(self.options, tally, partial(self.place, number), str(problem))
            return None
        return [text, *(label_of(record, name) for name in columns)]


@dataclass(frozen=True, kw_only=True)
class RangePiece(FilePiece):
    """Only a file in UTF-8 that is not compressed has a `start` or a `stop`."""

    start: int = 0
    stop: int | None = None

    def divide(self, piece_bytes: int) -> list[FilePiece]:
        if self.compression or self.encoding != "utf-8" or not self.file.has_ranges:
            return [self]
        parts = split_evenly(self.size, -(-self.size // piece_bytes))
        return [replace(self, size=len(part), start=part.start, stop=part.stop) for part in parts]


def encoded(text: str | None, read_as: str) -> bytes:
    try:
        data = (text or "").encode()
    except UnicodeEncodeError as error:
        if error.object[error.start] == INVALID:
            raise BadRecord(f"not valid {read_as}. {NAME_ENCODING}") from None
        raise BadRecord("the text holds half of a surrogate pair. Mend it") from None
    if len(data) > RECORD_LIMIT:
        raise BadRecord(TOO_LONG)
    return data


def split_evenly(count: int, parts: int) -> list[range]:
    """At most `parts` ranges, none empty, that cover `range(count)`."""
    parts = max(1, min(parts, count))
    return [range(a, b) for a, b in pairwise(count * i // parts for i in range(parts + 1)) if a < b]
