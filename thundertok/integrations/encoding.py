"""What stands in a result of Transformers for a row's `tokenizers.Encoding`."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tokenizers

from thundertok.integrations.backend import FastBackend
from thundertok.integrations.layout import Row, length_of


class Call(NamedTuple):
    """What the rows of one call share. The last two are spelled as `tokenizers` spells them."""

    fast_backend: FastBackend
    specials_are_text: bool
    add_special_tokens: bool
    truncation: dict[str, Any] | None
    padding: dict[str, Any] | None


class LazyEncoding:
    """Knows the offsets. Asked for more, such as `word_ids`, it has `tokenizers` encode the row once."""

    def __init__(self, call: Call, texts: Sequence[str], ids: Sequence[np.ndarray], row: Row) -> None:
        self._call, self._texts, self._ids, self._row = call, texts, ids, row
        self._real: tokenizers.Encoding | None = None

    @property
    def offsets(self) -> list[tuple[int, int]]:
        if self._real is not None:
            return self._real.offsets
        call, offsets = self._call, []
        for segment in self._row:
            if segment.text is None:
                offsets += [(0, 0)] * len(segment.ids)
            else:
                ranges = call.fast_backend.offsets(
                    self._texts[segment.text], self._ids[segment.text], call.specials_are_text
                )
                offsets += zip(
                    *ranges[segment.first : segment.first + len(segment.ids)].T.tolist(), strict=True
                )
        return offsets

    def __len__(self) -> int:
        return length_of(self._row) if self._real is None else len(self._real)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._encoding(), name)

    def __reduce__(self) -> tuple[Any, ...]:
        return copy.copy, (self._encoding(),)  # The fast backend is too large to travel with each batch.

    def _encoding(self) -> tokenizers.Encoding:
        if self._real is None:
            fast_backend, specials_are_text, add_special_tokens, truncation, padding = self._call
            real = fast_backend.their_encoding(self._texts, specials_are_text, add_special_tokens, truncation)
            if padding:
                real.pad(**padding)
            self._real = real
        return self._real
