"""Text whose documents are divided by the end-of-text token. A piece owns those whose token starts in it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, count, islice
from typing import Any

from thundertok.corpus.reading import piece
from thundertok.corpus.reading.fields import BadRecord
from thundertok.corpus.reading.head import Head
from thundertok.corpus.reading.piece import TOO_LONG, FilePiece, RangePiece, ReadOptions
from thundertok.storage.reader import END
from thundertok.storage.streams import HEAD_BYTES, MARK_INVALID, in_utf8, open_bytes

LONGEST_FIRST_DOCUMENT = 8 << 20  # It may be a book, and the longest of those have half of this.
_READ_BYTES = 1 << 20
_LONGEST_TOKEN = 256


def pieces(head: Head) -> list[FilePiece] | None:
    return SeparatedPiece(**head.piece_fields()).divide(head.piece_bytes) if is_separated(head) else None


def is_separated(head: Head) -> bool:
    if _evidence(head.text.encode() + b"\n" * head.is_whole, head.options) > 1:
        return True
    # A sample is drawn so as to fetch little, and a book has paragraphs.
    if head.is_whole or (head.is_sampled and not head.file.is_local and not re.search(r"\n\s*\n", head.text)):
        return False
    data, found = b"", 0
    with open_bytes(head.file, head.compression, spans=[range(LONGEST_FIRST_DOCUMENT)]) as stream:
        chunks = islice(iter(partial(stream.read, HEAD_BYTES), b""), LONGEST_FIRST_DOCUMENT // HEAD_BYTES)
        for chunk in chain(in_utf8(chunks, head.encoding), [b"\n"]):
            before, data = data[-_LONGEST_TOKEN:], data[-_LONGEST_TOKEN:] + chunk
            if (found := found + _evidence(data, head.options) - _evidence(before, head.options)) > 1:
                return True
    return False


def _evidence(data: bytes, options: ReadOptions) -> int:
    """A token at the end of a line counts twice, and one with no space on either side once.

    A text that only speaks of the token has it between words.
    """
    if not any(token.encode() in data for token in options.separators):
        return 0
    token = _token(options).encode()
    return 2 * len(re.findall(rb"(?:%b)[ \t]*[\r\n]" % token, data)) + len(
        re.findall(rb"\S(?:%b)\S" % token, data)
    )


def _token(options: ReadOptions) -> str:
    return "|".join(map(re.escape, options.separators))


@dataclass(frozen=True, kw_only=True)
class SeparatedPiece(RangePiece):
    unit = "document"
    stop: int = END

    def records(self) -> Iterator[tuple[int, Any]]:
        for number, data in zip(count(1), self._documents()):
            if data is None:
                yield number, BadRecord(TOO_LONG)
            elif data.strip():
                text = data.decode(errors=MARK_INVALID).replace("\r\n", "\n").replace("\r", "\n")
                yield number, self.options.record_of(text.lstrip("\ufeff").removeprefix("\n"))

    def place(self, number: int) -> str:
        return super().place(number) + f" after byte {self.start}" * bool(self.start)

    def _documents(self) -> Iterator[bytearray | None]:
        """`held` starts at the byte `at`. Of a document that is another's, or too long, it keeps the end."""
        token, held, at = re.compile(_token(self.options).encode()), bytearray(), self.start
        is_ours, is_too_long = not self.start, False
        with open_bytes(self.file, self.compression, spans=[range(self.stop + HEAD_BYTES)]) as stream:
            if self.start:
                stream.seek(self.start)
            for chunk in in_utf8(iter(partial(stream.read1, _READ_BYTES), b""), self.encoding):
                begun, searched = 0, max(0, len(held) - _LONGEST_TOKEN)
                held += chunk
                for first, last in [match.span() for match in token.finditer(held, searched)]:
                    if is_ours:
                        yield None if is_too_long else held[begun:first]
                    if at + first >= self.stop:
                        return
                    begun, is_ours, is_too_long = last, True, False
                is_too_long |= len(held) - begun > piece.RECORD_LIMIT
                if is_too_long or not is_ours:
                    begun = max(begun, len(held) - _LONGEST_TOKEN)
                del held[:begun]
                if (at := at + begun) >= self.stop and not is_ours:
                    return
        if is_ours:
            yield None if is_too_long else held
