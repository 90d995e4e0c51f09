"""The places inside a line where prompts usually end, which `split_sentences` keeps tokens from crossing.

Only the training text is cut there. No token then holds such a place, so every encoder has a boundary at it,
with a pre-tokenizer or without.
"""

from functools import cache

import numpy as np

from thundertok.kernel import at, kernel, put
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.scanner import CODE_POINTS, character_at

_BEFORE_A_SPACE = ".:?!\N{DEVANAGARI DANDA}\N{ARABIC QUESTION MARK}\N{ARABIC FULL STOP}"
# Chinese and Japanese put no space after their signs. Like a full stop, each may still join a line's end.
_BEFORE_ANYTHING = "\u3002\uff61\uff0e\uff1a\uff1f\uff01"
_UNSPACED = 0x3000, 0xA000  # Their characters, which are also written straight after a sign of ASCII.


def sentence_ends(texts: Strings) -> np.ndarray:
    """The positions in `texts.data`, rising."""
    return _find_ends(texts.data, texts.offsets[0], texts.offsets[-1], _signs()).copy()


def ends_a_prompt(before: str, after: str) -> bool:
    """Whether a line or a sentence ends between these two characters."""
    return before == "\n" or len(sentence_ends(Strings.from_list([(before + after).encode()]))) > 0


@cache
def _signs() -> np.ndarray:
    signs = np.zeros(CODE_POINTS, np.uint8)
    signs[list(map(ord, _BEFORE_A_SPACE))], signs[list(map(ord, _BEFORE_ANYTHING))] = 1, 2
    return frozen(signs)


@kernel
def _find_ends(data: np.ndarray, position: int, end: int, signs: np.ndarray) -> np.ndarray:
    ends, count, sign = np.empty((end - position) // 2 + 1, np.int64), 0, 0
    while position < end:
        code, size = character_at(data, position)
        if sign and (
            code == 0x20 or _UNSPACED[0] <= code < _UNSPACED[1] or (sign == 2 and code not in (0x0A, 0x0D))
        ):
            put(ends, count, position)
            count += 1
        sign, position = at(signs, code), position + size
    return ends[:count]
