"""A seeded 64-bit hash of each document's content."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.corpus.reading.batches import lengths, offsets
from thundertok.kernel import inline, kernel


def hash_texts(texts: pa.LargeStringArray, seed: int) -> np.ndarray:
    data = np.frombuffer(texts.buffers()[2] or b"", np.uint8)
    bounds = offsets(texts)
    data.flags.writeable = bounds.flags.writeable = False  # One compiled signature serves every source.
    return _hash_ranges(data, bounds, np.uint64(seed % 2**64))


def digest(records: pa.RecordBatch) -> np.ndarray:
    """Documents, bytes and two sums of hashes. Digests add, so order and layout do not matter.

    The first column holds the texts. The hashes cover the further columns too.
    """
    texts = content = records.column(0)
    if records.num_columns > 1:
        separator = pa.scalar("\0", pa.large_string())
        content = pc.binary_join_element_wise(*records.columns, separator, null_handling="skip")
    sums = [hash_texts(content, seed).sum() for seed in (1, 2)]
    return np.array([len(texts), int(lengths(texts).sum()), *map(int, sums)], np.uint64)


@inline
def _mix(state: np.uint64) -> np.uint64:
    """One step of SplitMix64."""
    state += np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def _hash_ranges(data: np.ndarray, bounds: np.ndarray, seed: np.uint64) -> np.ndarray:
    """Text i is data[bounds[i]:bounds[i + 1]]. Mix in its length, then its little-endian 8-byte words."""
    hashes = np.empty(len(bounds) - 1, np.uint64)
    for text in range(len(hashes)):
        start, stop = bounds[text], bounds[text + 1]
        state = _mix(_mix(seed) ^ np.uint64(stop - start))
        for at in range(start, stop, 8):
            word = np.uint64(0)
            for byte in range(min(8, stop - at)):
                word |= np.uint64(data[at + byte]) << np.uint64(8 * byte)
            state = _mix(state ^ word)
        hashes[text] = state
    return hashes
