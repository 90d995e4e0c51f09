"""Keys, addresses and URLs, which a vocabulary should not publish.

A token is short and is cut at digits, so the rules for tokens look for a part of such a thing, not for a
valid whole. A part that is shorter still cannot be told from a word, so training looks in the text too.
"""

import math
import re

import numpy as np

from thundertok.kernel import at, inline, kernel, put
from thundertok.kernel.intrinsics import BYTE_LANES, bytes_between, count_bits, trailing_zeros
from thundertok.kernel.strings import Strings, frozen

_TOP_LEVEL = "com|org|net|edu|gov|mil|io|(?:co|ac|go|or)[.][a-z]{2}"
_KEY_PREFIX = (
    r"\b(?:A[KS]IA[A-Z0-9]{4}|AIza[\w-]{4}|eyJ[\w-]{5}|(?:gh[pousr]_|github_pat_|glpat-|xox[abprs]-"
    r"|[sr]k_(?:live|test)_|sk-(?:proj|ant)-)[A-Za-z0-9]{2})"
)
_RULES = {
    # Not a decorator, a handle or TeX's \\make@title: a dotted name stands on one side, or long ones on both.
    "e-mail address": r"mailto:\w|\w@[a-z][\w-]+[.][a-z]|\w[.]\w+@[a-z]{2}|(?<![\\\w@])[a-z]{3,}@[a-z]{3}"
    rf"|@[\w-]+[.](?:{_TOP_LEVEL})\b",
    "IP address": r"(?<![\d.])(?:(?:25[0-5]|2[0-4]\d|1?\d?\d)[.]){3}\d{1,3}(?![.]?\d)",
    # A scheme, www, a host before a path, or a host alone, unless it is a package such as java.io.
    "URL": rf"://[\w-]{{2}}|\bwww[.][\w-]{{2}}|[.](?:{_TOP_LEVEL})/\w|[a-z]{{3}}[.](?!js)(?:[a-z]{{2}}|dev|info)/"
    rf"|(?<![\w-])(?!(?:java|javax|std|scala|kotlin)[.])[\w-]+[.](?:{_TOP_LEVEL})(?![\w(])",
    "key": f"{_KEY_PREFIX}|PRIVATE KEY",
}
_PATTERNS = {kind: re.compile(rule, re.ASCII) for kind, rule in _RULES.items()}
# For RE2: a whole e-mail address, or a whole key of a known kind.
SECRET_PATTERN = rf"\w[\w.%+-]*@(?:[A-Za-z0-9-]+[.])+[A-Za-z]{{2,}}|{_KEY_PREFIX}[\w-]*"

# Evidence in nats that a run was drawn at random. A letter gives the log of its share of a random string over
# its rough share of words and identifiers.
_LETTER_SHARES = {
    "e": 0.12,
    "taionrs": 0.07,
    "lcdp": 0.038,
    "umhfg": 0.025,
    "byvwk": 0.012,
    "xz": 0.005,
    "jq": 0.003,
}
_SHARE_OF = {letter: share for letters, share in _LETTER_SHARES.items() for letter in letters}
_FOR_LETTER = np.array([-math.log(26 * share) for _, share in sorted(_SHARE_OF.items())])
_FOR_HUMP = np.array([0, 1.5, 1.5, 0.3, -1])  # By its length. Those of camelCase are words, and so longer.
_FOR_CONSONANT = 0.7  # Each one after the third in a row, within a hump.
_ENOUGH = 7.0
_SHORTEST, _SHORTEST_HEXADECIMAL = 8, 12
_VOWELS = sum(1 << ord(vowel) - ord("a") for vowel in "aeiouy")

# A run is of the kinds from _DIGIT on. A joiner ties runs into one key, as in sk-live_Xq.
_OTHER, _JOINER, _DIGIT, _SMALL, _CAPITAL = range(5)
_KINDS = np.zeros(256, np.uint8)
_KINDS[list(b"-_+/")] = _JOINER
_KINDS[0x30:0x3A], _KINDS[0x41:0x5B], _KINDS[0x61:0x7B] = _DIGIT, _CAPITAL, _SMALL


