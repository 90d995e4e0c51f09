"""CSV and TSV, whose header may stand under a title."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from statistics import mode
from typing import Any, NamedTuple

from thundertok.corpus.reading import piece
from thundertok.corpus.reading.fields import BadRecord, NoTextField, check_record
from thundertok.corpus.reading.head import Head
from thundertok.corpus.reading.piece import TOO_LONG, FilePiece
from thundertok.corpus.reading.text_fields import is_likely
from thundertok.errors import ThunderTokError
from thundertok.storage.streams import open_text

_DELIMITERS = {".csv": ",;\t|", ".tsv": "\t,;|"}
_MOST_TITLE_ROWS = 20
_NO_NAME = re.compile(r".{60}|(\S+\s+){6}|[.!]$|^[-+]?\d+([.,]\d+)?$", re.DOTALL)  # A sentence, or a number.
_EXCEL_HINT = re.compile(r'"?sep=(.)"?(?:\r\n?|\n)')


class _Table(NamedTuple):
    """The start of a file under one delimiter. `above` counts the rows before the header."""

    delimiter: str
    above: int
    names: list[str]
    rows: list[list[str]]
    is_named: bool  # Its header has the text field, or a usual name for one.


def pieces(head: Head) -> list[FilePiece] | None:
    """The delimiter is the one under which the header names the text, or else has the most columns."""
    if not (delimiters := _DELIMITERS.get(head.suffix)):
        return None
    text, place = head.text, head.file.name
    if hint := _EXCEL_HINT.match(text):
        text, delimiters = "\n" + text[hint.end() :], hint[1]
    tables = (_table(text, delimiter, head.options.fields[0]) for delimiter in delimiters)
    delimiter, above, names, rows, is_named = max(
        tables, key=lambda table: (table.is_named, len(table.names))
    )
    if not names:
        return []
    if not is_named and any(map(_NO_NAME.search, names)):
        raise NoTextField(f"{place}: its first row is data. Begin the file with a row of column names.")
    samples = {
        name: [row[at] for row in rows if len(row) == len(names)] or [""] for at, name in enumerate(names)
    }
    options = head.options_for(samples, place)
    if head.wants_text:
        other_way = ", or begin the file with a row of column names"
        check_record(dict.fromkeys(names, ""), options.fields, place, other_way)
    for each in options.fields if head.wants_text else filter(None, names):
        if names.count(each) > 1:
            raise ThunderTokError(f'{place}: two columns are called "{each}". Rename one.')
    lines = io.StringIO(text, newline="").readlines()[above : None if head.is_whole else -1]
    has_quotes = delimiter != "\t" or _has_quotes(lines, len(names))
    is_spaced = len(names) > 1 and f"{delimiter} ".join(names) in text
    layout = {"delimiter": delimiter, "has_quotes": has_quotes, "above": above, "is_spaced": is_spaced}
    return [DelimitedPiece(**head.piece_fields(options=options, **layout))]


@dataclass(frozen=True, kw_only=True)
class DelimitedPiece(FilePiece):
    delimiter: str
    has_quotes: bool
    above: int
    is_spaced: bool  # A space follows each delimiter of the header, so it is no part of a cell.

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
            rows, names = (
                _reader(lines(stream), self.delimiter, self.has_quotes, skipinitialspace=self.is_spaced),
                [""],
            )
            try:
                for at, row in enumerate(rows):
                    if at <= self.above:
                        names = [cell.strip() for cell in row]
                    elif len(row) == len(names):
                        yield number, dict(zip(names, row, strict=True))
                    elif any(cell.strip() for cell in row):
                        problem = f"the row has {len(row)} cell(s), and the header {len(names)}"
                        yield number, BadRecord(f"{problem}. Quote the cells that hold {self.delimiter!r}")
                    number, room = rows.line_num + 1, piece.RECORD_LIMIT
            except csv.Error as error:
                problem = f"the quotes are wrong, or the file is cut short ({error})"
                raise self.damaged(number, f'{problem}. Within a quoted cell, write " as ""') from None


def _reader(lines: Any, delimiter: str, has_quotes: bool, strict: bool = True, **dialect: Any) -> Any:
    quoting: Any = csv.QUOTE_MINIMAL if has_quotes else csv.QUOTE_NONE
    return csv.reader(lines, delimiter=delimiter, quoting=quoting, strict=strict, **dialect)


def _table(head: str, delimiter: str, field: str) -> _Table:
    """The header is the first row that names the text, or else the first that is as full as the rows are."""
    rows = list(islice(_reader(io.StringIO(head, newline=""), delimiter, True, strict=False), 100))
    rows = [[cell.strip() for cell in row] for row in rows]
    filled = [(at, sum(map(bool, row))) for at, row in enumerate(rows) if any(row)][:_MOST_TITLE_ROWS]
    if not filled:
        return _Table(delimiter, 0, [], [], False)
    width = mode(len(rows[at]) for at, _ in reversed(filled))
    full = [at for at, cells in filled if cells >= min(2, width) and len(rows[at]) >= width]
    named = [
        at
        for at, _ in filled
        if any(cell.casefold() == field.casefold() or is_likely(cell) for cell in rows[at])
    ]
    above = ([at for at in named if at in full] or named or full or [filled[0][0]])[0]
    return _Table(delimiter, above, rows[above], rows[above + 1 :], above in named)


def _has_quotes(lines: list[str], width: int) -> bool:
    """Spreadsheets and pandas quote the cells of TSV. Databases do not, and a cell may then start with "."""
    try:
        list(_reader(lines, "\t", True))
    except csv.Error as error:
        if "end of data" not in str(error):
            return any(line.count("\t") != width - 1 for line in lines if line.strip())
    return True
