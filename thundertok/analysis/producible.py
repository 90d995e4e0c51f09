"""The tokens that no text encodes to, which a model would never learn.

That a token's own text is cut otherwise proves nothing: "the " is two tokens alone, as a last space stands by
itself, and one before a digit. So each token is tried between neighbours of every kind that a pre-tokenizer
tells apart. In Unigram and BPE, neighbours matter only by where they put cuts and by joining the token, which
rare characters do not. One text that gives the token is proof that it can be produced.
"""

import random
import re
from collections.abc import Iterator
from itertools import product

import numpy as np

from thundertok.analysis.vocabulary import TokenKinds
from thundertok.baselines.loader import AnyTokenizer
from thundertok.errors import ThunderTokError

# First the rare: a letter without case, a digit, a symbol, a small and a capital letter. Then the common,
# for rules that name them, and for WordPiece, which gives up on a word with a character that it lacks.
_NEIGHBOURS = ("", "ꙮ", "꘠", "⸘", "ꙁ", "Ꙁ", "⸘⸘", "\n", " ", "1", "q", "Z", "ж", "ω", ".")
_CONTEXTS = sorted(product(_NEIGHBOURS, repeat=2), key=lambda pair: sum(map(_NEIGHBOURS.index, pair)))
_COMPLETIONS = 600  # Tries for a token that starts or ends inside a character.
_LEADS = {2: range(0xC2, 0xE0), 3: range(0xE0, 0xF0), 4: range(0xF0, 0xF5)}  # By a character's size.
_PARTS = re.compile(
    rb"([\x80-\xbf]*)(.*?)([\xc2-\xf4]|[\xe0-\xf4][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2}|)", re.DOTALL
)


def unproducible(tokenizer: AnyTokenizer, vocabulary: TokenKinds, uses: np.ndarray) -> dict[int, str]:
    """The learned tokens that cannot be produced, each with the cause. Those with `uses` need no search."""
    is_produced = uses > 0
    doubtful = np.flatnonzero(vocabulary.is_learned & ~is_produced).tolist()
    searches = {id: _texts_with(vocabulary.spellings[id]) for id in doubtful}
    while searches:
        texts = {id: next(search, None) for id, search in searches.items()}
        is_produced[_ids_in(tokenizer, [text for text in texts.values() if text is not None])] = True
        searches = {
            id: searches[id] for id, text in texts.items() if text is not None and not is_produced[id]
        }
    causes = {id: "its text becomes other tokens" for id in doubtful if not is_produced[id]}
    return dict(sorted((causes | _holding_specials(tokenizer, vocabulary)).items()))


def _ids_in(tokenizer: AnyTokenizer, texts: list[str]) -> list[int]:
    try:
        return tokenizer.encode_flat(texts)[0].tolist()
    except ThunderTokError:  # With neither bytes nor an unknown token, it refuses a character that it lacks.
        return [id for text in texts for id in _ids_in(tokenizer, [text])] if len(texts) > 1 else []


def _holding_specials(tokenizer: AnyTokenizer, vocabulary: TokenKinds) -> dict[int, str]:
    """Transformers and the servers cut text at a special token before anything else."""
    specials = sorted(filter(None, tokenizer.special_tokens), key=len, reverse=True)
    if not specials:
        return {}
    pattern = re.compile("|".join(map(re.escape, specials)).encode())
    return {
        id: f"holds the special token {match[0].decode()}"
        for id in np.flatnonzero(vocabulary.is_learned).tolist()
        if (match := pattern.search(vocabulary.spellings[id]))
    }


def _texts_with(token: bytes) -> Iterator[str]:
    try:
        text = token.decode()
    except UnicodeDecodeError:
        yield from _completed(token)
    else:
        yield from (before + text + after for before, after in _CONTEXTS)


def _completed(token: bytes) -> Iterator[str]:
    """The token with its first and last characters made whole, in ways that are drawn at random."""
    draw = random.Random(token)
    parts = _PARTS.fullmatch(token)
    assert parts
    head, _, tail = parts.groups()

    def continuation(count: int) -> bytes:
        return bytes(draw.randrange(0x80, 0xC0) for _ in range(count))

    for attempt in range(_COMPLETIONS if len(head) <= 3 else 0):
        before = after = b""
        if head:
            size = draw.randint(len(head) + 1, 4)
            missing = size - len(head) - 1
            # A token of continuation bytes alone may be the middle of a character.
            later = draw.randint(0, missing) if head == token else 0
            before = bytes([draw.choice(_LEADS[size])]) + continuation(missing - later)
            after = continuation(later)
        if tail:
            after = continuation(next(size for size in _LEADS if tail[0] in _LEADS[size]) - len(tail))
        left, right = draw.choice(_CONTEXTS) if attempt % 2 else ("", "")
        try:
            yield left + (before + token + after).decode() + right
        except UnicodeDecodeError:
            continue
