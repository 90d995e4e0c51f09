"""From the files of a corpus to its pieces. The driver opens some files, and leaves the rest to workers."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pyarrow as pa

from thundertok.corpus.finding.names import is_named_compressed, is_named_packed
from thundertok.corpus.finding.waiting import Counter, in_threads
from thundertok.corpus.reading import archives
from thundertok.corpus.reading.detection import pieces_or_cause
from thundertok.corpus.reading.head import TYPICAL_COMPRESSION, Head
from thundertok.corpus.reading.packing import FilesPiece, batches_of, decode_together, join_small
from thundertok.corpus.reading.piece import Piece, ReadOptions, Tally
from thundertok.storage import web
from thundertok.storage.file import File
from thundertok.storage.streams import Damaged, read_start

# Of more files than this, the driver opens those that workers can divide, and a few others as a check.
_FEW_FILES = 256
_CHECKED_FILES = 32
# A remote piece costs a request, so pieces grow with the corpus, while they are enough for any team.
_ENOUGH_PIECES = 4096
_MOST_GROWTH = 16
_SMALL_BYTES = 1 << 20  # Such a file is fetched whole, in one request.
_FETCHED_BYTES = 16 << 20


class Member(NamedTuple):
    file: File
    weight: float
    group: str


@dataclass
class Opened:
    """`left_out` has causes by name. `shares` has by URL the part of a file that is read, if not all."""

    pieces: list[Piece] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    shares: dict[str, float] = field(default_factory=dict)


def open_members(members: Sequence[Member], options: ReadOptions, piece_bytes: int) -> Opened:
    remote = sum(file.likely_size or 0 for file, *_ in members if not file.is_local)
    piece_bytes = max(piece_bytes, min(remote // _ENOUGH_PIECES, _MOST_GROWTH * piece_bytes))
    waiting = [each for each in members if len(members) > _FEW_FILES and _can_wait(each.file, options)]
    result, later, checked = Opened(), set(waiting), set(waiting[:: len(waiting) // _CHECKED_FILES + 1])
    now = [member for member in members if member not in later or member in checked]
    opened = dict(zip(now, open_each(now, options, result.left_out, piece_bytes), strict=True))
    for member in members:
        file, weight, group = member
        if member not in later:
            result.pieces += opened[member]
        elif (file.size != 0 or is_named_packed(file)) and file.name not in result.left_out:
            size = (piece_bytes if file.likely_size is None else file.likely_size) * (
                TYPICAL_COMPRESSION if is_named_compressed(file) else 1
            )
            result.pieces.append(
                UnopenedPiece(files=(file,), options=options, size=size, weight=weight, group=group)
            )
    result.pieces = join_small(result.pieces, piece_bytes)
    return result


def open_each(
    members: Sequence[Member],
    options: ReadOptions,
    left_out: dict[str, str],
    piece_bytes: int,
    is_sampled: bool = False,
) -> list[list[Piece]]:
    counter = Counter("opened", len(members))

    def open_one(member: Member) -> list[Piece]:
        pieces = _pieces(Head(member.file, options, piece_bytes, is_sampled), left_out)
        counter.add()
        return [replace(piece, weight=member.weight, group=member.group) for piece in pieces]

    # Over a local source tree, threads spend more time on taking turns than they save.
    if all(file.is_local and (options.whole_files or file.in_source_tree) for file, *_ in members):
        return list(map(open_one, members))
    return in_threads(open_one, members)


@dataclass(frozen=True, kw_only=True)
class UnopenedPiece(FilesPiece):
    """Files that the driver knows only from a listing. The worker that reads one finds out what it is."""

    def decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return decode_together(self._parts(tally), tally, batch_bytes, columns)

    def _parts(self, tally: Tally) -> Iterator[Piece]:
        for files in batches_of(self.files, _FETCHED_BYTES):
            is_here = all(file.is_local for file in files)
            for file in (map if is_here else in_threads)(_fetched, files):
                yield from _pieces(Head(file, self.options), tally.left_out)


def _pieces(head: Head, left_out: dict[str, str]) -> Sequence[Piece]:
    """An archive in a source tree is no part of its text."""
    with suppress(Damaged):  # The format that has the file says so.
        if not head.file.in_source_tree and (archive := archives.pieces(head)):
            return archive
    return pieces_or_cause(head, left_out)


def is_indivisible(file: File) -> bool:
    return is_named_compressed(file) or not file.has_ranges


def _is_small(file: File) -> bool:
    return file.likely_size is not None and file.likely_size <= _SMALL_BYTES


def _can_wait(file: File, options: ReadOptions) -> bool:
    """A local whole file is quick to open, and the user then learns at once what is left out."""
    return not (options.whole_files and file.is_local) and (_is_small(file) or is_indivisible(file))


def _fetched(file: File) -> File:
    """With its content if it is small, and in any case with its true size."""
    if _is_small(file) and len(content := read_start(file, _SMALL_BYTES + 1)) <= _SMALL_BYTES:
        return replace(file, content=content, size=len(content), has_ranges=True)
    return web.probe([file.url])[0] if file.guessed_size else file
