"""The line ends and word ends that fall inside a token: there a prompt would end in the middle of one.

A line end is the place after a newline. A word end is the place between a character that is no whitespace
and one that is. The end of a document is neither, as no token could cross it.
"""

import numpy as np
import pyarrow as pa

from thundertok.baselines.loader import AnyTokenizer
from thundertok.kernel.strings import Strings

# The columns of `EndCounter.count`.
LINE_ENDS, LINE_ENDS_INSIDE, WORD_ENDS, WORD_ENDS_INSIDE = COLUMNS = range(4)

_SPACES = [chr(code).encode() for code in range(0x3001) if chr(code).isspace()]  # As `str.split` has them.
_IS_ASCII_SPACE = np.isin(np.arange(256), [space[0] for space in _SPACES if len(space) == 1])
_IS_SPACE_LEAD = np.isin(np.arange(256), [space[0] for space in _SPACES if len(space) > 1])


class EndCounter:
    """Looks at the text as the tokens spell it, so a normaliser or a leading space shifts nothing."""

    def __init__(self, tokenizer: AnyTokenizer, spellings: list[bytes]) -> None:
        self._spellings = pa.array(spellings, pa.large_binary())
        # Some tokenizers mark a word's last token ("cat</w>"). That is spelled as a space, but is no text.
        self._marks_last = b"".join(spellings[id] for id in tokenizer.encode("a")).endswith(b" ")

    def count(self, ids: np.ndarray, offsets: np.ndarray, word_ends: np.ndarray) -> np.ndarray:
        """A row for each document. `word_ends` are the documents' own, from `count_word_ends`."""
        tokens = Strings.from_arrow(self._spellings.take(pa.array(ids)))
        texts = Strings(tokens.data, tokens.offsets[offsets])
        is_inside = np.ones(tokens.offsets[-1] + 1, bool)
        is_inside[tokens.offsets] = False
        lines, words = _line_ends(texts), _word_ends(texts)
        words = words[is_inside[words]]
        if self._marks_last:
            words = words[is_inside[words + 1]]
        # A tokenizer may drop whitespace or add it between words, so its own count of word ends is no use.
        # But one that turns newlines into spaces must be left with no line ends, rather than none inside.
        inside = _by_text(words, texts)
        return np.column_stack(
            [
                _by_text(lines, texts),
                _by_text(lines[is_inside[lines]], texts),
                np.maximum(word_ends, inside),
                inside,
            ]
        )


def count_word_ends(texts: pa.Array) -> np.ndarray:
    strings = Strings.from_arrow(texts)
    first, last = strings.offsets[0], strings.offsets[-1]
    strings = Strings(strings.data[first:last], strings.offsets - first)
    return _by_text(_word_ends(strings), strings)


def _line_ends(texts: Strings) -> np.ndarray:
    return _places(texts.data[: texts.offsets[-1]] == ord("\n"), texts)


def _word_ends(texts: Strings) -> np.ndarray:
    is_space = _is_space(texts.data[: texts.offsets[-1]])
    return _places(is_space[1:] > is_space[:-1], texts)


def _places(is_after: np.ndarray, texts: Strings) -> np.ndarray:
    """The places after the bytes that the mask selects, but for those where texts start or end."""
    is_place = np.zeros(texts.offsets[-1] + 1, bool)
    is_place[1 : len(is_after) + 1] = is_after
    is_place[texts.offsets] = False
    return np.flatnonzero(is_place)


def _is_space(data: np.ndarray) -> np.ndarray:
    """For each byte, whether it is a part of a whitespace character."""
    is_space = _IS_ASCII_SPACE[data]
    leads = np.flatnonzero(_IS_SPACE_LEAD[data])
    for size in (2, 3):
        starts = leads[leads + size <= len(data)]
        codes = sum(data[starts + at].astype(np.int32) << 8 * at for at in range(size))
        starts = starts[np.isin(codes, [int.from_bytes(s, "little") for s in _SPACES if len(s) == size])]
        for at in range(size):
            is_space[starts + at] = True
    return is_space


def _by_text(places: np.ndarray, texts: Strings) -> np.ndarray:
    return np.diff(np.searchsorted(places, texts.offsets))
