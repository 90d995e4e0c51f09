"""Records with all their fields, for the commands that want more of them than one text."""

from collections.abc import Iterable, Iterator
from typing import Any

from thundertok.corpus.reading import archives
from thundertok.corpus.reading.detection import record_pieces
from thundertok.corpus.reading.head import Head
from thundertok.corpus.reading.piece import ReadOptions
from thundertok.storage.file import File
from thundertok.storage.reader import END


def read_records(files: Iterable[File], options: ReadOptions) -> Iterator[tuple[str, Any]]:
    """The place of each record, and its fields or else a `BadRecord`. It reads what a corpus may be."""
    for file in files:
        head = Head(file, options, piece_bytes=END, wants_text=False)
        for piece in archives.pieces(head) or record_pieces(head):
            for number, record in piece.records():
                yield piece.place(number), record
