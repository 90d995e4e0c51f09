"""`--whole-files`: a document is a text file, as it is. A piece holds many small files."""

import re
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from thundertok.corpus import piece
from thundertok.corpus.fields import BadRecord, NoTextField
from thundertok.corpus.files import File
from thundertok.corpus.formats import (
    HEAD_BYTES,
    TYPICAL_COMPRESSION,
    cut_file,
    declared_encoding,
    other_format,
    suffix_of,
    unmarked_wide_encoding,
)
from thundertok.corpus.json_lines import parse_line
from thundertok.corpus.piece import PIECE_BYTES, TOO_LONG, Piece, ReadOptions, Tally, as_batch, reject
from thundertok.corpus.streams import Damaged, compression_of, read_start
from thundertok.errors import ThunderTokError

_MOST_FILES = 1024  # In a piece. Opening a small file takes longer than reading it, so workers share those.
_FETCHING_THREADS = 16
_RECORD_SUFFIXES = {".jsonl", ".ndjson", ".jsonlines", ".parquet", ".arrow", ".arrows"}
_MAYBE_RECORD_SUFFIXES = {".json", ".jl", ""}
_TABLE_MAGIC = (b"PAR1\x15", b"PAR1\x00", b"ARROW1\x00\x00")
_LONGEST_FIRST_RECORD = 16 << 20
_SNIFFED_BYTES = 8192
_CONTROLS = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")


class LeftOut(Exception):
    """A file of a source tree that is no corpus. Reads like "binary data"."""


@dataclass(frozen=True, kw_only=True)
class WholeFilesPiece(Piece):
    files: tuple[File, ...]

    def _decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        def text_or_problem(file: File) -> bytes | BadRecord:
            try:
                return _text_of(file, self.options)
            except BadRecord as problem:
                return problem

        # A remote file is mostly waiting. Local ones are quicker without threads, of which none then starts.
        with ThreadPoolExecutor(_FETCHING_THREADS) as pool:
            for files in _batches(self.files, batch_bytes):
                results = (
                    map(text_or_problem, files) if files[0].is_local else pool.map(text_or_problem, files)
                )
                texts = []
                for file, result in zip(files, results, strict=True):
                    if isinstance(result, BadRecord):
                        reject(self.options, tally, partial(getattr, file, "name"), str(result))
                    else:
                        texts.append(result)
                yield as_batch([pa.array(texts, pa.large_string())], columns)


def cut_whole_file(file: File, options: ReadOptions, piece_bytes: int) -> list[Piece]:
    """One piece for a text file, and the usual pieces for a file of records. May raise `LeftOut`."""
    head = read_start(file, HEAD_BYTES)
    suffix, size = suffix_of(file), file.size or piece_bytes
    try:
        if compression := compression_of(head):
            head, size = read_start(file, HEAD_BYTES, compression), size * TYPICAL_COMPRESSION
        has_records = suffix in _RECORD_SUFFIXES or head.startswith(_TABLE_MAGIC)
        if not has_records and suffix in _MAYBE_RECORD_SUFFIXES:
            has_records = _starts_with_two_objects(file, head, compression, options)
    except Damaged:
        if suffix in _RECORD_SUFFIXES:
            raise
        return [WholeFilesPiece(files=(file,), options=options, size=size)]  # A bad record, once it is read.
    if has_records:
        try:
            return cut_file(file, options, piece_bytes)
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


def join_small(pieces: Iterable[Piece], piece_bytes: int = PIECE_BYTES) -> list[Piece]:
    """Join the pieces of whole files that differ in nothing else, such as their weight or group."""
    runs: list[list[Piece]] = []
    latest: dict[Piece, tuple[list[Piece], int, int]] = {}  # A kind's open run, with its files and bytes.
    for part in pieces:
        if not isinstance(part, WholeFilesPiece):
            runs.append([part])
            continue
        kind = replace(part, files=(), size=0)
        run, count, size = latest.get(kind, ([], 0, 0))
        if not run or count + len(part.files) > _MOST_FILES or size + part.size > piece_bytes:
            run, count, size = [], 0, 0
            runs.append(run)
        run.append(part)
        latest[kind] = run, count + len(part.files), size + part.size
    return [_with_files(run[0], _files_of(run), sum(part.size for part in run)) for run in runs]


def without_files_of(pieces: Iterable[Piece], others: Iterable[Piece]) -> list[Piece]:
    """What is left of `pieces` without the files that `others` read."""
    taken = {file.identity for file in _files_of(others)}
    left = []
    for part in pieces:
        files = _files_of([part])
        kept = [file for file in files if file.identity not in taken]
        if kept or not files:
            left.append(_with_files(part, kept, part.size * len(kept) // len(files)) if files else part)
    return left


def _files_of(pieces: Iterable[Piece]) -> list[File]:
    files: list[File] = []
    for part in pieces:
        files += (
            part.files if isinstance(part, WholeFilesPiece) else [part.file] if hasattr(part, "file") else []
        )
    return files


def _with_files(part: Piece, files: Sequence[File], size: int) -> Piece:
    return replace(part, files=tuple(files), size=size) if isinstance(part, WholeFilesPiece) else part


def _batches(files: Sequence[File], batch_bytes: int) -> Iterator[Sequence[File]]:
    start = size = 0
    for stop, file in enumerate(files, 1):
        size += file.size or batch_bytes
        if size >= batch_bytes or stop == len(files):
            yield files[start:stop]
            start, size = stop, 0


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
