"""The search that serves any text and vocabulary: symbols, then matches, then the best path, by blocks."""

from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, inline, kernel, put
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.automaton import (
    FALLBACK,
    SEPARATOR,
    Automaton,
    find_matches,
    new_streams,
    read_symbols,
)
from thundertok.tokenizer.scanner import character_at
from thundertok.tokenizer.viterbi import Model, Path, best_path, block_capacity, new_path, next_block


class Tables(NamedTuple):
    """Nothing writes to them, so any number of threads can share them."""

    automaton: Automaton
    model: Model
    outputs: np.ndarray  # For each token of the model: id << 8 | size in bytes.


class Scratch(NamedTuple):
    symbols: np.ndarray
    matches: np.ndarray
    streams: np.ndarray
    path: Path


@kernel
def new_scratch(units: int) -> Scratch:
    return Scratch(np.empty(units, np.int32), np.empty(units, np.int32), new_streams(), new_path(units))


@inline
def encode_block(
    chunks: Strings,
    first: int,
    last: int,
    tables: Tables,
    scratch: Scratch,
    ids: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Write the ids of chunks `first` to `last - 1`. Those of chunk c start at `ends[c]`, given the first."""
    symbols, matches, streams, path = scratch
    chunk, position, id_count = first, at(chunks.offsets, first), at(ends, first)
    count = read_symbols(chunks, first, last, tables.automaton.symbol_of, symbols)
    find_matches(tables.automaton, symbols, count, matches, streams)
    for index in range(best_path(tables.model, matches, count, path), count):
        token = at(path.tokens, index)
        if token == SEPARATOR:
            chunk += 1
            put(ends, chunk, id_count)
        elif token == FALLBACK:
            for _ in range(character_at(chunks.data, position)[1]):
                put(ids, id_count, at(chunks.data, position))  # A byte's id is its value.
                id_count += 1
                position += 1
        else:
            output = at(tables.outputs, token)
            put(ids, id_count, output >> 8)
            id_count += 1
            position += output & 0xFF


@kernel
def encode_by_characters(chunks: Strings, tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    """All ids, and the offset of each chunk's ids among them."""
    offsets = chunks.offsets
    scratch, ids = new_scratch(block_capacity(offsets)), np.empty(offsets[-1] - offsets[0], np.uint32)
    first_id = np.empty(len(offsets), np.int64)
    first_id[0] = first = 0
    while first < len(offsets) - 1:
        last = next_block(offsets, first)
        encode_block(chunks, first, last, tables, scratch, ids, first_id)
        first = last
    return ids[: first_id[-1]], first_id
