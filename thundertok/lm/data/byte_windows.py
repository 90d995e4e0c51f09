"""Rows that hold the same stretches of text, whatever the tokenizer of the stream."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from thundertok.lm.data.streams import SplitIds, TokenStream

_BLOCK = 2048  # Tokens between two marks.
_READ = 1024 * _BLOCK
_REQUESTS = 16


class ByteWindows:
    """Row i has as its targets the tokens that start in bytes `i * size` to `(i + 1) * size - 1` of a split.

    The tokens between two documents count as one byte. A row of more than `longest` tokens is cut. Making
    the windows reads the split once, to mark the byte at which each block of tokens starts.
    """

    def __init__(
        self, stream: TokenStream, split: str, byte_lengths: np.ndarray, size: int, longest: int
    ) -> None:
        self._ids, self._size, self._longest = SplitIds(stream, split), size, longest
        self._lengths = np.maximum(byte_lengths, 1).astype(np.int64)
        if stream.bos_id not in (None, stream.manifest["eos_id"]):
            self._lengths[stream.manifest["eos_id"]] = 0
        self.is_remote = self._ids.is_remote
        with ThreadPoolExecutor(_REQUESTS) as requests:
            blocks = requests.map(self._block_sizes, range(0, len(self._ids), _READ))
            self._marks = np.cumsum(np.concatenate([np.zeros(1, np.int64), *blocks]))
        self._text_bytes = stream.total(split, "bytes") + stream.total(split, "documents")

    @property
    def mean_tokens(self) -> float:
        return min(len(self._ids) * self._size / max(self._text_bytes, 1), self._longest)

    def __len__(self) -> int:
        return self._text_bytes // self._size

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        # Where a tokenizer adds spaces or normalises, its tokens spell more or fewer bytes than the text has.
        spelled = int(self._marks[-1])
        start, stop = (row * self._size * spelled // self._text_bytes for row in (index, index + 1))
        first = int(np.searchsorted(self._marks, start, "right")) - 1
        last = int(np.searchsorted(self._marks, stop))
        before = min(first, 1)  # The token before the block may be the row's first input.
        ids = self._ids.read(first * _BLOCK - before, min(last * _BLOCK, len(self._ids)))
        lengths = self._lengths[ids]
        starts = self._marks[first] + np.cumsum(lengths) - lengths - before * lengths[0]
        begin, end = np.searchsorted(starts, [start, stop])
        row = ids[max(begin - 1, 0) : end][: self._longest + 1]
        return row[:-1], row[1:]

    def _block_sizes(self, start: int) -> np.ndarray:
        ids = self._ids.read(start, min(start + _READ, len(self._ids)))
        return np.add.reduceat(self._lengths[ids], np.arange(0, len(ids), _BLOCK))
