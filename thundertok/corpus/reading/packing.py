"""Many small files in one piece."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from thundertok.corpus.reading.batches import concatenate
from thundertok.corpus.reading.piece import PIECE_BYTES, FilePiece, Piece, Tally
from thundertok.storage.file import File

_BATCH_OVERHEAD = 1024
_MOST_FILES = 1024  # In a piece. Opening a small file takes longer than reading it, so workers share those.


@dataclass(frozen=True, kw_only=True)
class FilesPiece(Piece):
    files: tuple[File, ...]


def join_small(pieces: Iterable[Piece], piece_bytes: int = PIECE_BYTES) -> list[Piece]:
    """Join the pieces of whole files that differ in nothing else, such as their weight or group."""
    runs: list[list[Piece]] = []
    latest: dict[Piece, tuple[list[Piece], int, int]] = {}  # A kind's open run, with its files and bytes.
    for part in pieces:
        if not isinstance(part, FilesPiece):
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


def in_runs(pieces: Iterable[Piece], most_bytes: int) -> list[list[Piece]]:
    """Neighbouring parts of a remote file, together. One worker then fetches its footer for them all."""
    runs: list[list[Piece]] = []
    file, room = None, 0
    for part in pieces:
        before, file = file, part.file if isinstance(part, FilePiece) and not part.file.is_local else None
        if not file or file != before or part.size > room:
            runs.append([])
            room = most_bytes
        runs[-1].append(part)
        room -= part.size
    return runs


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


def decode_together(
    parts: Iterable[Piece], tally: Tally, batch_bytes: int, columns: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    """One after another, with small batches joined."""
    held, size = [], 0
    for batch in (batch for part in parts for batch in part.decode(tally, batch_bytes, columns)):
        held.append(batch)
        size += batch.nbytes + _BATCH_OVERHEAD
        if size >= batch_bytes // 2:
            yield held[0] if len(held) == 1 else concatenate(held)
            held, size = [], 0
    if held:
        yield concatenate(held)


def batches_of(files: Sequence[File], batch_bytes: int) -> Iterator[Sequence[File]]:
    start = size = 0
    for stop, file in enumerate(files, 1):
        size += file.likely_size or batch_bytes
        if size >= batch_bytes or stop == len(files):
            yield files[start:stop]
            start, size = stop, 0


def _files_of(pieces: Iterable[Piece]) -> list[File]:
    files: list[File] = []
    for part in pieces:
        files += (
            part.files if isinstance(part, FilesPiece) else [part.file] if isinstance(part, FilePiece) else []
        )
    return files


def _with_files(part: Piece, files: Sequence[File], size: int) -> Piece:
    return replace(part, files=tuple(files), size=size) if isinstance(part, FilesPiece) else part
