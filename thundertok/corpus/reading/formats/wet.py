"""Common Crawl's WET files: a document is the body of a WARC record of the type "conversion"."""

import codecs
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from thundertok.corpus.reading import piece
from thundertok.corpus.reading.batches import as_batch
from thundertok.corpus.reading.fields import BadRecord
from thundertok.corpus.reading.head import Head
from thundertok.corpus.reading.piece import TOO_LONG, FilePiece, Tally
from thundertok.storage.streams import open_bytes

MAGIC = re.compile(rb"(?:\xef\xbb\xbf)?WARC/\d\.\d+[\r\n]")
_WITHOUT_TEXT = {"warcinfo", "metadata", "request", "revisit"}
_DAMAGED = "the file is damaged or cut short. Fetch it again, and leave its line ends as they are"


def pieces(head: Head) -> list[FilePiece] | None:
    return [WetPiece(**head.piece_fields(encoding="utf-8"))] if MAGIC.match(head.data) else None


@dataclass(frozen=True, kw_only=True)
class WetPiece(FilePiece):
    """A record's further columns are its headers, in upper or lower case."""

    unit = "record"

    def records(self) -> Iterator[tuple[int, Any]]:
        from fastwarc.warc import ArchiveIterator

        number = 1
        with open_bytes(self.file, self.compression, 1 << 20) as stream:
            stream.read(len(codecs.BOM_UTF8) * stream.peek(1).startswith(codecs.BOM_UTF8))
            try:
                for number, record in enumerate(ArchiveIterator(stream, parse_http=False), 1):
                    if (fields := self._fields(number, record)) is not None:
                        yield number, fields
            except OSError:
                raise self.damaged(number, _DAMAGED) from None

    def _fields(self, number: int, record: Any) -> Any:
        """FastWARC hands over a record that is cut short as if it were whole, so its length is checked."""
        headers = {name.lower(): value for name, value in record.headers.astuples()}
        kind, is_too_long = headers.get("warc-type", ""), record.content_length > piece.RECORD_LIMIT
        body = b"" if is_too_long else record.reader.read()
        length = record.reader.consume() if is_too_long else len(body)
        if length != record.content_length or not headers.get("content-length", "").isdecimal():
            raise self.damaged(number, _DAMAGED)
        if kind in _WITHOUT_TEXT:
            return None
        if kind != "conversion":
            problem = f"a record of the type {kind[:40]!r} holds no extracted text. Pass the WET file"
            raise self.damaged(number, problem)
        try:
            return BadRecord(TOO_LONG) if is_too_long else headers | self.options.record_of(body.decode())
        except UnicodeDecodeError:
            return BadRecord("not valid utf-8. Mend it")

    def decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        for batch in super().decode(tally, batch_bytes, [name.lower() for name in columns]):
            yield as_batch(batch.columns, columns)
