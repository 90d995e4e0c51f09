"""What a tokenizer knows: its tokens with their scores, and its special tokens."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thundertok.strings import Strings

# `tokenizers` insists on an unknown token. It is never emitted, and the pre-tokenizer cuts its spelling.
UNKNOWN, UNKNOWN_ID = "<|unk|>", 256
FIRST_LEARNED_ID = 257
BYTE_NAMES = [f"<0x{byte:02X}>" for byte in range(256)]
BUILT_IN = [bytes([byte]) for byte in range(256)] + [UNKNOWN.encode()]
ROLES = ("bos", "eos", "pad")


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """Ids 0 to 255 are the bytes, 256 is the unknown token, and the learned tokens follow.

    With `byte_level`, learned tokens may hold parts of characters and the bytes compete with them.
    Without it, the bytes only spell out characters that have no token.
    """

    tokens: list[bytes]
    scores: np.ndarray  # Log-probabilities in 1/256 nats.
    byte_level: bool = False

    @classmethod
    def of(cls, tokens: Sequence[bytes], scores: np.ndarray, byte_level: bool = False) -> "Vocabulary":
        """Number `tokens` in the order given. With `byte_level`, single bytes take the bytes' ids."""
        built_in = np.full(FIRST_LEARNED_ID, scores.min() if len(scores) else 0, np.int32)
        is_byte = np.fromiter((byte_level and len(token) == 1 for token in tokens), bool, len(tokens))
        built_in[[tokens[index][0] for index in np.flatnonzero(is_byte).tolist()]] = scores[is_byte]
        learned = [tokens[index] for index in np.flatnonzero(~is_byte).tolist()]
        return cls(
            BUILT_IN + learned, np.concatenate([built_in, scores[~is_byte]]).astype(np.int32), byte_level
        )

    def matched_ids(self) -> np.ndarray:
        """The ids whose tokens are looked for in text."""
        learned = np.arange(FIRST_LEARNED_ID, len(self.tokens))
        return np.concatenate([np.arange(256), learned]) if self.byte_level else learned

    def digest(self) -> str:
        """Identifies the tokens and scores, however the file that holds them is laid out."""
        data, offsets = Strings.from_list(self.tokens)
        parts = (data, offsets.astype("<i8"), self.scores.astype("<i4"))
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


@dataclass(frozen=True)
class Specials:
    """Control tokens, numbered after the vocabulary, and the chat template that spells them."""

    tokens: tuple[str, ...] = ()
    bos: str | None = None
    eos: str | None = None
    pad: str | None = None
    chat_template: str | None = None
