"""Telling what a file is from its first bytes and its name, and cutting it into pieces."""

import codecs
import logging
import re
from typing import Any

from thundertok.corpus.delimited import cut_delimited
from thundertok.corpus.fields import ABSENT, BadRecord, NoTextField, lookup, text_of
from thundertok.corpus.json_arrays import JsonArrayPiece, is_json_array
from thundertok.corpus.json_lines import JsonLinesPiece, parse_line
from thundertok.corpus.lines import TextPiece
from thundertok.corpus.names import DELIMITED_SUFFIXES, JSON_SUFFIXES, TABLE_SUFFIXES, suffix_of
from thundertok.corpus.parquet import parquet_pieces
from thundertok.corpus.piece import Cutting, Piece, ReadOptions, Tally, reject
from thundertok.corpus.streams import HEAD_BYTES, compression_of, read_head
from thundertok.corpus.tables import arrow_pieces, split_evenly
from thundertok.corpus.wet import WetPiece, is_warc
from thundertok.errors import ThunderTokError
from thundertok.storage.file import File

TYPICAL_COMPRESSION = 3
_MARKS = (  # UTF-32 comes first, as its mark begins with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_FORMATS = {
    rb"PK\x03\x04": "a zip archive or an office document. Unpack it, or export its text",
    rb"(?s).{257}ustar(\x0000|  \x00)": "a tar archive. Unpack it",
    rb"%PDF-\d": "a PDF. Extract its text",
    rb"SQLite format 3\x00": "a database. Export its text",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run git lfs pull",
}
_CONTROLS = re.compile("[\x01-\x08\x0e-\x1a\x1c-\x1f]")


def cut_file(file: File, options: ReadOptions, cutting: Cutting) -> list[Piece]:
    """The pieces of a file. Whatever its first bytes show to be wrong fails here."""
    head, compression = read_head(file)
    if not head:
        return []
    suffix, piece_bytes = suffix_of(file), cutting.piece_bytes

    is_parquet = head.startswith((b"PAR1\x15", b"PAR1\x00"))
    is_arrow_file = head.startswith(b"ARROW1\x00\x00")
    if compression and (is_parquet or is_arrow_file or compression_of(head)):
        raise ThunderTokError(f"{file.name}: cannot be read inside {compression}. Decompress it first.")
    if what := other_format(head):
        raise ThunderTokError(f"{file.name}: is {what}.")
    if is_arrow_file or head.startswith(b"\xff\xff\xff\xff"):
        return list(arrow_pieces(file, options, piece_bytes, not is_arrow_file, compression))
    if is_parquet or (head.startswith(b"PAR1") and suffix in TABLE_SUFFIXES):
        return list(parquet_pieces(file, options, cutting))
    if suffix in TABLE_SUFFIXES:
        raise ThunderTokError(
            f"{file.name}: is no {TABLE_SUFFIXES[suffix]} file. Fetch it again, or rename it."
        )

    size = (file.size or piece_bytes) * (TYPICAL_COMPRESSION if compression else 1)
    whole: dict[str, Any] = {"file": file, "options": options, "size": size, "compression": compression}
    if is_warc(head):
        if not cutting.by_old_rules:
            return [WetPiece(**whole)]
        notice = "%s: this run began by reading its headers as text, and goes on so. A new run would not."
        logging.getLogger(__name__).warning(notice, file.name)
    whole["encoding"] = encoding = _encoding(file, head, options)
    text, is_whole = head.decode(encoding, "replace").removeprefix("\ufeff"), len(head) < HEAD_BYTES
    if suffix in DELIMITED_SUFFIXES:
        return cut_delimited(text, is_whole, suffix, whole)
    if not cutting.by_old_rules and is_json_array(file, text, is_whole, options):
        return [JsonArrayPiece(**whole)]
    make = JsonLinesPiece if _is_json_lines(file, text, is_whole, suffix, options) else TextPiece
    if compression or encoding != "utf-8" or not file.has_ranges:
        return [make(**whole)]
    return [
        make(file=file, options=options, size=len(part), start=part.start, stop=part.stop)
        for part in split_evenly(size, -(-size // piece_bytes))
    ]


def other_format(head: bytes) -> str | None:
    """For a known format that is no corpus, "what it is. The way out"."""
    return next((what for magic, what in _OTHER_FORMATS.items() if re.match(magic, head)), None)


def declared_encoding(head: bytes, options: ReadOptions) -> str:
    """What the byte-order mark says, or else the options."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    unmarked = {None: "utf-8", "utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
    return unmarked.get(options.encoding, options.encoding or "")


def unmarked_wide_encoding(head: bytes) -> str | None:
    """Without its mark, English in UTF-16 is valid UTF-8 with a NUL after each letter."""
    if head.count(0) >= 4 and not _is_marked(head):
        for _, wide in _MARKS[:4]:
            text = head.decode(wide, "replace")
            if "\0" not in text and 2 * len(text.encode("ascii", "ignore")) > len(text):
                return wide
    return None


def _is_marked(head: bytes) -> bool:
    return any(head.startswith(mark) for mark, _ in _MARKS)


def _encoding(file: File, head: bytes, options: ReadOptions) -> str:
    encoding = declared_encoding(head, options)
    if _is_marked(head):
        return encoding
    if options.encoding is None and (wide := unmarked_wide_encoding(head)):
        raise ThunderTokError(f"{file.name}: looks like {wide}. If it is, pass --encoding {wide}.")
    text = head.decode(encoding, "replace")
    controls = len(_CONTROLS.findall(text))
    is_garbled = "\ufffd" in text[:-1] and (
        controls > 4 + len(text) // 50 or text.count("\0") > len(text) // 4
    )
    if is_garbled:
        raise ThunderTokError(
            f"{file.name}: is binary data, not {encoding} text. Leave it out, or pass its --encoding."
        )
    return encoding


def _is_json_lines(file: File, head: str, is_whole: bool, suffix: str, options: ReadOptions) -> bool:
    """Decide by the name and the first line, and check that line's field."""
    lines = re.split("\r\n|\r|\n", head)
    number, line = next(((n, line.strip()) for n, line in enumerate(lines, 1) if line.strip()), (0, ""))
    is_named = suffix in JSON_SUFFIXES
    is_cut = number == len(lines) and not is_whole
    try:
        record = parse_line(line)
    except BadRecord:
        record = None
    if is_named and line == "{":
        raise ThunderTokError(
            f"{file.name}: is one JSON object, not records. Write an array, or one object on each line, "
            "as jq -c '.data[]' does." + " For source code, pass --whole-files." * (not options.whole_files)
        )
    if not isinstance(record, dict):
        return is_named or (is_cut and suffix != ".txt" and line.startswith('{"'))
    if suffix == ".txt" and lookup(record, options.text_field) is ABSENT:
        return False
    try:
        text_of(record, options.text_field)
    except BadRecord as problem:
        # One bad record can be skipped, but a whole head of them is a wrong field.
        if not any(_has_text(other, options.text_field) for other in lines):
            raise NoTextField(f"{file.name}, line {number}: {problem}.") from None
        reject(options, Tally(), lambda: f"{file.name}, line {number}", str(problem))
    return True


def _has_text(line: str, name: str) -> bool:
    try:
        text_of(parse_line(line), name)
    except BadRecord:
        return False
    return True
