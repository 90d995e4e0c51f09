"""A document that is a whole text file, as it is. A piece holds many small files."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from thundertok.corpus.finding.names import is_document
from thundertok.corpus.finding.waiting import in_threads
from thundertok.corpus.reading import piece
from thundertok.corpus.reading.batches import as_batch
from thundertok.corpus.reading.fields import BadRecord, NoTextField
from thundertok.corpus.reading.formats import arrow, delimited, parquet, separated, wet
from thundertok.corpus.reading.formats.json_lines import LONGEST_FIRST_RECORD, parse_line
from thundertok.corpus.reading.head import CONTROLS, Head
from thundertok.corpus.reading.packing import FilesPiece, batches_of
from thundertok.corpus.reading.piece import NAME_ENCODING, TOO_LONG, Piece, Tally, reject
from thundertok.storage.file import File
from thundertok.storage.streams import (
    LOOKS_LIKE,
    Damaged,
    compression_of,
    encoding_of,
    read_start,
    unmarked_encoding,
)

TABLE_MAGIC = (*parquet.MAGIC, arrow.MAGIC)
_RECORD_SUFFIXES = {".jsonl", ".ndjson", ".jsonlines", ".parquet", ".arrow", ".arrows"}
_MAYBE_RECORD_SUFFIXES = {".json", ".jl", ""}
_LONGEST_SOURCE = 16 << 20
_SNIFFED_BYTES = 8192


class LeftOut(Exception):
    """A file of a source tree that is no corpus. Reads like "binary data"."""


def pieces(head: Head) -> list[Piece] | None:
    """None for a file of records. May raise `LeftOut`."""
    if head.suffix in _RECORD_SUFFIXES:
        return None
    size = head.file.size or head.piece_bytes
    try:
        size = head.size
        if head.data.startswith(TABLE_MAGIC) or wet.MAGIC.match(head.data) or _has_two_objects(head):
            return None
        if not head.data:
            return []
        if head.other_format or _is_binary(head):
            raise LeftOut((head.other_format or "binary data").partition(". ")[0])
        if not is_document(head.file) and _is_read_in_parts(head):
            return None
    except Damaged:  # It is a bad record, once it is read.
        pass
    return [WholeFilesPiece(files=(head.file,), options=head.options, size=size)]


@dataclass(frozen=True, kw_only=True)
class WholeFilesPiece(FilesPiece):
    def decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        for files in batches_of(self.files, batch_bytes):
            is_here = all(file.is_local or file.content is not None for file in files)
            texts = []
            for file, text in zip(files, (map if is_here else in_threads)(self._text, files), strict=True):
                if isinstance(text, BadRecord):
                    reject(self.options, tally, partial(getattr, file, "name"), str(text))
                else:
                    texts.append(text)
            yield as_batch([pa.array(texts, pa.large_string())], columns)

    def _text(self, file: File) -> bytes | BadRecord:
        """The file in UTF-8, without its byte-order mark."""
        limit = piece.RECORD_LIMIT
        if (file.size or 0) > limit:
            return BadRecord(TOO_LONG)
        data = read_start(file, limit + 1)
        if compression := compression_of(data[:16]):
            try:
                data = read_start(file, limit + 1, compression)
            except Damaged:
                return BadRecord(f"the {compression} data is damaged or cut short. Fetch it again")
        if len(data) > limit:
            return BadRecord(TOO_LONG)
        if wide := unmarked_encoding(data, self.options.encoding):
            return BadRecord(LOOKS_LIKE.format(wide))
        encoding = encoding_of(data, self.options.encoding)
        try:
            return data.decode(encoding).removeprefix("\ufeff").encode()
        except UnicodeError as error:
            line = data[: getattr(error, "start", 0)].decode(encoding, "replace").count("\n") + 1
            return BadRecord(f"not valid {encoding} in line {line}. {NAME_ENCODING}")


def _is_read_in_parts(head: Head) -> bool:
    """A table of texts, texts between end-of-text tokens, or without `whole_files` a plain corpus."""
    with suppress(NoTextField):
        if delimited.pieces(head):
            return True
    is_plain = head.suffix == ".txt" or head.size > _LONGEST_SOURCE
    return is_plain and (not head.options.whole_files or separated.is_separated(head))


def _has_two_objects(head: Head) -> bool:
    """What tells JSON Lines from a package.json, which is one value on one line or on many."""
    if head.suffix not in _MAYBE_RECORD_SUFFIXES or not head.text.lstrip().startswith("{"):
        return False
    lines = head.text.lstrip().split("\n", 2)
    if len(lines) < 3 and not head.is_whole:
        more = read_start(head.file, LONGEST_FIRST_RECORD, head.compression)
        lines = more.decode(head.encoding, "replace").removeprefix("\ufeff").lstrip().split("\n", 2)
    return len(lines) > 1 and lines[1].startswith("{") and isinstance(parse_line(lines[0]), dict)


def _is_binary(head: Head) -> bool:
    """A stray NUL is text, and text in a wrong code page is a bad record. Neither is binary."""
    data, encoding = (
        head.data[:_SNIFFED_BYTES],
        unmarked_encoding(head.data, head.options.encoding) or head.encoding,
    )
    is_wide = encoding.startswith(("utf-16", "utf-32"))
    # Any bytes are valid in a code page such as Latin-1, so it cannot be the judge.
    text = data.decode(encoding if is_wide else "utf-8", "replace")
    controls, invalid = len(CONTROLS.findall(text)), text.count("\ufffd", 0, -1)
    if controls > 4 + len(text) // 10:
        return True
    if is_wide:
        return invalid > 4 + len(text) // 100
    return invalid > 0 and ("\0" in text or controls > 4 + len(text) // 50)
