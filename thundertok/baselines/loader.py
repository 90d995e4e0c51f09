"""One loader for every tokenizer: ours, the baselines, any tokenizer.json and those on the Hub."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from thundertok.baselines.foreign import ForeignTokenizer
from thundertok.errors import ThunderTokError, require
from thundertok.storage import Folder, upgrades
from thundertok.storage.records import read_json
from thundertok.tokenizer.boundary import PromptSplit
from thundertok.tokenizer.files import (
    CHAT_TEMPLATE,
    CONFIG,
    RECORD,
    TOKENIZER,
    ForeignTokenizerError,
    read_folder,
    split_location,
)
from thundertok.tokenizer.tokenizer import Tokenizer

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_USUAL_EOS = ("<|endoftext|>", "</s>", "<|end_of_text|>", "<eos>")  # For files that name none.


class AnyTokenizer:
    """What every tokenizer can do. Encoding adds no token, and text that spells a special token is text."""

    def __init__(self, inner: Tokenizer | ForeignTokenizer, eos: str | None, record: dict[str, Any]) -> None:
        self._inner = inner
        self.vocab_size: int = inner.vocab_size
        self.special_tokens: Mapping[str, int] = dict(inner.special_tokens)
        self.eos_id: int | None = self.special_tokens.get(eos or "")
        self.can_stream = isinstance(inner, Tokenizer)
        self.record: Mapping[str, Any] = record  # Its training.json, or nothing.

    def encode(self, text: str) -> list[int]:
        return self._inner.encode(text)

    def encode_flat(self, texts: Iterable[str] | pa.Array, threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Text i has the uint32 ids `ids[offsets[i] : offsets[i + 1]]`."""
        return self._inner.encode_flat(texts, threads=threads)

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

    def continuations(self, pending: bytes) -> list[int]:
        return self._inner.continuations(pending)


def load_tokenizer(name: str | os.PathLike[str]) -> AnyTokenizer:
    """Load a folder or a tokenizer.json, local or at a URL, or a Hub name such as "openai-community/gpt2"."""
    location, folder, file = _locate(name)

    def beside(other: str) -> dict[str, Any]:
        return read_json(folder, other) if file == TOKENIZER and folder.exists(other) else {}

    inner: Tokenizer | ForeignTokenizer
    try:
        inner = Tokenizer(read_folder(location))  # A copy with additions is foreign here.
    except ForeignTokenizerError:
        inner = ForeignTokenizer(read_json(folder, file), str(folder / file))
    eos = beside(CONFIG).get("eos_token")
    if isinstance(eos, dict):
        eos = eos.get("content")
    if not isinstance(eos, str):
        eos = next((token for token in _USUAL_EOS if token in inner.special_tokens), None)
    return AnyTokenizer(inner, eos, upgrades.training(beside(RECORD)))


def tokenizer_files(name: str | os.PathLike[str]) -> dict[str, bytes]:
    """The files that make up a tokenizer, under the names that they have in a folder."""
    _, folder, file = _locate(name)
    beside = (RECORD, CHAT_TEMPLATE, CONFIG) if file == TOKENIZER else ()
    files = {other: folder.read(other) for other in beside if folder.exists(other)}
    return files | {TOKENIZER: folder.read(file)}


def _locate(name: str | os.PathLike[str]) -> tuple[str, Folder, str]:
    location = os.fspath(name)
    if isinstance(name, str) and is_hub_name(name):
        location = _download(name)
    folder, file = split_location(location)
    if not folder.exists(file):
        raise ThunderTokError(
            f"{folder / file}: no such file. Pass a tokenizer's folder, a tokenizer.json, "
            "or a Hub name such as openai-community/gpt2."
        )
    return location, folder, file


def is_hub_name(name: str) -> bool:
    """OWNER/NAME, unless it could be a path here: a mistyped path should not be sent to a server."""
    return bool(_HUB_NAME.fullmatch(name)) and not name.endswith(".json") and not Path(name).parent.exists()


def _download(name: str) -> str:
    hub = require("huggingface_hub", "compare", f"Fetching {name}")
    try:
        path = hub.hf_hub_download(name, TOKENIZER)
    except Exception as error:  # From the Hub's client, its HTTP library or the file system.
        raise ThunderTokError(
            f"{name}: not a folder here, and its {TOKENIZER} could not be fetched from the Hub "
            f"({type(error).__name__}). Check the name and the network; if it is gated, run `hf auth login`."
        ) from error
    for optional in (CONFIG, CHAT_TEMPLATE):
        with suppress(hub.errors.EntryNotFoundError):
            hub.hf_hub_download(name, optional)
    return str(Path(path).parent)
