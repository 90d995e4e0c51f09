"""Our encoder, set up to give what one `tokenizers.Tokenizer` gives."""

import json
import os
import threading
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import tokenizers

from thundertok.integrations.layout import Declined, Template
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.added import Parts, Splitter
from thundertok.tokenizer.batch import encode_one, encode_parts, to_utf8
from thundertok.tokenizer.encoder import Encoder
from thundertok.tokenizer.files import parse_documents

_NFC = tokenizers.normalizers.NFC()


def _their_nfc(text: str) -> str:
    """`tokenizers` has older tables than Python. What Python leaves as it is, those leave too."""
    return text if unicodedata.is_normalized("NFC", text) else _NFC.normalize_str(text)


def _threads() -> int | None:
    """The switch that `tokenizers` obeys."""
    setting = os.environ.get("TOKENIZERS_PARALLELISM", "true").lower()
    return 1 if setting in ("", "off", "false", "f", "no", "n", "0") else None


class FastBackend:
    """It never changes, so copies of a tokenizer share it, and an old result can still consult it."""

    def __init__(self, serialized: str, place: str) -> None:
        document = json.loads(serialized)
        contents = parse_documents(document, {}, place)
        vocabulary, added = contents.vocabulary, contents.added_tokens
        self._serialized, self._lock = serialized, threading.Lock()
        self.template = Template(document["post_processor"])

        self._normalize = _their_nfc if vocabulary.pretokenizer.normalization == "nfc" else str
        self._pretokenizer = replace(vocabulary.pretokenizer, normalization="none")
        self._encoder = Encoder(replace(vocabulary, pretokenizer=self._pretokenizer))
        self._splitters = {
            False: Splitter(added, {token.content for token in added}, self._normalize),
            True: Splitter(added, (), self._normalize),
        }
        self._guarded = [vocabulary.tokens[id_].decode() for id_ in vocabulary.special_ids]
        self._has_fallback = not vocabulary.byte_level

        last = [token.content.encode() for token in added if token.id >= len(vocabulary.tokens)]
        spellings = vocabulary.tokens + last
        self._sizes = np.fromiter(map(len, spellings), np.int64, len(spellings))
        self._ids_spell_the_text = not any(
            token.lstrip
            or token.rstrip
            or token.id < 256
            or spellings[token.id] != self._normalize(token.content).encode()
            for token in added
        )
        self.encode(["Loads the kernels before the first request."], False)

    def encode(self, texts: Sequence[str], specials_are_text: bool) -> list[np.ndarray]:
        """The int64 ids of each text."""
        split = [self._split(text, number, specials_are_text) for number, text in enumerate(texts)]
        if len(split) == 1:
            return [encode_one(self._encoder, split[0]).astype(np.int64)]
        ids, bounds = encode_parts(self._encoder, split, _threads())
        flat, ends = ids.astype(np.int64), bounds.tolist()
        return [flat[start:end] for start, end in pairwise(ends)]

    def _split(self, text: str, number: int, specials_are_text: bool) -> Parts:
        to_utf8(text, f"text {number}")
        parts = self._splitters[specials_are_text].split(text)
        if any(token in stretch for token in self._guarded for stretch in parts.texts[::2]):
            raise Declined  # The file has a cut for `tokenizers` there, which our encoder does not need.
        return parts

    def offsets(self, text: str, ids: np.ndarray, specials_are_text: bool) -> np.ndarray:
        """A start and an end for each id. As in `tokenizers`, the parts of a character all get its range."""
        if not self._ids_spell_the_text or self._normalize(text) != text:
            found = self.their_encoding([text], specials_are_text, False).offsets
            return np.array(found, np.int64).reshape(-1, 2)
        sizes = self._sizes[ids]
        ends = np.cumsum(sizes)
        starts = ends - sizes
        is_byte = ids < 256
        if self._has_fallback and is_byte.any():  # Within a chunk, a run of bytes shares one range.
            parts = self._splitters[specials_are_text].split(text).texts
            cuts = self._pretokenizer.chunks_of(Strings.from_list(list(map(str.encode, parts))))[0].offsets
            goes_on = is_byte[1:] & is_byte[:-1] & ~np.isin(starts[1:], cuts, kind="table")
            opens, closes = np.append(True, ~goes_on), np.append(~goes_on, True)
            runs = np.cumsum(opens) - 1
            starts, ends = starts[opens][runs], ends[closes][runs]
        if not text.isascii():
            started = np.cumsum(np.frombuffer(text.encode(), np.uint8) & 0xC0 != 0x80)
            starts, ends = started[starts] - 1, started[ends - 1]
        return np.column_stack([starts, ends])

    def their_encoding(
        self,
        texts: Sequence[str],
        specials_are_text: bool,
        add_special_tokens: bool,
        truncation: dict[str, Any] | None = None,
    ) -> tokenizers.Encoding:
        """What `tokenizers` makes of a text or a pair, without padding."""
        with self._lock:
            twin = self._twin
            twin.encode_special_tokens = specials_are_text
            if truncation:
                twin.enable_truncation(**truncation)
            else:
                twin.no_truncation()
            return twin.encode(
                texts[0], texts[1] if len(texts) > 1 else None, add_special_tokens=add_special_tokens
            )

    @cached_property
    def _twin(self) -> tokenizers.Tokenizer:
        twin = tokenizers.Tokenizer.from_str(self._serialized)
        twin.no_padding()
        return twin
