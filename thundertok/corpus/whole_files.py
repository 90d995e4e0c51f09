"""`--whole-files`: a document is a text file, as it is. A piece holds many small files."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from thundertok.corpus import piece
from thundertok.corpus.fields import BadRecord, NoTextField
from thundertok.corpus.formats import (
    TYPICAL_COMPRESSION,
    cut_file,
    declared_encoding,
    other_format,
    unmarked_wide_encoding,
)
from thundertok.corpus.json_lines import parse_line
from thundertok.corpus.names import suffix_of
from thundertok.corpus.packing import FilesPiece, batches_of
from thundertok.corpus.piece import TOO_LONG, Cutting, Piece, ReadOptions, Tally, as_batch, reject
from thundertok.corpus.streams import HEAD_BYTES, Damaged, compression_of, read_start
from thundertok.corpus.waiting import in_threads
from thundertok.corpus.wet import is_warc
from thundertok.errors import ThunderTokError
from thundertok.storage.file import File

_RECORD_SUFFIXES = {".jsonl", ".ndjson", ".jsonlines", ".parquet", ".arrow", ".arrows"}
_MAYBE_RECORD_SUFFIXES = {".json", ".jl", ""}
_TABLE_MAGIC = (b"PAR1\x15", b"PAR1\x00", b"ARROW1\x00\x00")
_LONGEST_FIRST_RECORD = 16 << 20
_SNIFFED_BYTES = 8192
_CONTROLS = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")


class LeftOut(Exception):
    """A file of a source tree that is no corpus. Reads like "binary data"."""


@dataclass(frozen=True, kw_only=True)
class WholeFilesPiece(FilesPiece):
    def _decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        def text_or_problem(file: File) -> bytes | BadRecord:
            try:
                return _text_of(file, self.options)
            except BadRecord as problem:
                return problem

        for files in batches_of(self.files, batch_bytes):
            is_here = all(file.is_local or file.content is not None for file in files)
            results = (map if is_here else in_threads)(text_or_problem, files)
            texts = []
            for file, result in zip(files, results, strict=True):
                if isinstance(result, BadRecord):
                    reject(self.options, tally, partial(getattr, file, "name"), str(result))
                else:
                    texts.append(result)
            yield as_batch([pa.array(texts, pa.large_string())], columns)


def cut_whole_file(file: File, options: ReadOptions, cutting: Cutting) -> list[Piece]:
    """One piece for a text file, and the usual pieces for a file of records. May raise `LeftOut`."""
    head = read_start(file, HEAD_BYTES)
    suffix, size = suffix_of(file), file.size or cutting.piece_bytes
    try:
        if compression := compression_of(head):
            head, size = read_start(file, HEAD_BYTES, compression), size * TYPICAL_COMPRESSION
        has_records = suffix in _RECORD_SUFFIXES or head.startswith(_TABLE_MAGIC)
        has_records |= is_warc(head) and not cutting.by_old_rules
        if not has_records and suffix in _MAYBE_RECORD_SUFFIXES:
            has_records = _starts_with_two_objects(file, head, compression, options)
    except Damaged:
        if suffix in _RECORD_SUFFIXES:
            raise
        return [WholeFilesPiece(files=(file,), options=options, size=size)]  # A bad record, once it is read.
    if has_records:
        try:
            return cut_file(file, options, cutting)
        except NoTextField as error:
            # It may be a test's fixture, or a corpus with another field. Only the user knows.
            if options.on_error == "skip":
                raise LeftOut(f'records without text in "{options.text_field}"') from None
            raise ThunderTokError(f"{str(error).removesuffix('.')}, or pass --on-error skip.") from None
    if not head:
        return []
    if what := other_format(head):
        raise LeftOut(what.partition(". ")[0])
    if _is_binary(head[:_SNIFFED_BYTES], options):
        raise LeftOut("binary data")
    return [WholeFilesPiece(files=(file,), options=options, size=size)]


def _starts_with_two_objects(file: File, head: bytes, compression: str | None, options: ReadOptions) -> bool:
    """What tells JSON Lines from a package.json, which is one value on one line or on many."""
    encoding = declared_encoding(head, options)

    def first_lines(data: bytes) -> list[str]:
        return data.decode(encoding, "replace").removeprefix("\ufeff").lstrip().split("\n", 2)

    lines = first_lines(head)
    if not lines[0].startswith("{"):
        return False
    if len(lines) < 3 and len(head) == HEAD_BYTES:
        lines = first_lines(read_start(file, _LONGEST_FIRST_RECORD, compression))
    try:
        return len(lines) > 1 and isinstance(parse_line(lines[0]), dict) and lines[1].startswith("{")
    except BadRecord:
        return False


def _is_binary(head: bytes, options: ReadOptions) -> bool:
    """A stray NUL is text, and text in a wrong code page is a bad record. Neither is binary."""
    encoding = declared_encoding(head, options)
    if options.encoding is None:
        encoding = unmarked_wide_encoding(head) or encoding
    is_wide = encoding.startswith(("utf-16", "utf-32"))
    # Any bytes are valid in a code page such as Latin-1, so it cannot be the judge.
    text = head.decode(encoding if is_wide else "utf-8", "replace")
    controls, invalid = len(_CONTROLS.findall(text)), text.count("\ufffd", 0, -1)
    if controls > 4 + len(text) // 10:
        return True
    if is_wide:
        return invalid > 4 + len(text) // 100
    return invalid > 0 and ("\0" in text or controls > 4 + len(text) // 50)


def _text_of(file: File, options: ReadOptions) -> bytes:
    """The file in UTF-8, without its byte-order mark."""
    limit = piece.RECORD_LIMIT
    if (file.size or 0) > limit:
        raise BadRecord(TOO_LONG)
    data = read_start(file, limit + 1)
    if compression := compression_of(data[:16]):
        try:
            data = read_start(file, limit + 1, compression)
        except Damaged:
            raise BadRecord(f"the {compression} data is damaged or cut short. Fetch it again") from None
    if len(data) > limit:
        raise BadRecord(TOO_LONG)
    encoding = declared_encoding(data, options)
    if options.encoding is None and (wide := unmarked_wide_encoding(data[:_SNIFFED_BYTES])):
        raise BadRecord(f"looks like {wide}. If it is, pass --encoding {wide}")
    try:
        return data.decode(encoding).removeprefix("\ufeff").encode()
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].decode(encoding, "replace").count("\n") + 1
        raise BadRecord(
            f"not valid {encoding} in line {line}. Name the file's encoding with --encoding"
        ) from None
