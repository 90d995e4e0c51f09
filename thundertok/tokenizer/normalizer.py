"""Unicode's composed form, NFC, for text that arrives in parts and for offsets into the original."""

import unicodedata
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

_LONGEST_CHAIN = 4  # No more characters than this compose without a combining mark among them.


def to_nfc(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _is_boundary(text: str, position: int) -> bool:
    """Whether the text on each side can be normalised by itself, whatever is appended."""
    before, character = text[max(position - _LONGEST_CHAIN, 0) : position], text[position]
    if character.isascii():
        return True
    if unicodedata.combining(unicodedata.normalize("NFD", character)[0]):
        return False
    return to_nfc(before + character) == to_nfc(before) + to_nfc(character)


def stream_to_nfc(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The NFC of the concatenated `blocks`, each of which is whole UTF-8."""
    held = ""
    for block in blocks:
        unseen, held = len(held), held + block.decode()
        positions = reversed(range(unseen, len(held)))
        if end := next((position for position in positions if _is_boundary(held, position)), 0):
            yield to_nfc(held[:end]).encode()
            held = held[end:]
    yield to_nfc(held).encode()


def original_ends(text: str) -> np.ndarray:
    """For each character of the NFC of `text`, where it ends in `text`.

    Of a letter with marks that NFC rewrites, the first character gets the whole stretch.
    """
    if unicodedata.is_normalized("NFC", text):
        return np.arange(1, len(text) + 1)
    boundaries = [position for position in range(1, len(text)) if _is_boundary(text, position)]
    ends: list[int] = []
    for start, end in pairwise([0, *boundaries, len(text)]):
        composed = to_nfc(text[start:end])
        ends += range(start + 1, end + 1) if composed == text[start:end] else [end] * len(composed)
    return np.array(ends)
