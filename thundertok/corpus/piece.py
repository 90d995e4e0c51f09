"""A piece of a corpus: the unit of work, and the checks that documents of every format pass."""

import codecs
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from thundertok.errors import ThunderTokError
from thundertok.storage.remote import Patience

RECORD_LIMIT = 256 << 20
PIECE_BYTES = 16 << 20
BATCH_BYTES = 4 << 20
TOO_LONG = "the record is longer than the limit of 256 MiB. Split it"
_REASONS_KEPT = 3


@dataclass(frozen=True)
class ReadOptions:
    """How records become text. `text_field` may be nested ("a.b"). A byte-order mark overrules `encoding`.

    With `whole_files`, a text file is one document rather than one for each line.
    """

    text_field: str = "text"
    encoding: str | None = None
    on_error: Literal["stop", "skip"] = "stop"
    whole_files: bool = False

    def __post_init__(self) -> None:
        if self.on_error not in ("stop", "skip"):
            raise ThunderTokError(f"--on-error is stop or skip, not {self.on_error!r}.")
        if not isinstance(self.text_field, str) or not self.text_field:
            raise ThunderTokError(f"--text-field needs the name of a field, not {self.text_field!r}.")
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

    def record(self, *, on_error: bool = True) -> dict[str, Any]:
        """For JSON. `whole_files` is there only if set, so older records and their digests match."""
        record = asdict(self)
        if not self.whole_files:
            del record["whole_files"]
        if not on_error:
            del record["on_error"]
        return record


@dataclass(frozen=True)
class Cutting:
    """How files become pieces. `columns` will be read beside the text.

    A run knows its pieces by number. So one that began before there was a `sample_percent` goes on
    `by_old_rules`: no lists, WET or JSON arrays, no scripts left out, and every file opened by the driver.
    """

    piece_bytes: int = PIECE_BYTES
    columns: tuple[str, ...] = ()
    by_old_rules: bool = False
    whole_row_groups: bool = False


@dataclass
class Tally:
    """What has been read, and the first few reasons why a record was skipped.

    `left_out` has the cause for each file that a worker found to be no corpus. `waited` is the longest that
    a worker was held up by rate limits, in seconds.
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
        tally.reasons.append(f"{place()}: {problem.rpartition('. ')[0]}")


@dataclass(frozen=True, kw_only=True)
class Piece(ABC):
    """A part of a corpus that any worker can read, any number of times. `size` estimates its bytes."""

    size: int
    options: ReadOptions
    weight: float = 1.0
    group: str = ""  # The location by which the caller named it.

    def read(self, tally: Tally, batch_bytes: int = BATCH_BYTES) -> Iterator[pa.LargeStringArray]:
        """The documents: valid UTF-8, none null or empty, in batches of about `batch_bytes`."""
        for batch in self.records(tally, batch_bytes):
            yield batch.column(0)

    def records(
        self, tally: Tally, batch_bytes: int = BATCH_BYTES, columns: Sequence[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        """As `read`, with further string `columns` beside the first, which is named "text"."""
        waited = Patience.waited
        for batch in self._decode(tally, batch_bytes, columns):
            tally.waited, waited = tally.waited + Patience.waited - waited, Patience.waited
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
    def _decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Batches of any size, made by `as_batch`, of valid texts that may be null or empty."""


def as_batch(arrays: Sequence[pa.Array], columns: Sequence[str]) -> pa.RecordBatch:
    """The texts and further columns as one batch. Columns beyond `arrays` are null."""
    absent = [pa.nulls(len(arrays[0]), pa.large_string()) for _ in columns[len(arrays) - 1 :]]
    return pa.record_batch([*arrays, *absent], names=["text", *columns])


def concatenate(batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    columns = zip(*(batch.columns for batch in batches), strict=True)
    return pa.record_batch([pa.concat_arrays(parts) for parts in columns], names=batches[0].schema.names)


def offsets(texts: pa.Array) -> np.ndarray:
    """Where each text starts in the array's data buffer, and where the last one ends."""
    if not len(texts):
        return np.zeros(1, np.int64)
    return np.frombuffer(texts.buffers()[1], np.int64, len(texts) + 1, 8 * texts.offset)


def lengths(texts: pa.Array) -> np.ndarray:
    return np.diff(offsets(texts))


def invalid_rows(texts: pa.Array) -> list[int]:
    """The rows that are not UTF-8, found by halving, so that a clean array costs one pass."""
    try:
        texts.validate(full=True)
    except pa.ArrowInvalid:
        if len(texts) == 1:
            return [0]
        half = len(texts) // 2
        return invalid_rows(texts[:half]) + [half + row for row in invalid_rows(texts[half:])]
    return []
