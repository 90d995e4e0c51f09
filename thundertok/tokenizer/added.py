"""Tokens that are found by their spelling before the search: special and added ones.

The rules are those of `tokenizers`. Tokens that are not `normalized` are sought in the text as it came, and
the others in what is left, once that is normalised. The leftmost match wins, and then the longest.
"""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

_SPACES = "\t\n\v\f\r \x85\xa0\u1680\u2028\u2029\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
_JOINERS_AND_ENCLOSED_LETTERS = re.compile("[\u200c\u200dⒶ-ⓩ🄰-🅉🅐-🅩🅰-🆉]")


class AddedToken(NamedTuple):
    """An entry of "added_tokens" in tokenizer.json. The defaults are those of our special tokens."""

    id: int
    content: str
    single_word: bool = False
    lstrip: bool = False
    rstrip: bool = False
    normalized: bool = False
    special: bool = True


class Parts(NamedTuple):
    """A text with ordinary stretches at the even indices, and what the tokens `ids` took at the odd ones."""

    texts: list[str]
    ids: list[int]

    def between(self, before: Sequence[int], after: Sequence[int]) -> "Parts":
        """With ids at both ends that stand for no text."""
        texts = ["", ""] * len(before) + self.texts + ["", ""] * len(after)
        return Parts(texts, [*before, *self.ids, *after])


def _is_word(character: str) -> bool:
    """As `\\w` in Rust, which takes marks and leaves out fractions, unlike Python's."""
    category = unicodedata.category(character)
    return (
        category[0] in "LM"
        or category in ("Nd", "Nl", "Pc")
        or bool(_JOINERS_AND_ENCLOSED_LETTERS.match(character))
    )


class _Search:
    def __init__(self, tokens: dict[str, AddedToken], allowed: Collection[str]) -> None:
        self._wanted = {
            spelling: token
            for spelling, token in tokens.items()
            if not token.special or token.content in allowed
        }
        # Where all special tokens stay text, `tokenizers` still lets them hide the tokens that they overlap.
        sought = sorted(self._wanted if allowed else tokens, key=len, reverse=True)
        self._pattern = re.compile("|".join(map(re.escape, sought)))

    def __bool__(self) -> bool:
        return bool(self._wanted)

    def split(self, text: str) -> Parts:
        bounds, ids = [0], []
        for match in self._pattern.finditer(text) if self._wanted else ():
            token, (start, end) = self._wanted.get(match[0]), match.span()
            if token is None:
                continue
            if token.single_word and any(map(_is_word, text[start - 1 : start] + text[end : end + 1])):
                continue
            while token.rstrip and end < len(text) and text[end] in _SPACES:
                end += 1
            if token.lstrip:
                start = bounds[-1] + len(text[bounds[-1] : start].rstrip(_SPACES))
            if start < end:
                bounds[-1] = min(bounds[-1], start)  # The token before may have stripped this one's spaces.
                bounds += start, end
                ids.append(token.id)
        return Parts([text[start:end] for start, end in zip(bounds, [*bounds[1:], None], strict=True)], ids)


class Splitter:
    """Finds the ordinary added tokens, and the special ones that are `allowed`."""

    def __init__(
        self, tokens: Collection[AddedToken], allowed: Collection[str], normalize: Callable[[str], str]
    ) -> None:
        self._normalize = normalize
        self._raw = _Search({token.content: token for token in tokens if not token.normalized}, allowed)
        self._normalized = _Search(
            {normalize(token.content): token for token in tokens if token.normalized}, allowed
        )

    def split_raw(self, text: str) -> Parts:
        """The first of the two passes. Its parts join to `text`."""
        return self._raw.split(text)

    def split(self, text: str) -> Parts:
        """The ordinary stretches come out normalised."""
        texts, ids = self._raw.split(text)
        texts[::2] = map(self._normalize, texts[::2])
        if not self._normalized:
            return Parts(texts, ids)
        parts = self._normalized.split(texts[0])
        for id_, spelling, stretch in zip(ids, texts[1::2], texts[2::2], strict=True):
            following = self._normalized.split(stretch)
            parts.texts.extend([spelling, *following.texts])
            parts.ids.extend([id_, *following.ids])
        return parts


def undecided_from(text: str, tokens: Iterable[AddedToken]) -> int:
    """Where the end of `text` starts that more text could draw into one of `tokens`, or out of one."""
    tokens = list(tokens)
    openings = {
        token.content[:length]
        for token in tokens
        for length in range(1, len(token.content) + token.single_word)
    }
    longest, strips = max(map(len, openings), default=0), any(token.lstrip for token in tokens)
    end = len(text)
    while end:
        starts = (start for start in range(max(end - longest, 0), end) if text[start:end] in openings)
        earlier = next(starts, end - (strips and text[end - 1] in _SPACES))
        if earlier == end:
            break
        end = earlier
    return end


def split_stream(tokens: Collection[AddedToken], blocks: Iterable[bytes]) -> Iterator[bytes | int]:
    """Blocks of whole UTF-8 as stretches of text and the ids of the added tokens between them."""
    splitter, held = Splitter(tokens, (), str), ""
    for block in chain(blocks, [None]):
        text = held + (block or b"").decode()
        end = len(text) if block is None else undecided_from(text, tokens)
        parts, held = splitter.split_raw(text[:end]), text[end:]
        for index, part in enumerate(parts.texts):
            yield parts.ids[index // 2] if index % 2 else part.encode()
