"""Tokens that look like keys, addresses or URLs, which a vocabulary should not publish.

A token is short and is cut at digits, so these rules look for a part of such a thing, not for a valid whole.
"""

import math
import re
from itertools import pairwise

_TOP_LEVEL = "com|org|net|edu|gov|mil|io|(?:co|ac|go|or)[.][a-z]{2}"
_RULES = {
    # Not a decorator, a handle or TeX's \\make@title: a dotted name stands on one side, or long ones on both.
    "e-mail address": r"mailto:\w|\w@[a-z][\w-]+[.][a-z]|\w[.]\w+@[a-z]{2}|(?<![\\\w@])[a-z]{3,}@[a-z]{3}"
    rf"|@[\w-]+[.](?:{_TOP_LEVEL})\b",
    "IP address": r"(?<![\d.])(?:(?:25[0-5]|2[0-4]\d|1?\d?\d)[.]){3}\d{1,3}(?![.]?\d)",
    # A scheme, www, a host before a path, or a host alone, unless it is a package such as java.io.
    "URL": rf"://[\w-]{{2}}|\bwww[.][\w-]{{2}}|[.](?:{_TOP_LEVEL})/\w|[a-z]{{3}}[.](?!js)(?:[a-z]{{2}}|dev|info)/"
    rf"|(?<![\w-])(?!(?:java|javax|std|scala|kotlin)[.])[\w-]+[.](?:{_TOP_LEVEL})(?![\w(])",
    "key": r"\b(?:A[KS]IA[A-Z0-9]{4}|AIza[\w-]{4}|eyJ[\w-]{5}|(?:gh[pousr]_|github_pat_|glpat-|xox[abprs]-"
    r"|[sr]k_(?:live|test)_|sk-(?:proj|ant)-)[A-Za-z0-9]{2})|PRIVATE KEY",
}
_PATTERNS = {kind: re.compile(rule, re.ASCII) for kind, rule in _RULES.items()}
_RUN = re.compile(r"[A-Za-z0-9]{8,}")
_HEXADECIMAL = re.compile(r"[0-9a-f]{12,}|[0-9A-F]{12,}")
_HUMP = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_CONSONANTS = re.compile("[b-df-hj-np-tv-xz]{4,}")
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
_FOR_LETTER = {
    letter: -math.log(26 * share) for letters, share in _LETTER_SHARES.items() for letter in letters
}
_FOR_HUMP = {1: 1.5, 2: 1.5, 3: 0.3}  # By its length. Those of camelCase are words, and so longer.
_FOR_CONSONANT = 0.7  # Each one after the third in a row, within a hump.
_ENOUGH = 7.0


def looks_like(token: bytes) -> str | None:
    """One of "e-mail address", "IP address", "URL" and "key", or None."""
    text = token.decode(errors="replace")
    for kind, pattern in _PATTERNS.items():
        if pattern.search(text):
            return kind
    return "key" if any(map(_is_random, _RUN.findall(text))) else None


def _is_random(run: str) -> bool:
    humps = _HUMP.findall(run)
    if _HEXADECIMAL.fullmatch(run):
        return sum(left.isdigit() != right.isdigit() for left, right in pairwise(run)) >= 4
    letters = [letter for letter in run.lower() if letter.isalpha()]
    # Padding and the alphabet are full of rare letters too.
    if 2 * len(set(letters)) <= min(len(letters), 26) or sum(
        ord(b) - ord(a) == 1 for a, b in pairwise(letters)
    ) * 2 > len(letters):
        return False
    evidence = sum(map(_FOR_LETTER.__getitem__, letters))
    evidence += sum(_FOR_HUMP.get(len(hump), -1.0) for hump in humps)
    evidence += _FOR_CONSONANT * sum(
        len(row) - 3 for hump in humps for row in _CONSONANTS.findall(hump.lower())
    )
    return evidence >= _ENOUGH
