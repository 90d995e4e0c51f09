"""Text whose documents are divided by the end-of-text token. A piece owns those whose token starts in it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

from thundertok.corpus.reading import piece
from thundertok.corpus.reading.fields import BadRecord
from thundertok.corpus.reading.head import Head
from thundertok.corpus.reading.piece import END_OF_TEXT, TOO_LONG, FilePiece, ReadOptions, split_evenly
from thundertok.storage.reader import END
from thundertok.storage.streams import HEAD_BYTES, MARK_INVALID, in_utf8, open_bytes

_READ_BYTES = 1 << 20
_LONGEST_TOKEN = 256


def pieces(head: Head) -> list[FilePiece] | None:
    if not is_separated(head):
        return None
    whole = SeparatedPiece(**head.piece_fields())
    if head.compression or head.encoding != "utf-8" or not head.file.has_ranges:
        return [whole]
    parts = split_evenly(whole.size, -(-whole.size // head.piece_bytes))
    return [replace(whole, size=len(part), start=part.start, stop=part.stop) for part in parts]


def is_separated(head: Head) -> bool:
    """A text that only speaks of the token has it within a line, and seldom."""
    text = head.text + "\n" * head.is_whole
    if head.file.is_local and not (head.is_whole or head.compression):  # The first document may be a book.
        with open_bytes(head.file) as stream:
            stream.seek(-HEAD_BYTES, 2)
            text += stream.read().decode(errors="replace") + "\n"
    if END_OF_TEXT not in text and head.options.end_of_text not in text:
        return False
    token = _token(head.options)
    return (
        bool(re.search(rf"(?:{token})[ \t]*[\r\n]", text)) or len(re.findall(rf"\S(?:{token})\S", text)) > 1
    )


def _token(options: ReadOptions) -> str:
    return "|".join(map(re.escape, dict.fromkeys([END_OF_TEXT, options.end_of_text])))


@dataclass(frozen=True, kw_only=True)
class SeparatedPiece(FilePiece):
    unit = "document"
    start: int = 0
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
