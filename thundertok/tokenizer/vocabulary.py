"""What a tokenizer knows: its tokens with their scores, how it cuts text, and its special tokens."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thundertok.kernel.strings import Strings
from thundertok.tokenizer.pretokenizer import Pretokenizer

# `tokenizers` insists on an unknown token. It is never emitted, as its spelling is one that the cuts split.
UNKNOWN_NAMES, UNKNOWN_ID = {"paper": "<|unk|>", "lines": "<|unk0|>"}, 256
FIRST_LEARNED_ID = 257
BYTE_NAMES = [f"<0x{byte:02X}>" for byte in range(256)]
ROLES = ("bos", "eos", "pad")


def in_gguf(id_: int) -> int:
    """llama.cpp takes id 0 for "no such byte", so the byte NUL and the unknown token change places."""
    return {0: UNKNOWN_ID, UNKNOWN_ID: 0}.get(id_, id_)


def built_in_tokens(pretokenizer: Pretokenizer) -> list[bytes]:
    return [bytes([byte]) for byte in range(256)] + [UNKNOWN_NAMES[pretokenizer.cuts].encode()]


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """Ids 0 to 255 are the bytes, 256 is the unknown token, and the learned tokens follow.

    With `byte_level`, learned tokens may hold parts of characters and the bytes compete with them.
    Without it, the bytes only spell out characters that have no token.
    """

    tokens: list[bytes]
    scores: np.ndarray  # Log-probabilities in 1/256 nats.
    byte_level: bool = False
    pretokenizer: Pretokenizer = Pretokenizer()  # noqa: RUF009 (frozen)
    special_ids: tuple[int, ...] = ()  # Where a vocabulary that was extended had its special tokens.

    @classmethod
    def of(
        cls,
        tokens: Sequence[bytes],
        scores: np.ndarray,
        byte_level: bool = False,
        pretokenizer: Pretokenizer = Pretokenizer(),  # noqa: B008 (frozen)
    ) -> "Vocabulary":
        """Number `tokens` in the order given. With `byte_level`, single bytes take the bytes' ids."""
        built_in = np.full(FIRST_LEARNED_ID, scores.min() if len(scores) else 0, np.int32)
        is_byte = np.fromiter((byte_level and len(token) == 1 for token in tokens), bool, len(tokens))
        built_in[[tokens[index][0] for index in np.flatnonzero(is_byte).tolist()]] = scores[is_byte]
        learned = [tokens[index] for index in np.flatnonzero(~is_byte).tolist()]
        all_scores = np.concatenate([built_in, scores[~is_byte]]).astype(np.int32)
        return cls(built_in_tokens(pretokenizer) + learned, all_scores, byte_level, pretokenizer)

    def matched_ids(self) -> np.ndarray:
        """The ids whose tokens are looked for in text."""
        ids = np.arange(len(self.tokens))
        return np.delete(ids, [*range(256 * self.byte_level, FIRST_LEARNED_ID), *self.special_ids])

    def digest(self) -> str:
        """Identifies the tokens and scores, however the file that holds them is laid out."""
        data, offsets = Strings.from_list(self.tokens)
        parts = (data, offsets.astype("<i8"), self.scores.astype("<i4"))
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


@dataclass(frozen=True)
class Specials:
    """The tokens that are not learned, in the order of their ids, and the chat template that spells them."""

    tokens: tuple[str, ...] = ()
    bos: str | None = None
    eos: str | None = None
    pad: str | None = None
    chat_template: str | None = None
    added: frozenset[str] = frozenset()  # Those that any text may spell, and that decoding never skips.
    adds_bos: bool = False  # Whether tokenizer.json puts `bos` before a text.
