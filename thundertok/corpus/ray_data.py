"""The blocks of a Ray Dataset as pieces. Only workers ever fetch a block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import ray

from thundertok.corpus.fields import check_schema
from thundertok.corpus.hashing import digest
from thundertok.corpus.piece import Piece, ReadOptions, Tally
from thundertok.corpus.tables import TablePiece, split_evenly
from thundertok.errors import ThunderTokError

NAME = "the Ray Dataset"


@dataclass(frozen=True, kw_only=True)
class BlockPiece(TablePiece):
    block: Any
    rows: range
    rows_before: int

    def _batches(self, batch_bytes: int, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        from ray.data.block import BlockAccessor

        block: Any = ray.get(self.block)
        part = BlockAccessor.for_block(block).slice(self.rows.start, self.rows.stop, copy=False)
        table = BlockAccessor.for_block(part).to_arrow()
        check_schema(table.schema, self.options.text_field, NAME)
        yield from table.to_batches()

    def _place(self, number: int) -> str:
        return f"{NAME}, row {self.rows_before + self.rows.start + number}"


def cut_dataset(
    dataset: Any, options: ReadOptions, piece_bytes: int, columns: Sequence[str]
) -> tuple[list[Piece], np.ndarray]:
    """The pieces of a materialised Dataset, and the digest of their content."""
    pieces: list[Piece] = []
    rows_before = 0
    for bundle in dataset.iter_internal_ref_bundles():
        for block, about in zip(bundle.block_refs, bundle.metadata, strict=True):
            for rows in split_evenly(about.num_rows, -(-about.size_bytes // piece_bytes)):
                size = about.size_bytes * len(rows) // about.num_rows
                pieces.append(
                    BlockPiece(block=block, rows=rows, rows_before=rows_before, size=size, options=options)
                )
            rows_before += about.num_rows
    task = ray.remote(_digest)
    total = np.zeros(4, np.uint64)
    for part in ray.get([task.remote(piece, columns) for piece in pieces]):
        if isinstance(part, str):
            raise ThunderTokError(part)
        total += part
    return pieces, total


def _digest(piece: Piece, columns: Sequence[str]) -> np.ndarray | str:
    """An error comes back as its message, which Ray would otherwise bury in a traceback."""
    try:
        return sum(map(digest, piece.records(Tally(), columns=columns)), np.zeros(4, np.uint64))
    except ThunderTokError as error:
        return str(error)
