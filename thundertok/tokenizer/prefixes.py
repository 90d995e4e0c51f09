"""Encoding text whose end has not been seen yet: a prompt, or a stream."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from os.path import commonprefix
from typing import Any

import numpy as np

from thundertok.tokenizer.encoder import Encoder
from thundertok.tokenizer.normalizer import stream_to_nfc
from thundertok.tokenizer.scanner import LETTER
from thundertok.tokenizer.viterbi import MAX_LENGTH
from thundertok.tokenizer.vocabulary import UNKNOWN_ID, Vocabulary

# What follows a text can move cuts near its end. One of these stands for every way it can.
_SEQUELS = (b"", b"a", b"0", b"00", b"!", b"!!", b"/", b" ", b"\n", b"\r")
# No text that follows can move a cut that lies this many bytes before the end, but for one in a number.
_SETTLED = 16


class TokenIndex:
    """The tokens in byte order, to find those that share a prefix."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        ordinary = np.delete(np.arange(len(vocabulary.tokens)), [UNKNOWN_ID, *vocabulary.special_ids])
        ids = sorted(ordinary.tolist(), key=vocabulary.tokens.__getitem__)
        self._ids = np.array(ids)
        self._tokens = [vocabulary.tokens[id_] for id_ in ids]

    def _extending(self, prefix: bytes) -> slice:
        """The tokens that start with `prefix` and are longer."""
        return slice(
            bisect_left(self._tokens, prefix + b"\0"), bisect_left(self._tokens, prefix + b"\xff\xff")
        )

    def can_extend(self, prefix: bytes) -> bool:
        found = self._extending(prefix)
        return found.start < found.stop

    def compatible(self, pending: bytes) -> list[int]:
        """The ids of the tokens that are a prefix of `pending` or have it as a prefix."""
        found = [self._ids[self._extending(pending)]]
        for length in range(1, min(len(pending), MAX_LENGTH) + 1):
            prefix = pending[:length]
            found.append(
                self._ids[bisect_left(self._tokens, prefix) : bisect_left(self._tokens, prefix + b"\0")]
            )
        return np.sort(np.concatenate(found)).tolist()

    def is_crossed(self, data: bytes, position: int) -> bool:
        """Whether a token found in `data` spans `position`."""
        for start in range(max(position - MAX_LENGTH, 0), position):
            end = position
            while end < len(data) and self.can_extend(data[start:end]):
                end += 1
                if self._tokens[bisect_left(self._tokens, data[start:end])] == data[start:end]:
                    return True
        return False


def _up_to(offsets: np.ndarray, end: int) -> np.ndarray:
    return np.append(offsets[offsets < end], end)


def settled_ids(encoder: Encoder, index: TokenIndex, data: bytes) -> list[int]:
    """The ids with which the encoding of normalised `data` starts whatever text is appended to it.

    The search runs from left to right, so the best path to a position does not depend on what comes
    later. The final path leaves `data` at its end, or from a position where a longer token may start.
    What the best paths to all those positions share is settled.
    """
    pretokenizer = encoder.pretokenizer
    offsets = pretokenizer.chunk_offsets(data)
    restart = pretokenizer.last_restart(data, offsets, len(data) - _SETTLED)
    head, tail = encoder.encode_chunks(data, offsets[: restart + 1]), data[offsets[restart] :]

    exits = [
        start for start in range(max(len(tail) - MAX_LENGTH, 0), len(tail)) if index.can_extend(tail[start:])
    ]
    ways: set[tuple[int, ...]] = set()
    for sequel in _SEQUELS:
        cuts = pretokenizer.chunk_offsets(tail + sequel)
        open_from = cuts[cuts <= len(tail)][-1]
        ends = [len(tail), *(start for start in exits if start >= open_from)]
        ways.update(tuple(_up_to(cuts, end).tolist()) for end in ends)
    paths = [encoder.encode_chunks(tail, np.array(way, np.int64)).tolist() for way in ways]
    return head.tolist() + list(commonprefix(paths))  # noqa: RUF071 (they are lists of ids)


def usual_continuations(tokenizer: Any, pending: bytes) -> list[int]:
    """The tokens that cover all of `pending`, and those with which the tokenizer itself might start it.

    Any other short token, such as a lone space, may be likely by itself and still force a spelling of
    the rest that the model has never seen.
    """
    agreeing = tokenizer.continuations(pending)
    texts = {pending}  # And each way in which one token can reach from inside it to beyond it.
    for start in range(1, len(pending)):
        tokens = map(tokenizer.id_to_bytes, tokenizer.continuations(pending[start:]))
        texts.update(pending[:start] + token for token in tokens if start + len(token) > len(pending))
    usual = {id_ for text in texts for id_ in tokenizer.encode(text.decode(errors="ignore"))[:1]}
    if usual.isdisjoint(agreeing):  # It starts inside a character.
        return agreeing
    return [id_ for id_ in agreeing if id_ in usual or len(tokenizer.id_to_bytes(id_)) >= len(pending)]


def _uncrossed_position(index: TokenIndex, classes: np.ndarray, data: bytes, start: int) -> int:
    """A late position after `start` that no token spans, before a letter or a space and a letter."""
    last = len(data) - MAX_LENGTH - _SETTLED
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
        done = int(offsets[pretokenizer.last_restart(data, offsets, len(data) - _SETTLED)])
        if len(data) - done > 1 << 16:  # One endless chunk, as in a file without newlines or digits.
            done = max(done, _uncrossed_position(index(), pretokenizer.classes, data, done))
        if done:
            yield encoder.encode_chunks(data, _up_to(offsets, done))
        held, size = [data[done:]], len(data) - done
        retry_at = 2 * size  # Keeps the time linear when nothing can be settled, as in one letter repeated.
    yield encoder.encode(b"".join(held))
