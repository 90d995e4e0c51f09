"""Which substrings may become tokens: the Unicode filter, the word-boundary filter, the length limits.

A *word piece* has no space after its first byte, and is counted wherever it occurs. A *phrase* has one, and
is counted only where a space or END comes next (or, where phrases may start at punctuation, any ASCII
character but a letter). With `phrases: boundaries`, a phrase starts and ends anywhere but inside a word or
after the space that leads one. Single bytes and characters are no candidates, since each of them is a seed.

A function that takes a position looks at the 32 bytes from there on, and gives a bit for each.
"""

from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, inline
from thundertok.kernel.intrinsics import BYTE_LANES, bytes_between, count_bits, trailing_zeros
from thundertok.tokenizer.scanner import LETTER, SYMBOL, character_at, character_classes
from thundertok.training.config import TrainConfig
from thundertok.training.seeds.texts import END, SPACE

WHOLE, ISOLATED, ANY_BYTES = range(3)
_NO_PHRASES, _FROM_WORDS, _FROM_PUNCTUATION, _FROM_BOUNDARIES, _FROM_ANYWHERE, UNFILTERED = range(6)
_ALL = (1 << BYTE_LANES) - 1


class Rules(NamedTuple):
    max_characters: int
    max_bytes: int
    partial_characters: int
    phrases: int
    classes: np.ndarray

    @classmethod
    def of(cls, config: TrainConfig) -> "Rules":
        return cls(
            config.max_token_characters,
            config.max_token_bytes,
            ("none", "isolated", "any").index(config.partial_characters),
            ("none", "words", "punctuation", "boundaries", "inside-words", "any").index(config.phrases),
            character_classes(),
        )

    @property
    def phrases_start_anywhere(self) -> bool:
        return self.phrases >= _FROM_ANYWHERE


@inline
def bytes_equal(text: np.ndarray, position: int, byte: int) -> int:
    return bytes_between(text, position, byte, byte)


@inline
def character_starts(text: np.ndarray, position: int) -> int:
    """END counts as a character."""
    return _ALL ^ bytes_between(text, position, 0x80, 0xBF)


@inline
def _ascii_letters(text: np.ndarray, position: int) -> int:
    return bytes_between(text, position, 0x41, 0x5A) | bytes_between(text, position, 0x61, 0x7A)


@inline
def word_ends(text: np.ndarray, position: int) -> int:
    """END, and ASCII characters other than letters."""
    in_ascii = bytes_between(text, position, 0, 0x7F) & ~_ascii_letters(text, position)
    return in_ascii | bytes_equal(text, position, END)


@inline
def _in_class(text: np.ndarray, position: int, leads: int, rules: Rules, wanted: int) -> int:
    """Of the characters that start at the bits of `leads`, the bytes of those in a class."""
    found = 0
    while leads:
        place = trailing_zeros(leads)
        code, size = character_at(text, position + place)
        found |= ((1 << size) - 1) * (at(rules.classes, code) == wanted) << place
        leads &= leads - 1
    return found


class Before(NamedTuple):
    """What some bytes mean for those that follow them, as bits from the first that follows."""

    letters: int
    word: int  # A letter or a space is before it.
    small_letter: int


@inline
def phrase_edges(text: np.ndarray, position: int, before: Before, rules: Rules) -> tuple[int, int, Before]:
    """Where a phrase may start and where one may end, unless it may start anywhere."""
    stops, spaces = bytes_equal(text, position, END), bytes_equal(text, position, SPACE)
    if rules.phrases == _FROM_WORDS:
        return spaces, spaces | stops, before
    characters, letters = character_starts(text, position), _ascii_letters(text, position)
    if rules.phrases == _FROM_PUNCTUATION:
        symbols = _in_class(text, position, characters & ~(letters | spaces | stops), rules, SYMBOL)
        return spaces | characters & symbols, word_ends(text, position), before

    letters |= before.letters | _in_class(
        text, position, bytes_between(text, position, 0xC0, 0xFE), rules, LETTER
    )
    word = before.word | ((letters | spaces) & _ALL) << 1
    small_letter = before.small_letter | bytes_between(text, position, 0x61, 0x7A) << 1
    in_camel_case = small_letter & bytes_between(text, position, 0x41, 0x5A)
    edges = characters & (~(letters & word) | in_camel_case)
    return (
        edges & ~stops,
        edges,
        Before(letters >> BYTE_LANES, word >> BYTE_LANES, small_letter >> BYTE_LANES),
    )


@inline
def up_to_first(bits: int) -> int:
    """The lowest bit and all below it, or all bits if there is none."""
    return bits ^ bits - 1


@inline
def up_to_nth(bits: int, count: int) -> int:
    """Likewise for the lowest `count` bits, of fewer than 63."""
    if trailing_zeros(~bits) >= count:
        return (1 << count) - 1
    if count_bits(bits) < count:
        return -1
    place = 0
    for step in (32, 16, 8, 4, 2, 1):
        place += step * (count_bits(bits & (1 << place + step) - 1) < count)
    return (2 << place) - 1