def looks_like(token: bytes) -> str | None:
    """One of "e-mail address", "IP address", "URL" and "key", or None."""
    text = token.decode(errors="replace")
    for kind, pattern in _PATTERNS.items():
        if pattern.search(text):
            return kind
    return "key" if len(random_spans(Strings.from_list([token]), True)) else None


def are_secrets(tokens: Strings) -> np.ndarray:
    """A mask of the tokens that look like a part of a key or of an e-mail address."""
    mask = tokens.search(_RULES["key"])
    mask[np.searchsorted(tokens.offsets, random_spans(tokens, True)[::2], "right") - 1] = True
    suspects = np.flatnonzero(tokens.search("@|mailto:"))
    for number, token in zip(suspects, tokens.to_arrow().take(suspects).to_pylist(), strict=True):
        mask[number] |= bool(_PATTERNS["e-mail address"].search(token.decode(errors="replace")))
    return mask


def random_spans(texts: Strings, with_capitals: bool) -> np.ndarray:
    """The start and the end, in turns, of each random run of letters and digits with what is joined to it.

    A run of capitals alone may be a protein, so it counts only `with_capitals`.
    """
    return _random_spans(Strings.of(*texts), with_capitals, frozen(_KINDS)).copy()


@kernel
def _random_spans(texts: Strings, with_capitals: bool, kinds: np.ndarray) -> np.ndarray:
    (data, offsets), count = texts, 0
    spans = np.empty(2 * ((offsets[-1] - offsets[0]) // _SHORTEST), np.int64)
    for text in range(len(offsets) - 1):
        first, last = at(offsets, text), at(offsets, text + 1)
        start = first
        while start + _SHORTEST <= last:
            if start + BYTE_LANES <= last:  # Skips most of a text of short words.
                runs = bytes_between(data, start, 0x30, 0x39) | bytes_between(data, start, 0x41, 0x5A)
                runs |= bytes_between(data, start, 0x61, 0x7A)
                for shift in (1, 2, 4):
                    runs &= runs >> shift
                start += trailing_zeros(runs | 1 << BYTE_LANES - _SHORTEST + 1)
                if not runs:
                    continue
            end = start
            while end < last and at(kinds, at(data, end)) >= _DIGIT:
                end += 1
            if end - start >= _SHORTEST and _is_random(data, start, end, with_capitals, kinds):
                while start > first and at(kinds, at(data, start - 1)) != _OTHER:
                    start -= 1
                while end < last and at(kinds, at(data, end)) != _OTHER:
                    end += 1
                put(spans, count, start)
                put(spans, count + 1, end)
                count += 2
            start = end + (end == start)
    return spans[:count]


@inline
def _is_random(data: np.ndarray, start: int, end: int, with_capitals: bool, kinds: np.ndarray) -> bool:
    evidence = 0.0
    seen_kinds = seen_letters = letters = in_order = changes = hump = consonants = 0
    before, last_letter = _OTHER, -2
    for position in range(start, end):
        kind = at(kinds, at(data, position))
        if kind != before:
            changes += before != _OTHER
        leads_word = kind == _CAPITAL and position + 1 < end and at(kinds, at(data, position + 1)) == _SMALL
        if leads_word or (kind != before and not (before == _CAPITAL and kind == _SMALL)):
            evidence += _FOR_HUMP[min(hump, 4)]
            hump = consonants = 0
        hump, before, seen_kinds = hump + 1, kind, seen_kinds | 1 << kind
        if kind != _DIGIT:
            letter = (at(data, position) | 0x20) - 0x61
            consonants = (consonants + 1) * (~_VOWELS >> letter & 1)
            evidence += _FOR_LETTER[letter] + _FOR_CONSONANT * (consonants > 3)
            in_order += letter == last_letter + 1
            letters, last_letter, seen_letters = letters + 1, letter, seen_letters | 1 << letter
    has_both_cases = seen_kinds >> _SMALL & seen_kinds >> _CAPITAL & 1
    if end - start >= _SHORTEST_HEXADECIMAL and seen_letters < 1 << 6 and not has_both_cases:
        return changes >= 4
    # Padding and the alphabet are full of rare letters too.
    if 2 * count_bits(seen_letters) <= min(letters, 26) or 2 * in_order > letters:
        return False
    return evidence + _FOR_HUMP[min(hump, 4)] >= _ENOUGH and (with_capitals or seen_kinds != 1 << _CAPITAL)
