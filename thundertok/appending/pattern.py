"""A pattern that cuts text as the old one does, but joins two of its words where a new merge needs that.

It runs the old pattern itself, from the same places, so every cut that it makes is an old one.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from itertools import groupby

Seam = tuple[str, str]  # The characters before and after a place in the text.

_MOST_JOINS = 999  # Oniguruma gives up on a match that grows with a very long line.
_ESCAPES = {"\n": r"\n", "\r": r"\r", "\t": r"\t"} | {sign: f"\\{sign}" for sign in "\\^$.|?*+()[]{}"}


def loosened(
    old: str, seams: Collection[Seam], may_join: Callable[[Seam], bool], apart: Iterable[str]
) -> str:
    """Joins at all the `seams`, and at no other that `may_join` refuses. A word of `apart` joins nothing."""
    if not seams:
        return old
    joins = "|".join(f"(?<={_one_of(left)})(?={_one_of(right)})" for left, right in _grouped(seams, may_join))
    if not (words := sorted(set(apart))):
        return f"(?:{old})(?:(?:{joins})(?:{old})){{0,{_MOST_JOINS}}}"
    lone = _any_of(words)
    return f"(?={lone})(?:{old})|(?:{old})(?:(?:{joins})(?!{lone})(?:{old})){{0,{_MOST_JOINS}}}"


def _grouped(seams: Collection[Seam], may_join: Callable[[Seam], bool]) -> list[tuple[set[str], set[str]]]:
    """A few pairs of sets, since the engine tries each pair at every cut."""
    before: defaultdict[str, set[str]] = defaultdict(set)
    for left, right in seams:
        before[right].add(left)
    groups: list[tuple[set[str], set[str]]] = []
    for right in sorted(before, key=lambda right: (-len(before[right]), right)):
        for lefts, rights in groups:
            if all(may_join((one, other)) for one in lefts | before[right] for other in rights | {right}):
                lefts |= before[right]
                rights.add(right)
                break
        else:
            groups.append((before[right], {right}))
    return groups


def _one_of(characters: set[str]) -> str:
    inner = "".join(_ESCAPES.get(each, each) for each in sorted(characters - {"-"}))
    return f"[{inner}{'-' * ('-' in characters)}]"


def _any_of(words: list[str], start: int = 0) -> str:
    """These sorted words from `start` on, as a trie. One that is a run of letters must end with the run."""
    ways = []
    for character, group in groupby(words, lambda word: word[start : start + 1]):
        if character:
            ways.append(_ESCAPES.get(character, character) + _any_of(list(group), start + 1))
        elif words[0][-1].isalpha() and words[0].removeprefix(" ").isalpha():
            ways.append(r"(?!\p{L})")
        else:
            return ""
    return ways[0] if len(ways) == 1 else f"(?:{'|'.join(ways)})"
