"""Encoding one text that arrives in blocks."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from thundertok.tokenizer.boundary import SETTLED, TokenIndex, up_to
from thundertok.tokenizer.encoder import Encoder
from thundertok.tokenizer.normalizer import stream_to_nfc
from thundertok.tokenizer.scanner import LETTER
from thundertok.tokenizer.viterbi import MAX_LENGTH


def _uncrossed_position(index: TokenIndex, classes: np.ndarray, data: bytes, start: int) -> int:
    """A late position after `start` that no token spans, before a letter or a space and a letter."""
    last = len(data) - MAX_LENGTH - SETTLED
    for position in range(last, max(start, last - 1024), -1):
        if data[position] & 0xC0 != 0x80:
            following = data[position : position + 5].decode(errors="ignore").removeprefix(" ")
            if classes[ord(following[0])] == LETTER and not index.is_crossed(data, position):
                return position
    return 0


def encode_stream(
    encoder: Encoder, index: Callable[[], TokenIndex], blocks: Iterable[bytes]
) -> Iterator[np.ndarray]:
    """The ids of the concatenated `blocks`, each of which is whole UTF-8, as soon as they are certain."""
    pretokenizer = encoder.pretokenizer
    held: list[bytes] = []
    size = retry_at = 0
    for block in stream_to_nfc(blocks) if pretokenizer.normalization == "nfc" else blocks:
        held.append(block)
        size += len(block)
        if size < retry_at:
            continue
        data = b"".join(held)
        offsets = pretokenizer.chunk_offsets(data)
        done = int(offsets[pretokenizer.last_restart(data, offsets, len(data) - SETTLED)])
        if len(data) - done > 1 << 16:  # One endless chunk, as in a file without newlines or digits.
            done = max(done, _uncrossed_position(index(), pretokenizer.classes, data, done))
        if done:
            yield encoder.encode_chunks(data, up_to(offsets, done))
        held, size = [data[done:]], len(data) - done
        retry_at = 2 * size  # Keeps the time linear when nothing can be settled, as in one letter repeated.
    yield encoder.encode(b"".join(held))
