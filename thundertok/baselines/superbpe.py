"""SuperBPE (Liu et al., 2025): BPE within words for a part of the vocabulary, then merges across words."""

import json
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.baselines.bpe import learn_bpe
from thundertok.baselines.merging import GAP, learn_merges
from thundertok.baselines.recipe import BaselineRecipe
from thundertok.baselines.words import BYTE_LEVEL, Spec, Texts, make_spec
from thundertok.errors import require
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.pretokenizer import Pretokenizer
from thundertok.tokenizer.spelling import from_byte_level, to_byte_level

MAX_WORDS = 4


def learn_superbpe(texts: Texts, size: int, recipe: BaselineRecipe) -> Spec:
    subwords = learn_bpe(texts, size * recipe.switch_percent // 100, recipe)
    pretokenizer = Pretokenizer(recipe.cuts, recipe.digits)
    model = subwords["model"]
    spellings = [from_byte_level(token) for token in sorted(model["vocab"], key=model["vocab"].get)]
    tokens = _encode_chunks(texts, pretokenizer, subwords, spellings)
    merges = learn_merges(
        tokens, spellings, size, lambda left, right, _: _is_allowed(spellings[left] + spellings[right])
    )

    names = [to_byte_level(spelling) for spelling in spellings]
    model["vocab"] = {name: id for id, name in enumerate(names)}
    model["merges"] += [[names[left], names[right]] for left, right in merges]
    return make_spec(model, [*pretokenizer.steps, BYTE_LEVEL], BYTE_LEVEL)


def _is_allowed(token: bytes) -> bool:
    """The authors keep ": " out of tokens, because so many prompts end with a colon."""
    return len(token.split()) <= MAX_WORDS and b": " not in token


def _encode_chunks(
    texts: Texts, pretokenizer: Pretokenizer, subwords: Spec, spellings: list[bytes]
) -> np.ndarray:
    """The corpus as the finished tokenizer holds it after the first stage's merges.

    Those merges then run over whole chunks, not words, and so they do here. That is slow, but no merge joins
    two bytes that are neighbours in no token. Cutting there leaves short parts, each encoded once.
    """
    tokenizers = require("tokenizers", "compare", "Training a baseline")
    model = tokenizers.Tokenizer.from_str(json.dumps(subwords)).model
    joins = np.zeros((256, 256), dtype=bool)
    for spelling in spellings:
        joins[list(spelling[:-1]), list(spelling[1:])] = True

    @cache
    def encode(part: bytes) -> list[int]:
        return [token.id for token in model.tokenize(to_byte_level(part))]

    tokens = [np.array([GAP], np.int32)]
    for batch in texts():
        chunks, _ = pretokenizer.chunks_of(Strings.from_arrow(batch))
        parts, first_parts = _cut(chunks, joins)
        distinct = pc.dictionary_encode(parts.to_arrow())
        encoded = pa.array(map(encode, distinct.dictionary.to_pylist()), pa.large_list(pa.int32()))
        encoded = encoded.take(distinct.indices)
        chunk_ends = encoded.offsets.to_numpy()[first_parts[1:]]
        tokens.append(np.insert(encoded.values.to_numpy(), chunk_ends, GAP))
    return np.concatenate(tokens)


def _cut(chunks: Strings, joins: np.ndarray) -> tuple[Strings, np.ndarray]:
    """Cut between bytes that never join. Also gives the index of each chunk's first part, and the end."""
    start, end = chunks.offsets[0], chunks.offsets[-1]
    text = chunks.data[start:end]
    is_cut = np.zeros(len(text) + 1, dtype=bool)
    is_cut[1:-1] = ~joins[text[:-1], text[1:]]
    is_cut[chunks.offsets - start] = True
    cuts = np.flatnonzero(is_cut) + start
    return Strings.of(chunks.data, cuts), np.searchsorted(cuts, chunks.offsets)
