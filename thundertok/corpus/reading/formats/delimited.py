"""CSV and TSV, whose first row names the columns."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from thundertok.corpus.reading import piece
from thundertok.corpus.reading.fields import BadRecord, check_record
from thundertok.corpus.reading.head import Head
from thundertok.corpus.reading.piece import TOO_LONG, FilePiece
from thundertok.errors import ThunderTokError
from thundertok.storage.streams import open_text

_DELIMITERS = {".csv": ",;\t|", ".tsv": "\t,;|"}
_EXCEL_HINT = re.compile(r'"?sep=(.)"?(?:\r\n?|\n)')


def pieces(head: Head) -> list[FilePiece] | None:
    """The delimiter is the one under which the header has the text field, or else the most columns."""
    if not (delimiters := _DELIMITERS.get(head.suffix)):
        return None
    text, name = head.text, head.options.text_field
    if hint := _EXCEL_HINT.match(text):
        text, delimiters = text[hint.end() :], hint[1]
    headers = {delimiter: _header(text, delimiter) for delimiter in delimiters}
    delimiter = max(delimiters, key=lambda each: (name in headers[each], len(headers[each])))
    if not (names := headers[delimiter]):
        return []
    if head.wants_text:
        other_way = ", or begin the file with a row of column names"
        check_record(dict.fromkeys(names, ""), name, head.file.name, other_way)
    for each in [name] if head.wants_text else filter(None, names):
        if names.count(each) > 1:
            raise ThunderTokError(f'{head.file.name}: two columns are called "{each}". Rename one.')
    has_quotes = delimiter != "\t" or _has_quotes(text, head.is_whole, len(names))
    return [DelimitedPiece(**head.piece_fields(), delimiter=delimiter, has_quotes=has_quotes)]


@dataclass(frozen=True, kw_only=True)
class DelimitedPiece(FilePiece):
    delimiter: str
    has_quotes: bool

    def records(self) -> Iterator[tuple[int, Any]]:
        # The limit is the whole process's, and by default 128 KiB.
        csv.field_size_limit(max(csv.field_size_limit(), piece.RECORD_LIMIT + 1))
        number, room = 1, piece.RECORD_LIMIT  # Of the row that is being read.

        def lines(stream: Any) -> Iterator[str]:
            nonlocal room
            while line := stream.readline(room + 1):
                if (room := room - len(line)) < 0:
                    raise self.damaged(number, f"{TOO_LONG}, or close its quotes")
                if number == 1 and _EXCEL_HINT.match(line := line.removeprefix("\ufeff")):
                    line = "\n"
                yield line

        with open_text(self.file, self.compression, self.encoding) as stream:
            rows, names = _reader(lines(stream), self.delimiter, self.has_quotes), None
            try:
                for row in rows:
                    if names is None:
                        names = _names(row)
                    elif len(row) == len(names):
                        yield number, dict(zip(names, row, strict=True))
                    elif any(cell.strip() for cell in row):
                        problem = f"the row has {len(row)} cell(s), and the header {len(names)}"
                        yield number, BadRecord(f"{problem}. Quote the cells that hold {self.delimiter!r}")
                    number, room = rows.line_num + 1, piece.RECORD_LIMIT
            except csv.Error as error:
                problem = f"the quotes are wrong, or the file is cut short ({error})"
                raise self.damaged(number, f'{problem}. Within a quoted cell, write " as ""') from None


def _reader(lines: Any, delimiter: str, has_quotes: bool, strict: bool = True) -> Any:
    quoting: Any = csv.QUOTE_MINIMAL if has_quotes else csv.QUOTE_NONE
    return csv.reader(lines, delimiter=delimiter, quoting=quoting, strict=strict)


def _names(row: list[str]) -> list[str] | None:
    names = [cell.strip() for cell in row]
    return names if any(names) else None


def _header(head: str, delimiter: str) -> list[str]:
    rows = _reader(io.StringIO(head, newline=""), delimiter, True, strict=False)
    return next(filter(None, map(_names, rows)), [])


def _has_quotes(head: str, is_whole: bool, width: int) -> bool:
    """Spreadsheets and pandas quote the cells of TSV. Databases do not, and a cell may then start with "."""
    lines = io.StringIO(head, newline="").readlines()[: None if is_whole else -1]
    try:
        list(_reader(lines, "\t", True))
    except csv.Error as error:
        if "end of data" not in str(error):
            return any(line.count("\t") != width - 1 for line in lines if line.strip())
    return True
