"""A JSON array of records or of texts, read an item at a time.

`json` parses each item. ijson would find the items too, but it turns half of a surrogate pair into "?"
without an error, refuses the NaN that Python writes, and cannot go on after a byte that is not UTF-8.
"""

import io
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TextIO

from thundertok.corpus.finding.names import JSON_SUFFIXES
from thundertok.corpus.reading import piece
from thundertok.corpus.reading.fields import ABSENT, BadRecord, check_record, lookup, samples_of
from thundertok.corpus.reading.head import Head
from thundertok.corpus.reading.piece import TOO_LONG, FilePiece
from thundertok.storage.streams import open_text

_READ_CHARACTERS = 1 << 20
# An error or the end of a number this near to the end of what has been read may be due to that end.
_LONGEST_TOKEN = 16
_SPACE = "[ \t\r\n\ufeff]*+"
_CLOSING = rf"\](?:{_SPACE}\[{_SPACE}\])*+{_SPACE}"  # Files that were joined with `cat` hold several arrays.
_GAP = re.compile(rf"{_SPACE}(?:(?P<item>,|{_CLOSING}\[){_SPACE}|(?P<end>{_CLOSING}))?")
_DECODER = json.JSONDecoder()


def pieces(head: Head) -> list[FilePiece] | None:
    """Decide by the name and the first items, and check their field."""
    text, suffix, field = head.text, head.suffix, head.options.fields[0]
    if not (opening := re.match(r"\s*\[\s*", text)):
        return None
    items = [item for _, item in _items(io.StringIO(text)) if not isinstance(item, BadRecord)]
    records = [item for item in items if isinstance(item, dict)]
    has_field = any(not head.wants_text or lookup(record, field) is not ABSENT for record in records)
    if suffix == ".json":
        is_array = True
    elif suffix in JSON_SUFFIXES:  # In JSON Lines, a line with an array is a bad record.
        is_array = "\n" in opening[0].lstrip() or (has_field and not re.search(r"\]\s*\n\s*\S", text))
    else:
        is_cut = not items and not head.is_whole and re.match(r'\{\s*"', text[opening.end() :])
        is_array = has_field or bool((records or is_cut) and suffix != ".txt")
        is_array |= len(items) > 1 and not suffix and all(isinstance(item, str) for item in items)
    if not is_array:
        return None
    options = head.options_for(samples_of(records), place := f"{head.file.name}, item 1")
    if head.wants_text and records and all(lookup(record, options.fields[0]) is ABSENT for record in records):
        check_record(records[0], options.fields, place)
    return [JsonArrayPiece(**head.piece_fields(options=options))]


@dataclass(frozen=True, kw_only=True)
class JsonArrayPiece(FilePiece):
    unit = "item"

    def records(self) -> Iterator[tuple[int, Any]]:
        with open_text(self.file, self.compression, self.encoding) as stream:
            for number, item in _items(stream):
                if isinstance(item, BadRecord):
                    raise self.damaged(number, str(item))
                yield number, self.options.record_of(item) if isinstance(item, str | None) else item


def _items(stream: TextIO) -> Iterator[tuple[int, Any]]:
    """The last is a `BadRecord` if the array is not whole. The window grows until it holds an item."""
    window, at, number, is_all = "]", 0, 0, False  # As if another array had just ended.
    while gap := _GAP.match(window, at):
        end, problem = gap.end(), None if gap["item"] else "Expecting a comma or a bracket"
        try:
            item, end = (None, end) if problem else _DECODER.raw_decode(window, end)
        except json.JSONDecodeError as error:
            problem, end = error.msg, len(window) if error.msg.startswith("Unterminated") else error.pos
        except (ValueError, RecursionError):
            problem = "a number too long or nesting too deep"
        is_at_end = end + _LONGEST_TOKEN > len(window)
        if is_at_end and not is_all:
            if (room := piece.RECORD_LIMIT + 2 * _LONGEST_TOKEN - len(window) + at) <= 0:
                yield number + 1, BadRecord(TOO_LONG)
                return
            more = stream.read(min(max(_READ_CHARACTERS, len(window) - at), room))
            window, at, is_all = window[at:] + more, 0, not more
        elif not problem:
            number, at = number + 1, end
            yield number, item
        else:
            if not (gap["end"] and end == len(window)):
                cause = f"not valid JSON{', or cut short' * is_at_end} ({problem.removesuffix(' at')})"
                yield number + bool(gap["item"]), BadRecord(f"{cause}. Mend it")
            return
