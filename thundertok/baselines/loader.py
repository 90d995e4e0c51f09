"""One loader for every tokenizer: ours, the baselines, any tokenizer.json and those on the Hub."""

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from itertools import takewhile
from typing import Any

import numpy as np
import pyarrow as pa

from thundertok.baselines.foreign import BULK_CHARACTERS, ForeignTokenizer
from thundertok.baselines.locating import converted, locate
from thundertok.storage import upgrades
from thundertok.storage.records import read_json
from thundertok.tokenizer.boundary import Choices, PromptSplit, usual_continuations
from thundertok.tokenizer.files import (
    CONFIG,
    RECORD,
    TOKENIZER,
    ForeignTokenizerError,
    parse_documents,
    read_folder,
)
from thundertok.tokenizer.tokenizer import Tokenizer

_USUAL_EOS = ("<|endoftext|>", "</s>", "<|end_of_text|>", "<eos>")  # For files that name none.
_KEPT_CONTINUATIONS = 256


class AnyTokenizer:
    """What every tokenizer can do. Encoding adds no token, and text that spells a special token is text.

    `bos_id` is the token that its tokenizer.json puts before a text. One that it only names does not count.
    """

    def __init__(self, inner: Tokenizer | ForeignTokenizer, eos: Any, record: dict[str, Any]) -> None:
        """`eos` is as tokenizer_config.json gives it."""
        self._inner = inner
        self.vocab_size: int = inner.vocab_size
        self.special_tokens: Mapping[str, int] = dict(inner.special_tokens)
        eos = eos.get("content") if isinstance(eos, dict) else eos
        if not isinstance(eos, str):
            eos = next((token for token in _USUAL_EOS if token in inner.special_tokens), "")
        self.eos_id: int | None = self.special_tokens.get(eos)
        self.bos_id: int | None = inner.bos_id if inner.adds_bos else None
        self.can_stream = isinstance(inner, Tokenizer)
        self.record: Mapping[str, Any] = record  # Its training.json, or nothing.

    def encode(self, text: str) -> list[int]:
        return self._inner.encode(text)

    def encode_parts(self, parts: Sequence[str]) -> list[int]:
        """The ids that Transformers gives for a text that has special tokens at the odd indices alone."""
        if isinstance(self._inner, ForeignTokenizer):
            return self._inner.encode_parts(parts)
        found = ([self.special_tokens[p]] if at % 2 else self.encode(p) for at, p in enumerate(parts))
        return [id_ for ids in found for id_ in ids]

    def at_specials(self, text: str) -> list[str]:
        """The parts of a text, with the special tokens that it spells at the odd indices."""
        return self.special_pattern.split(text)

    @cached_property
    def special_pattern(self) -> re.Pattern[str]:
        spellings = sorted(self.special_tokens, key=len, reverse=True)
        return re.compile(f"({'|'.join(map(re.escape, spellings)) or '(?!)'})")

    def encode_flat(self, texts: Iterable[str] | pa.Array, threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Text i has the uint32 ids `ids[offsets[i] : offsets[i + 1]]`."""
        return self._inner.encode_flat(texts, threads=threads)

    def warm_up(self) -> None:
        """Compile and build what encoding much text needs."""
        self.encode_flat(pa.array(["a " * BULK_CHARACTERS], pa.large_string()))

    def decode(self, ids: Sequence[int] | np.ndarray) -> str:
        return self._inner.decode(ids)

    def id_to_bytes(self, id_: int, /) -> bytes:
        return self._inner.id_to_bytes(id_)

    def encode_stream(self, blocks: Iterable[bytes]) -> Iterator[np.ndarray]:
        """The ids of one UTF-8 text that arrives in blocks. Only ours can answer before it has them all."""
        if isinstance(self._inner, Tokenizer):
            yield from self._inner._encode_stream(blocks)
        else:
            yield self.encode_flat([b"".join(blocks).decode()])[0]

    def decode_blocks(self, blocks: Iterable[Sequence[int]]) -> Iterator[bytes]:
        """The bytes of ids that arrive in blocks. A foreign decoder needs them all to place its spaces."""
        if isinstance(self._inner, Tokenizer):
            yield from map(self._inner.decode_bytes, blocks)
        else:
            yield self.decode([id_ for block in blocks for id_ in block]).encode()

    def split_prompt(self, prompt: str) -> PromptSplit:
        return self._inner.split_prompt(prompt)

    def split_ids(self, ids: Sequence[int]) -> PromptSplit:
        """The same for a prompt that another program has encoded. A BOS token that it has twice is one."""
        ids = list(ids[1:] if list(ids[:2]) == [self.bos_id] * 2 else ids)
        if isinstance(self._inner, ForeignTokenizer):
            return self._inner.split_ids(ids)
        specials = set(self.special_tokens.values())
        start = len(ids) - len(list(takewhile(lambda id_: id_ not in specials, reversed(ids))))
        while start < len(ids) and 0x80 <= ids[start] < 0xC0:  # Truncation has cut a character.
            start += 1
        settled, pending = self.split_prompt(self.decode(ids[start:]))
        return PromptSplit(ids[:start] + settled, pending)

    def continuations(self, pending: bytes) -> list[int]:
        return self._inner.continuations(pending)

    @cached_property
    def usual_continuations(self) -> Callable[[bytes], Choices]:
        """That of the boundary, with a memory: most prompts end in one of a few short words."""
        return lru_cache(_KEPT_CONTINUATIONS)(partial(usual_continuations, self))

    @cached_property
    def spellings(self) -> list[bytes]:
        return list(map(self.id_to_bytes, range(self.vocab_size)))


def load_tokenizer(name: str | os.PathLike[str]) -> AnyTokenizer:
    """Load a folder or a file, local or at a URL, or a Hub name such as "openai-community/gpt2"."""
    folder, file = locate(name)
    if files := converted(folder, file):
        return parse_tokenizer(files[TOKENIZER], json.loads(files[CONFIG]), str(folder / file))

    def beside(other: str) -> dict[str, Any]:
        return read_json(folder, other) if file == TOKENIZER and folder.exists(other) else {}

    inner: Tokenizer | ForeignTokenizer
    try:
        inner = Tokenizer(read_folder((folder / file).url))  # A copy with additions is foreign here.
    except ForeignTokenizerError:
        inner = ForeignTokenizer(read_json(folder, file), str(folder / file))
    return AnyTokenizer(inner, beside(CONFIG).get("eos_token"), upgrades.training(beside(RECORD)))


def parse_tokenizer(serialized: str | bytes, config: dict[str, Any], place: str) -> AnyTokenizer:
    """From a tokenizer.json that is in memory, and its tokenizer_config.json."""
    document = json.loads(serialized)
    with suppress(ForeignTokenizerError):
        if not ((contents := parse_documents(document, {}, place)).additions or contents.post_processor):
            return AnyTokenizer(Tokenizer(contents), config.get("eos_token"), {})
    return AnyTokenizer(ForeignTokenizer(document, place), config.get("eos_token"), {})
