"""The blocks of a Ray Dataset as pieces. Only workers ever fetch a block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from ray.exceptions import ObjectFetchTimedOutError, ObjectLostError

from thundertok.corpus.reading.fields import check_schema
from thundertok.corpus.reading.hashing import digest
from thundertok.corpus.reading.piece import Piece, ReadOptions, Tally, split_evenly
from thundertok.corpus.reading.tables import decode_tables
from thundertok.distributed.ray_cluster import RayCluster, fetch
from thundertok.errors import ThunderTokError
from thundertok.utils.progress import Progress

NAME = "the Ray Dataset"


@dataclass(frozen=True, kw_only=True)
class BlockPiece(Piece):
    block: Any
    rows: range
    rows_before: int

    def decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        from ray.data.block import BlockAccessor

        part = BlockAccessor.for_block(self._fetch()).slice(self.rows.start, self.rows.stop, copy=False)
        table = BlockAccessor.for_block(part).to_arrow()
        check_schema(table.schema, self.options.fields, NAME)
        return decode_tables(table.to_batches(), self.options, tally, self._place, columns)

    def _fetch(self) -> Any:
        try:
            return fetch([self.block])[0]
        except ObjectFetchTimedOutError:  # Another try may succeed.
            raise
        except ObjectLostError as error:
            raise ThunderTokError(
                f"{NAME}: a block was lost, and Ray cannot make it again ({type(error).__name__}). Make the "
                "Dataset anew, or write it to files and pass those."
            ) from None

    def _place(self, number: int) -> str:
        return f"{NAME}, row {self.rows_before + self.rows.start + number}"


def dataset_pieces(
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
    digests = RayCluster(Progress()).map(partial(_digest, columns=columns), pieces)
    return pieces, sum(digests, np.zeros(4, np.uint64))


def _digest(piece: Piece, columns: Sequence[str]) -> np.ndarray:
    return sum(map(digest, piece.batches(Tally(), columns=columns)), np.zeros(4, np.uint64))
