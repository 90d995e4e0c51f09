"""The prompt boundary: a prompt may end inside what would be one token, which a model has never seen.

So a prompt is split into ids and `pending` bytes, with `settled_ids` for our tokenizers and `backed_up` for
others. Generation then chooses among `usual_continuations`, and `consume`s each, until no byte is pending.
Scoring sums over `covers`. `tokenizer` is what `load_tokenizer` gives.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from os.path import commonprefix
from typing import Any, NamedTuple

import numpy as np

from thundertok.tokenizer.encoder import Encoder
from thundertok.tokenizer.viterbi import MAX_LENGTH

# What follows a text can move cuts near its end. One of these stands for every way it can.
_SEQUELS = (b"", b"a", b"0", b"00", b"!", b"!!", b"/", b" ", b"\n", b"\r")
# No text that follows can move a cut that lies this many bytes before the end, but for one in a number.
SETTLED = 16
# Context makes the rest of a prompt likelier than Zipf's law says. From 0.5 to 1, a model does about as well.
_TRUST = 0.7
_LEAST_SHARE = 0.003


class PromptSplit(NamedTuple):
    """A prompt as the ids to feed a model, and the bytes that its output must start with."""

    ids: list[int]
    pending: bytes


class Choices(NamedTuple):
    """The tokens that may come next, and what to add to the logit of each.

    A program that can only forbid tokens allows the `likely` ones.
    """

    ids: list[int]
    biases: np.ndarray
    likely: list[int]


class Cover(NamedTuple):
    """`ids` spell the text up to some place, and each of `endings` starts with all the rest."""

    ids: list[int]
    endings: tuple[int, ...]


class TokenIndex:
    """The tokens in byte order, to find those that share a prefix."""

    def __init__(self, tokens: Sequence[bytes], special_ids: Iterable[int]) -> None:
        ids = sorted(set(range(len(tokens))).difference(special_ids), key=tokens.__getitem__)
        self._ids, self._tokens = np.array(ids), [tokens[id_] for id_ in ids]
        self.longest = max(map(len, self._tokens))

    def _extending(self, prefix: bytes) -> slice:
        """The tokens that start with `prefix` and are longer."""
        return slice(
            bisect_left(self._tokens, prefix + b"\0"), bisect_left(self._tokens, prefix + b"\xff\xff")
        )

    def can_extend(self, prefix: bytes) -> bool:
        found = self._extending(prefix)
        return found.start < found.stop

    def compatible(self, pending: bytes) -> list[int]:
        """The ids of the tokens that are a prefix of `pending` or have it as a prefix."""
        found = [self._ids[self._extending(pending)]]
        for length in range(1, min(len(pending), self.longest) + 1):
            prefix = pending[:length]
            found.append(
                self._ids[bisect_left(self._tokens, prefix) : bisect_left(self._tokens, prefix + b"\0")]
            )
        return np.sort(np.concatenate(found)).tolist()

    def is_crossed(self, data: bytes, position: int) -> bool:
        """Whether a token found in `data` spans `position`."""
        for start in range(max(position - MAX_LENGTH, 0), position):
            end = position
            while end < len(data) and self.can_extend(data[start:end]):
                end += 1
                if self._tokens[bisect_left(self._tokens, data[start:end])] == data[start:end]:
                    return True
        return False


def up_to(offsets: np.ndarray, end: int) -> np.ndarray:
    return np.append(offsets[offsets < end], end)


def settled_ids(encoder: Encoder, index: TokenIndex, data: bytes) -> list[int]:
    """The ids with which the encoding of normalised `data` starts whatever text is appended to it.

    The search runs from left to right, so the best path to a position does not depend on what comes
    later. The final path leaves `data` at its end, or from a position where a longer token may start.
    What the best paths to all those positions share is settled.
    """
    pretokenizer = encoder.pretokenizer
    offsets = pretokenizer.chunk_offsets(data)
    restart = pretokenizer.last_restart(data, offsets, len(data) - SETTLED)
    head, tail = encoder.encode_chunks(data, offsets[: restart + 1]), data[offsets[restart] :]

    exits = [
        start for start in range(max(len(tail) - MAX_LENGTH, 0), len(tail)) if index.can_extend(tail[start:])
    ]
    ways: set[tuple[int, ...]] = set()
    for sequel in _SEQUELS:
        cuts = pretokenizer.chunk_offsets(tail + sequel)
        open_from = cuts[cuts <= len(tail)][-1]
        ends = [len(tail), *(start for start in exits if start >= open_from)]
        ways.update(tuple(up_to(cuts, end).tolist()) for end in ends)
    paths = [encoder.encode_chunks(tail, np.array(way, np.int64)).tolist() for way in ways]
    return head.tolist() + list(commonprefix(paths))  # noqa: RUF071 (they are lists of ids)


def backed_up(tokenizer: Any, index: TokenIndex, ids: list[int]) -> PromptSplit:
    """For a tokenizer whose search we do not know: back to wherever a longer token could start."""
    split = PromptSplit(ids, b"")
    for before, tail in _tails(tokenizer, ids, index.longest):
        if ids[len(before)] in tokenizer.special_tokens.values():
            break
        if index.can_extend(tail):
            split = PromptSplit(before, tail)
    return split


def _tails(tokenizer: Any, ids: list[int], longest: int) -> Iterator[tuple[list[int], bytes]]:
    """From the end backwards, the first ids and the bytes of the others, while a token could hold those."""
    tail = b""
    for count in reversed(range(len(ids))):
        if len(tail := tokenizer.id_to_bytes(ids[count]) + tail) > longest:
            return
        yield ids[:count], tail


def usual_continuations(tokenizer: Any, pending: bytes) -> Choices:
    """The tokens that cover all of `pending`, and those with which the tokenizer itself might start it.

    A short token, such as " in" of " information", may be likely by itself, but it is right only if the rest
    follows. To ask the model would take further passes, so that chance is estimated by Zipf's law, from the
    ids of each way to spell the rest: they are in order of frequency, or nearly so.
    """
    agreeing, spellings = np.array(tokenizer.continuations(pending)), tokenizer.spellings
    is_short = np.array([len(spellings[id_]) < len(pending) for id_ in agreeing.tolist()])
    alone = 1 / (np.arange(1, len(spellings) + 1) * np.log(len(spellings)))
    chances = np.zeros(len(spellings))  # That a text starts with each token, and with `pending`.
    if is_short.any():
        texts = [pending]  # And each way in which one token can reach from inside it to beyond it.
        for start in range(1, len(pending)):
            tokens = map(spellings.__getitem__, tokenizer.continuations(pending[start:]))
            texts += (pending[:start] + token for token in tokens if start + len(token) > len(pending))
        ids, offsets = tokenizer.encode_flat([text.decode(errors="ignore") for text in dict.fromkeys(texts)])
        if len(starts := offsets[:-1][np.diff(offsets) > 0]):
            np.add.at(chances, ids[starts], np.multiply.reduceat(alone[ids], starts))
    # No token is usual where `pending` starts inside a character.
    plain = agreeing[~is_short] if chances[agreeing].any() else agreeing
    chances[plain] = alone[plain]
    ids = agreeing[chances[agreeing] > 0]
    shares = chances[ids] / chances[ids].sum()
    biases = _TRUST * np.minimum(0, np.log(chances[ids] / alone[ids]))
    is_likely = (shares >= min(_LEAST_SHARE, shares.max())) | np.isin(ids, plain)
    return Choices(ids.tolist(), biases.astype(np.float32), ids[is_likely].tolist())


def consume(pending: bytes, token: bytes) -> tuple[bytes, bytes]:
    """What is still pending after a token that agrees with `pending`, and the token's bytes beyond it."""
    return pending[len(token) :], token[len(pending) :]


def covers(tokenizer: Any, byte_lengths: np.ndarray, text: str) -> list[Cover]:
    """One for each place from which a token covers the end of `text`.

    What comes before that place is spelled as the tokenizer spells it. So no two covers share a sequence of
    tokens, and the sum of their probabilities is that of the text, but for spellings that no model is taught.
    """
    longest, ids = int(byte_lengths.max()), tokenizer.encode(text)
    # Where the text's own tokens start, they are what comes before.
    rests: dict[bytes, list[int] | None] = {rest: before for before, rest in _tails(tokenizer, ids, longest)}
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
