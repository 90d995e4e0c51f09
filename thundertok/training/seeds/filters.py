"""Which substrings may become tokens: the Unicode filter, the word-boundary filter, the length limits.

A shard's text is its chunks, each followed by END. A *word piece* has no space after its first byte,
and is counted wherever it occurs. A *phrase* has one, and is counted only where a space or END comes
next (or, where phrases may start at punctuation, any ASCII character but a letter). So the *key* that is
counted is the word piece itself, or the phrase with the byte after it.

With `phrases: boundaries`, a phrase starts and ends anywhere but inside a word or after the space that leads
one. That depends on the character before it too, so only the scan in `phrases.py` can list such phrases.
"""

from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, inline
from thundertok.tokenizer.scanner import LETTER, SYMBOL, character_at, character_classes
from thundertok.training.config import TrainConfig

END = 0xFF  # Never occurs in UTF-8, whereas the paper's NUL is ordinary text.
SPACE = 0x20
_WHOLE, _ISOLATED, _ANY_BYTES = range(3)
_NO_PHRASES, _FROM_WORDS, _FROM_PUNCTUATION, _FROM_BOUNDARIES, _FROM_ANYWHERE, _UNFILTERED = range(6)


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
def continues(byte: int) -> bool:
    return byte & 0xC0 == 0x80


@inline
def may_start(text: np.ndarray, start: int, rules: Rules) -> bool:
    first = at(text, start)
    return first != END and (rules.partial_characters != _WHOLE or not continues(first))


@inline
def may_start_phrase(text: np.ndarray, start: int, rules: Rules) -> bool:
    first = at(text, start)
    if rules.phrases == _FROM_PUNCTUATION and first != END and not continues(first):
        return (first == SPACE) | (at(rules.classes, character_at(text, start)[0]) == SYMBOL)
    return (rules.phrases >= _FROM_ANYWHERE) | (rules.phrases != _NO_PHRASES) & (first == SPACE)


@inline
def ends_word(following: int, rules: Rules) -> bool:
    """Whether a phrase may end before this byte."""
    ends = (following == SPACE) | (following == END)
    if rules.phrases >= _FROM_PUNCTUATION:
        ends |= (following < 0x80) & (at(rules.classes, following) != LETTER)
    return ends


@inline
def _is_letter(text: np.ndarray, position: int, rules: Rules) -> bool:
    return at(text, position) != END and at(rules.classes, character_at(text, position)[0]) == LETTER


@inline
def _is_boundary(text: np.ndarray, position: int, rules: Rules) -> bool:
    if continues(at(text, position)):
        return False
    if position == 0 or not _is_letter(text, position, rules):
        return True
    before = position - 1
    if 0x41 <= at(text, position) <= 0x5A and 0x61 <= at(text, before) <= 0x7A:  # As in camelCase.
        return True
    while continues(at(text, before)):
        before -= 1
    return at(text, before) != SPACE and not _is_letter(text, before, rules)


@inline
def phrase_edges(text: np.ndarray, position: int, rules: Rules) -> tuple[bool, bool]:
    """Whether a phrase may start here, and whether one may end here."""
    if rules.phrases == _FROM_BOUNDARIES:
        is_boundary = _is_boundary(text, position, rules)
        return is_boundary and at(text, position) != END, is_boundary
    return may_start_phrase(text, position, rules), ends_word(at(text, position), rules)


class Reach(NamedTuple):
    """What the filters need to know of a position, as lengths in bytes from it."""

    key: int  # No longer key starts here. This depends on that many bytes and one more.
    character: int  # To the end of the first character.
    word: int  # To the first space after the first byte, or beyond `key`.


@inline
def reach_at(text: np.ndarray, start: int, rules: Rules) -> Reach:
    fragment = continues(at(text, start)) and rules.partial_characters != _ANY_BYTES
    phrase = may_start_phrase(text, start, rules)
    most_characters = 1 if fragment else rules.max_characters
    length = characters = first_character = 1
    word = 255
    while length < rules.max_bytes:
        byte = at(text, start + length)
        characters += not continues(byte)
        if byte == END or characters > most_characters or (byte == SPACE and not phrase):
            break
        first_character += characters == 1
        word = min(word, length if byte == SPACE else 255)
        length += 1
    return Reach(length + (word < length and rules.phrases != _UNFILTERED), first_character, word)


@inline
def key_length(text: np.ndarray, start: int, length: int, reach: Reach, rules: Rules) -> int:
    """The length of the key of `text[start : start + length]`, or 0 if that is no candidate.

    The length limits are left to the caller, who compares the result with `reach.key`. Single bytes and
    characters are no candidates, since every one of them is a seed.
    """
    following = at(text, start + length)
    partial = continues(following) | continues(at(text, start))
    if length <= reach.character:
        return length if partial and length > 1 and rules.partial_characters != _WHOLE else 0
    passes = (not partial) | (rules.partial_characters == _ANY_BYTES)
    if length <= reach.word or rules.phrases == _UNFILTERED:
        return length * passes
    if rules.phrases == _FROM_BOUNDARIES:
        return (length + 1) * (passes & _is_boundary(text, start + length, rules))
    return (length + 1) * (passes & ends_word(following, rules))
