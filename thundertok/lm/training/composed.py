"""Composed embeddings: a token's vector is its own plus shared ones for its parts.

So " of the" learns from " of" and " the", and a rare word from the words that begin or end like it.
The sums replace the tables when the model is saved, which leaves the architecture as it was.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from thundertok.baselines.loader import AnyTokenizer
from thundertok.errors import ThunderTokError
from thundertok.lm.models import Start

_NO_PART = 0
_CHARACTERS = 3
# A run of letters or digits, or one sign, with the space that leads it; or else white space.
_WORD = re.compile(r" ?[^\s!-/:-@\[-`{-~\u2010-\u205e\u3001-\u3011\uff01-\uff0f]+| ?\S|\s+")


def first_word(token: str) -> str:
    return _WORD.findall(token)[0]


def last_word(token: str) -> str:
    return _WORD.findall(token)[-1]


def end_of_phrase(token: str) -> str:
    return "" if first_word(token) == token else last_word(token)


def first_characters(token: str) -> str:
    return token[:_CHARACTERS]


def last_characters(token: str) -> str:
    return token[-_CHARACTERS:]


# What comes next depends most on how a token ends, and whether a token comes next on how it starts.
_OF_INPUTS = (last_word, last_characters, first_word)
_OF_OUTPUTS = (first_word, first_characters)


def part_ids(tokenizer: AnyTokenizer, kinds: Sequence[Callable[[str], str]]) -> np.ndarray:
    """For each token and kind, the number of its part. It is 0 where no other token shares the part."""
    specials = set(tokenizer.special_tokens.values())
    texts = [
        "" if id_ in specials else tokenizer.id_to_bytes(id_).decode(errors="surrogateescape")
        for id_ in range(tokenizer.vocab_size)
    ]
    ids, count = np.full((len(texts), len(kinds)), _NO_PART, np.int64), 1
    for column, kind in enumerate(kinds):
        parts = [text and kind(text) for text in texts]
        shared = [part for part, tokens in Counter(parts).items() if part and tokens > 1]
        numbers = {part: number for number, part in enumerate(shared, count)}
        ids[:, column] = [numbers.get(part, _NO_PART) for part in parts]
        count += len(shared)
    return ids


def _sum_of_parts(ids: Tensor, parts: Tensor) -> Tensor:
    return nn.functional.embedding_bag(ids, parts, mode="sum", padding_idx=_NO_PART)


class ComposedTable(nn.Module):
    """Stands in for the embeddings or the head. The parts start at zero, so it starts as the plain table."""

    part_ids: Tensor

    def __init__(self, plain: Any, ids: np.ndarray) -> None:
        super().__init__()
        self.weight, self.bias = plain.weight, getattr(plain, "bias", None)
        self.parts = nn.Parameter(self.weight.new_zeros(int(ids.max()) + 1, self.weight.shape[1]))
        self.register_buffer("part_ids", torch.tensor(ids, device=self.weight.device), persistent=False)


def folded(table: Any) -> Tensor:
    """The whole vector of every token."""
    return table.weight + _sum_of_parts(table.part_ids, table.parts)


class ComposedEmbedding(ComposedTable):
    def forward(self, ids: Tensor) -> Tensor:
        own = nn.functional.embedding(ids, self.weight)
        return own + _sum_of_parts(self.part_ids[ids.flatten()], self.parts).view_as(own)


class ComposedHead(ComposedTable):
    def forward(self, hidden: Tensor) -> Tensor:
        return nn.functional.linear(hidden, folded(self), self.bias)


@dataclass(frozen=True)
class Composed:
    """The model of `plain`, with composed tables."""

    plain: Start
    input_ids: np.ndarray
    output_ids: np.ndarray

    @classmethod
    def of(cls, plain: Start, tokenizer: AnyTokenizer, word_credit: bool) -> "Composed":
        model = plain.outline()
        if type(model.get_input_embeddings()) is not nn.Embedding:
            raise ThunderTokError(
                f"a {model.config.model_type} model changes its embeddings as it looks them up, so they "
                "cannot be composed. Pass --set composed_embeddings=false."
            )
        outputs = _OF_OUTPUTS + (end_of_phrase,) * word_credit
        if _is_tied(model):  # One table serves both ends, and so must its parts.
            ids = part_ids(tokenizer, list(dict.fromkeys(_OF_INPUTS + outputs)))
            return cls(plain, ids, ids)
        return cls(plain, part_ids(tokenizer, _OF_INPUTS), part_ids(tokenizer, outputs))

    def build(self) -> Any:
        return self._compose(self.plain.build())

    def outline(self) -> Any:
        return self._compose(self.plain.outline())

    def _compose(self, model: Any) -> Any:
        table = ComposedEmbedding(model.get_input_embeddings(), self.input_ids)
        head = ComposedHead(model.get_output_embeddings(), self.output_ids)
        if _is_tied(model):
            head.parts = table.parts
        model.set_input_embeddings(table)
        model.set_output_embeddings(head)
        return model


def fold(model: Any) -> Any:
    """Make composed tables plain, with the same logits. Any other model stays as it is."""
    table, head = model.get_input_embeddings(), model.get_output_embeddings()
    if not isinstance(table, ComposedTable):
        return model
    plain_table = nn.Embedding.from_pretrained(folded(table).detach(), freeze=False)
    plain_head = nn.Linear(plain_table.embedding_dim, plain_table.num_embeddings, bias=False, device="meta")
    plain_head.weight = plain_table.weight if _is_tied(model) else nn.Parameter(folded(head).detach())
    plain_head.bias = head.bias
    model.set_input_embeddings(plain_table)
    model.set_output_embeddings(plain_head)
    return model


def _is_tied(model: Any) -> bool:
    return model.get_output_embeddings().weight is model.get_input_embeddings().weight
