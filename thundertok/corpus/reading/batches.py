"""A batch of documents in Arrow: a column of texts, and further columns of strings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa


def as_batch(arrays: Sequence[pa.Array], columns: Sequence[str]) -> pa.RecordBatch:
    """The texts and further columns as one batch. Columns beyond `arrays` are null."""
    absent = [pa.nulls(len(arrays[0]), pa.large_string()) for _ in columns[len(arrays) - 1 :]]
    return pa.record_batch([*arrays, *absent], names=["text", *columns])


def batch_of_rows(rows: Sequence[Sequence[Any]], columns: Sequence[str]) -> pa.RecordBatch:
    return as_batch([pa.array(values, pa.large_string()) for values in zip(*rows, strict=True)], columns)


def concatenate(batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    columns = zip(*(batch.columns for batch in batches), strict=True)
    return pa.record_batch([pa.concat_arrays(parts) for parts in columns], names=batches[0].schema.names)


def offsets(texts: pa.Array) -> np.ndarray:
    """Where each text starts in the array's data buffer, and where the last one ends."""
    if not len(texts):
        return np.zeros(1, np.int64)
    return np.frombuffer(texts.buffers()[1], np.int64, len(texts) + 1, 8 * texts.offset)


def lengths(texts: pa.Array) -> np.ndarray:
    return np.diff(offsets(texts))


def invalid_rows(texts: pa.Array) -> list[int]:
    """The rows that are not UTF-8, found by halving, so that a clean array costs one pass."""
    try:
        texts.validate(full=True)
    except pa.ArrowInvalid:
        if len(texts) == 1:
            return [0]
        half = len(texts) // 2
        return invalid_rows(texts[:half]) + [half + row for row in invalid_rows(texts[half:])]
    return []
