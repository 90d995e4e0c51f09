"""A *text* is some chunks, each followed by END. A *run* is candidates that start at one place in a text."""

import numpy as np

from thundertok.kernel import at, inline, kernel, put
from thundertok.kernel.intrinsics import copy_bytes
from thundertok.training.chunks import Counted

END = 0xFF  # Never occurs in UTF-8, whereas the paper's NUL is ordinary text.
SPACE = 0x20
PADDING = 256  # Kernels may read this far past the last chunk.
# The columns of a run. Bit j of LENGTHS, below WINDOW, stands for the candidate of SHORTEST + j bytes.
START, SHORTEST, LENGTHS, OCCURRENCES = range(4)
WINDOW = 56
RUNS_AT_ONCE = 1 << 15


@kernel
def join_chunks(chunks: Counted) -> np.ndarray:
    """Chunk i starts at `offsets[i] + i`."""
    data, offsets = chunks.strings
    text = np.empty(len(data) + len(offsets) + PADDING, np.uint8)
    for chunk in range(len(offsets) - 1):
        start, end = at(offsets, chunk), at(offsets, chunk + 1)
        copy_bytes(text, start + chunk, data, start, end - start)
        put(text, end + chunk, END)
    text[len(data) + len(offsets) - 1 :] = END
    return text


@inline
def chunk_at(offsets: np.ndarray, position: int) -> int:
    low, high = 0, len(offsets) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if at(offsets, middle) + middle <= position:
            low = middle
        else:
            high = middle
    return low


@inline
def put_run(runs: np.ndarray, size: int, start: int, shortest: int, lengths: int, occurrences: int) -> int:
    """Returns the new number of runs, which does not count an empty one."""
    put(runs, 4 * size + START, start)
    put(runs, 4 * size + SHORTEST, shortest)
    put(runs, 4 * size + LENGTHS, lengths)
    put(runs, 4 * size + OCCURRENCES, occurrences)
    return size + (lengths != 0)
