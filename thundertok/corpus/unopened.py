"""Files that the driver knows only from a listing. The worker that reads one finds out what it is."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from thundertok.corpus.formats import cut_file
from thundertok.corpus.packing import FilesPiece, batches_of
from thundertok.corpus.piece import Cutting, Piece, ReadOptions, Tally, concatenate
from thundertok.corpus.streams import read_start
from thundertok.corpus.waiting import in_threads
from thundertok.corpus.whole_files import LeftOut, cut_whole_file
from thundertok.storage import web
from thundertok.storage.file import File

SMALL_BYTES = 1 << 20  # Such a file is fetched whole, in one request.
_FETCHED_BYTES = 16 << 20


@dataclass(frozen=True, kw_only=True)
class UnopenedPiece(FilesPiece):
    def _decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        held, size = [], 0
        for part in self._parts(tally, Cutting(columns=tuple(columns))):
            for batch in part._decode(tally, batch_bytes, columns):
                held.append(batch)
                size += batch.nbytes
                if size >= batch_bytes // 2:
                    yield held[0] if len(held) == 1 else concatenate(held)
                    held, size = [], 0
        if held:
            yield concatenate(held)

    def _parts(self, tally: Tally, cutting: Cutting) -> Iterator[Piece]:
        for files in batches_of(self.files, _FETCHED_BYTES):
            is_here = all(file.is_local for file in files)
            for file in (map if is_here else in_threads)(_fetched, files):
                try:
                    yield from cut(file, self.options, cutting)
                except LeftOut as cause:
                    tally.left_out[file.name] = str(cause)


def cut(file: File, options: ReadOptions, cutting: Cutting) -> list[Piece]:
    """May raise `LeftOut`."""
    return (cut_whole_file if options.whole_files else cut_file)(file, options, cutting)


def is_small(file: File) -> bool:
    return file.likely_size is not None and file.likely_size <= SMALL_BYTES


def _fetched(file: File) -> File:
    """With its content if it is small, and in any case with its true size."""
    if is_small(file) and len(content := read_start(file, SMALL_BYTES + 1)) <= SMALL_BYTES:
        return replace(file, content=content, size=len(content), has_ranges=True)
    return web.probe([file.url])[0] if file.guessed_size else file
