"""The ways in which a model can write a text whose last token may run on beyond it."""

from typing import NamedTuple

import numpy as np

from thundertok.baselines.loader import AnyTokenizer


class Cover(NamedTuple):
    """`ids` spell the text up to some place, and each of `endings` starts with all the rest."""

    ids: list[int]
    endings: tuple[int, ...]


def covers(tokenizer: AnyTokenizer, byte_lengths: np.ndarray, text: str) -> list[Cover]:
    """One for each place from which a token covers the end of `text`.

    What comes before that place is spelled as the tokenizer spells it. So no two covers share a sequence of
    tokens, and the sum of their probabilities is that of the text, but for spellings that no model is taught.
    """
    longest, ids = int(byte_lengths.max()), tokenizer.encode(text)
    # Where the text's own tokens start, they are what comes before.
    rests: dict[bytes, list[int] | None] = {}
    rest = b""
    for count in reversed(range(len(ids))):
        if len(rest := tokenizer.id_to_bytes(ids[count]) + rest) > longest:
            break
        rests[rest] = ids[:count]
    characters = {text[-count:].encode(): count for count in range(1, min(len(text), longest) + 1)}

    found = []
    for rest, before in (dict.fromkeys(characters) | rests).items():
        agreeing = np.array(tokenizer.continuations(rest), np.int64)
        if endings := tuple(agreeing[byte_lengths[agreeing] >= len(rest)].tolist()):
            found.append(
                Cover(tokenizer.encode(text[: -characters[rest]]) if before is None else before, endings)
            )
    # A token that is no plain text, such as an unknown one, covers nothing but itself.
    if ids and not any(cover.ids == ids[:-1] and ids[-1] in cover.endings for cover in found):
        found.append(Cover(ids[:-1], (ids[-1],)))
    return found
