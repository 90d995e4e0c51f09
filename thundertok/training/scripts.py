"""Groups documents by how they are written: by their main script, and Latin ones by their alphabet.

This is no language detector. It only has to part the texts that need different tokens.
"""

from functools import cache
from typing import NamedTuple
from unicodedata import ucd_3_2_0  # The one version of Unicode that every Python has.

import numpy as np
import pyarrow as pa

from thundertok.kernel import at, inline, kernel, put
from thundertok.kernel.intrinsics import BYTE_LANES, bytes_between, count_bits
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.scanner import character_at

# The letters outside ASCII. A document has the alphabet that holds most of its own, and of equals the first.
_ALPHABETS = {
    "German": "äöüß",
    "Nordic": "åäöæø",
    "Spanish": "áéíóúñü",
    "Italian": "àèéìòù",
    "Turkish": "çğıİöşüâî",
    "Romanian": "ăâîșțşţ",
    "Polish": "ąćęłńóśźż",
    "Croatian": "čćđšž",
    "Hungarian": "áéíóöőúüű",
    "Portuguese": "áàâãçéêíóôõú",
    "French": "àâçéèêëîïôœùûü",
    "Baltic": "āąčēėęģīįķļņšūųž",
    "Czech": "áäčďéěíľňóôřšťúůýž",
    "Vietnamese": "àáâãèéêìíòóôõùúýăđĩũơư" + "".join(map(chr, range(0x1EA1, 0x1EFA, 2))),
}
_LATIN, _UNSURE, _JAPANESE, _CHINESE = range(4)
_NAMES = ["Latin", "Latin, short", "Japanese", "Chinese", *_ALPHABETS]
_FIRST_ALPHABET = 4
_ALIASES = {"Cjk": "Chinese", "Hiragana": "Japanese", "Katakana": "Japanese"}
_NO_LETTER = 255
_PLANE = 0x10000
_LETTERS_AN_ACCENT = 200  # With fewer accents than one in so many, they are those of foreign names.
_SHORT = 400  # A text of fewer letters may lack the accents of its language by chance.
_IDEOGRAPHS_A_KANA = 10
_LONGEST_SAMPLE = 1 << 16


class _Tables(NamedTuple):
    scripts: np.ndarray  # For each code point, the number of its group.
    alphabets: np.ndarray  # For each code point, a bit for each alphabet that has it.


def scripts_of(documents: Strings) -> pa.DictionaryArray:
    """The name of each document's group."""
    names, tables = _tables()
    return pa.DictionaryArray.from_arrays(_classify(documents, tables), names)


def languages_among(groups: list[str]) -> list[str]:
    """Without the short Latin texts, if those may belong to one of the others."""
    has_latin = any(name in _ALPHABETS or name == _NAMES[_LATIN] for name in groups)
    return [name for name in groups if not (has_latin and name == _NAMES[_UNSURE])]


@cache
def _tables() -> tuple[list[str], _Tables]:
    numbers = {name: number for number, name in enumerate(_NAMES)}
    scripts, alphabets = np.full(_PLANE, _NO_LETTER, np.uint8), np.zeros(_PLANE, np.uint16)
    for code, character in enumerate(map(chr, range(_PLANE))):
        if ucd_3_2_0.category(character) in ("Ll", "Lu", "Lo"):
            script = ucd_3_2_0.name(character).split()[0].title()
            scripts[code] = numbers.setdefault(_ALIASES.get(script, script), len(numbers))
    for bit, letters in enumerate(_ALPHABETS.values()):
        alphabets[[ord(letter) for letter in letters + letters.upper() if not letter.isascii()]] |= 1 << bit
    return list(numbers), _Tables(frozen(scripts), frozen(alphabets))


@inline
def _take_greatest(counts: np.ndarray) -> tuple[int, int, bool]:
    """The first place of the greatest, its value, and whether another equals it. All are then set to 0."""
    place, greatest, is_tied = 0, 0, False
    for index in range(len(counts)):
        count = at(counts, index)
        if count >= greatest:
            is_tied = count == greatest
        if count > greatest:
            place, greatest = index, count
        put(counts, index, 0)
    return place, greatest, is_tied


@kernel
def _classify(documents: Strings, tables: _Tables) -> np.ndarray:
    (data, offsets), (scripts, alphabets) = documents, tables
    groups = np.empty(len(offsets) - 1, np.int32)
    sizes, votes = np.zeros(_NO_LETTER + 1, np.int32), np.zeros(16, np.int32)
    for document in range(len(groups)):
        position = at(offsets, document)
        end = min(at(offsets, document + 1), position + _LONGEST_SAMPLE)
        plain = others = recent = 0
        is_english = False
        while position < end:
            if is_english and position + BYTE_LANES <= end and not bytes_between(data, position, 0x80, 0xFF):
                plain += count_bits(bytes_between(data, position, 0x41, 0x5A))
                plain += count_bits(bytes_between(data, position, 0x61, 0x7A))
                position += BYTE_LANES
                continue
            code, size = character_at(data, position)
            position += size
            if size == 1:
                plain += 0x61 <= code | 0x20 <= 0x7A
                recent = (recent & 0xFFFFFFFF) << 8 | code
                is_english |= recent == 0x2074686520  # " the "
            elif code < _PLANE and at(scripts, code) != _NO_LETTER:
                script, others = at(scripts, code), others + 1
                put(sizes, script, at(sizes, script) + size)
                if script == _LATIN:
                    for alphabet in range(len(votes)):
                        put(votes, alphabet, at(votes, alphabet) + (at(alphabets, code) >> alphabet & 1))
        group = _LATIN if is_english or plain >= _SHORT else _UNSURE
        if others:
            sizes[_LATIN] += plain
            if _IDEOGRAPHS_A_KANA * sizes[_JAPANESE] > sizes[_CHINESE]:
                sizes[_JAPANESE] += sizes[_CHINESE]
            main = _take_greatest(sizes)[0]
            alphabet, accents, is_tied = _take_greatest(votes)
            if main != _LATIN:
                group = main
            elif _LETTERS_AN_ACCENT * accents > plain and not (is_english and plain < _SHORT):
                group = _UNSURE if is_tied and plain < _SHORT else _FIRST_ALPHABET + alphabet
        groups[document] = group
    return groups
