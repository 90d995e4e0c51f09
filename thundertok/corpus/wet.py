"""Common Crawl's WET files: a document is the body of a WARC record of the type "conversion"."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

from thundertok.corpus import piece
from thundertok.corpus.fields import BadRecord
from thundertok.corpus.piece import TOO_LONG
from thundertok.corpus.records import RecordsPiece
from thundertok.corpus.streams import open_bytes

_VERSION = re.compile(rb"(?:\xef\xbb\xbf)?WARC/\d\.\d+[\r\n]")
_HEADER_BYTES = 1 << 20
_WITHOUT_TEXT = {"warcinfo", "metadata", "request", "revisit"}
_CUT_SHORT = "the file is damaged or cut short. Fetch it again"


def is_warc(head: bytes) -> bool:
    return bool(_VERSION.match(head))


@dataclass(frozen=True, kw_only=True)
class WetPiece(RecordsPiece):
    """A record's further columns are its headers, in upper or lower case."""

    def _records(self) -> Iterator[tuple[int, Any]]:
        with open_bytes(self.file, self.compression, 1 << 20) as stream:
            for number in count(1):
                while (line := stream.readline(64)) in (b"\r\n", b"\n"):
                    pass
                if not line:
                    return
                if not is_warc(line) or line.endswith(b"\r\r\n"):
                    raise self._damaged(
                        max(1, number - 1),
                        "the record does not end where its Content-Length says. "
                        "Fetch the file again, and leave its line ends as they are",
                    )
                headers = self._headers(stream, number)
                kind, length = headers.get("warc-type", ""), int(headers["content-length"])
                if kind != "conversion" and kind not in _WITHOUT_TEXT:
                    problem = f"a record of the type {kind[:40]!r} holds no extracted text. Pass the WET file"
                    raise self._damaged(number, problem)
                is_wanted = kind == "conversion" and length <= piece.RECORD_LIMIT
                body = self._body(stream, length, is_wanted, number)
                if kind == "conversion":
                    yield number, self._record(headers, body) if is_wanted else BadRecord(TOO_LONG)

    def _headers(self, stream: Any, number: int) -> dict[str, str]:
        headers, room = {}, _HEADER_BYTES
        while (line := stream.readline(room)) not in (b"\r\n", b"\n"):
            if not line.endswith(b"\n"):
                raise self._damaged(number, _CUT_SHORT)
            room -= len(line)
            name, _, value = line.decode(errors="replace").partition(":")
            headers[name.lower()] = value.strip()
        if not re.fullmatch("[0-9]{1,18}", headers.get("content-length", "")):
            raise self._damaged(number, "the record has no Content-Length. Fetch or write the file again")
        return headers

    def _body(self, stream: Any, length: int, is_wanted: bool, number: int) -> bytes:
        parts = []
        while length:
            if not (part := stream.read(min(length, 1 << 20))):
                raise self._damaged(number, _CUT_SHORT)
            length -= len(part)
            parts += [part] * is_wanted
        return b"".join(parts)

    def _record(self, headers: dict[str, str], body: bytes) -> Any:
        try:
            return headers | {self.options.text_field: body.decode()}
        except UnicodeDecodeError:
            return BadRecord("not valid utf-8. Mend it")

    def _label(self, record: Any, name: str) -> str | None:
        return record.get(name.lower())

    def _place(self, number: int) -> str:
        return f"{self.file.name}, record {number}"
