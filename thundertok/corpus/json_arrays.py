"""A JSON array of records or of texts, read an item at a time."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TextIO

from thundertok.corpus import piece
from thundertok.corpus.fields import ABSENT, BadRecord, NoTextField, lookup, text_of
from thundertok.corpus.names import JSON_SUFFIXES, suffix_of
from thundertok.corpus.piece import TOO_LONG, ReadOptions
from thundertok.corpus.records import RecordsPiece
from thundertok.corpus.streams import open_text
from thundertok.storage.file import File

_READ_CHARACTERS = 1 << 20
# An error or the end of a number this near to the end of what has been read may be due to that end.
_LONGEST_TOKEN = 16
_SPACE = re.compile("[ \t\r\n\ufeff]*")
_DECODER = json.JSONDecoder()


def is_json_array(file: File, head: str, is_whole: bool, options: ReadOptions) -> bool:
    """Decide by the name and the first items, and check their field."""
    suffix = suffix_of(file)
    if not (opening := re.match(r"\s*\[\s*", head)):
        return False
    items = list(_first_items(head, opening.end()))
    records = [item for item in items if isinstance(item, dict)]
    has_field = any(lookup(record, options.text_field) is not ABSENT for record in records)
    if suffix == ".json":
        is_array = True
    elif suffix in JSON_SUFFIXES:  # In JSON Lines, a line with an array is a bad record.
        is_array = "\n" in opening[0].lstrip() or (has_field and not re.search(r"\]\s*\n\s*\S", head))
    else:
        is_cut = not items and not is_whole and re.match(r'\{\s*"', head[opening.end() :])
        is_array = has_field or bool((records or is_cut) and suffix != ".txt")
        is_array |= len(items) > 1 and not suffix and all(isinstance(item, str) for item in items)
    if is_array and records and not has_field:
        try:
            text_of(records[0], options.text_field)
        except BadRecord as problem:
            raise NoTextField(f"{file.name}, item 1: {problem}.") from None
    return is_array


def _first_items(head: str, at: int) -> Iterator[Any]:
    while True:
        try:
            item, at = _DECODER.raw_decode(head, at)
        except (ValueError, RecursionError):
            return
        yield item
        if not (comma := re.compile(r"\s*,\s*").match(head, at)):
            return
        at = comma.end()


@dataclass(frozen=True, kw_only=True)
class JsonArrayPiece(RecordsPiece):
    def _records(self) -> Iterator[tuple[int, Any]]:
        with open_text(self.file, self.compression, self.encoding) as stream:
            text, number = _Text(stream), 0
            try:
                while text.peek():  # Files that were joined with `cat` hold several arrays.
                    text.expect("[")
                    mark = text.expect("]") if text.peek() == "]" else ","
                    while mark == ",":
                        number += 1
                        item = text.value()
                        is_text = item is None or isinstance(item, str)
                        yield number, {self.options.text_field: item} if is_text else item
                        mark = text.expect(",]")
            except BadRecord as problem:
                raise self._damaged(number, str(problem)) from None

    def _place(self, number: int) -> str:
        return f"{self.file.name}, item {number}"


class _Text:
    """A window on a stream, which grows until it holds a whole value."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._held, self._at = stream, "", 0

    def peek(self) -> str:
        """The next character that is not white space, or none at the end."""
        while True:
            if space := _SPACE.match(self._held, self._at):
                self._at = space.end()
            if self._at < len(self._held) or not self._read_more():
                return self._held[self._at : self._at + 1]

    def expect(self, marks: str) -> str:
        if not (mark := self.peek()):
            raise BadRecord("the array is cut short. Fetch or write the file again")
        if mark not in marks:
            raise BadRecord(f"not valid JSON ({mark!a} follows, not {' or '.join(marks)}). Mend it")
        self._at += 1
        return mark

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._held, self._at)
            except json.JSONDecodeError as error:
                is_at_end = error.msg.startswith("Unterminated") or error.pos + _LONGEST_TOKEN > len(
                    self._held
                )
                if not (is_at_end and self._read_more()):
                    cause = "not valid JSON, or cut short" if is_at_end else "not valid JSON"
                    raise BadRecord(f"{cause} ({error.msg.removesuffix(' at')}). Mend it") from None
            except (ValueError, RecursionError):
                raise BadRecord("not valid JSON (a number too long or nesting too deep). Mend it") from None
            else:
                if end + _LONGEST_TOKEN <= len(self._held) or not self._read_more():
                    self._at = end
                    return value

    def _read_more(self) -> bool:
        left = len(self._held) - self._at
        room = piece.RECORD_LIMIT + 2 * _LONGEST_TOKEN - left
        if room <= 0:
            raise BadRecord(TOO_LONG)
        if more := self._stream.read(min(max(_READ_CHARACTERS, left), room)):
            self._held, self._at = self._held[self._at :] + more, 0
        return bool(more)
