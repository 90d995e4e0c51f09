"""Telling which format a file has, from its first bytes and its name."""

from collections.abc import Callable, Sequence

from thundertok.corpus.finding.names import TABLE_SUFFIXES, is_document, is_named_packed
from thundertok.corpus.reading.fields import NoTextField
from thundertok.corpus.reading.formats import (
    arrow,
    delimited,
    json_array,
    json_lines,
    parquet,
    separated,
    text,
    wet,
    whole_file,
)
from thundertok.corpus.reading.head import CONTROLS, Head
from thundertok.corpus.reading.piece import FilePiece, Piece
from thundertok.errors import ThunderTokError
from thundertok.storage.streams import LOOKS_LIKE, compression_of, unmarked_encoding

_SHORTEST_PACKED = 10  # A server may have unpacked a file, but one that is shorter is a broken download.

# Each gives the pieces of a file, or None for a file that is not of its format. The first to answer has it.
Format = Callable[[Head], Sequence[FilePiece] | None]
BINARY_FORMATS: list[Format] = [arrow.pieces, parquet.pieces, wet.pieces]
TEXT_FORMATS: list[Format] = [
    delimited.pieces,
    json_array.pieces,
    json_lines.pieces,
    separated.pieces,
    text.pieces,
]


def pieces_or_cause(head: Head, left_out: dict[str, str]) -> Sequence[Piece]:
    """Whatever the first bytes show to be wrong fails here. A source tree's other files go in `left_out`."""
    file, options = head.file, head.options
    if not (options.whole_files or file.in_source_tree or is_document(file)):
        return record_pieces(head)
    try:
        whole = whole_file.pieces(head)
        return record_pieces(head) if whole is None else whole
    except whole_file.LeftOut as cause:
        left_out[file.name] = str(cause)
    except NoTextField as error:
        # Among source files it is a fixture. Under `whole_files` it may be a corpus with another field.
        if options.whole_files and options.on_error != "skip":
            raise ThunderTokError(f"{str(error).removesuffix('.')}, or pass --on-error skip.") from None
        left_out[file.name] = f'records without text in "{options.fields[0]}"'
    return []


def record_pieces(head: Head) -> Sequence[FilePiece]:
    is_stub = not head.compression and len(head.data) < _SHORTEST_PACKED and b"\n" not in head.data
    if is_stub and is_named_packed(head.file):
        raise ThunderTokError(
            f"{head.file.name}: is damaged or cut short, at {len(head.data)} bytes. Fetch it again."
        )
    if not head.data:
        return []
    if head.compression and (head.data.startswith(whole_file.TABLE_MAGIC) or compression_of(head.data)):
        raise ThunderTokError(
            f"{head.file.name}: cannot be read inside {head.compression}. Decompress it first."
        )
    if head.other_format:
        raise ThunderTokError(f"{head.file.name}: is {head.other_format}.")
    for pieces in BINARY_FORMATS:
        if (found := pieces(head)) is not None:
            return found
    if problem := _why_not_text(head):
        raise ThunderTokError(f"{head.file.name}: {problem}.")
    return next(found for pieces in TEXT_FORMATS if (found := pieces(head)) is not None)


def _why_not_text(head: Head) -> str | None:
    if head.suffix in TABLE_SUFFIXES:
        return f"is no {TABLE_SUFFIXES[head.suffix]} file. Fetch it again, or rename it"
    if wide := unmarked_encoding(head.data, head.options.encoding):
        return LOOKS_LIKE.format(wide)
    if "\ufffd" in head.text[:-1] and len(CONTROLS.findall(head.text)) > 4 + len(head.text) // 50:
        return f"is binary data, not {head.encoding} text. Leave it out, or pass its --encoding"
    return None
