"""UTF-8 to ids: chunks, then symbols, then matches, then the best path, a block at a time."""

import struct
from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, kernel, prefetch, put, subroutine
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import (
    FALLBACK,
    FIRST_TOKEN,
    SEPARATOR,
    Automaton,
    find_matches,
    new_streams,
    read_symbols,
)
from thundertok.tokenizer.repeats import are_worth_finding, with_repeats, without_repeats
from thundertok.tokenizer.scanner import character_at, cut_texts
from thundertok.tokenizer.trie import build_automaton, lengths_in_units
from thundertok.tokenizer.viterbi import (
    TOKENS_AHEAD,
    Model,
    best_path,
    block_capacity,
    build_model,
    long_ones_last,
    new_path,
    next_block,
    with_stand_ins,
)
from thundertok.tokenizer.vocabulary import Vocabulary

_TWO_OFFSETS = struct.Struct("2q")


class Tables(NamedTuple):
    """All that the kernels read. Nothing writes to it, so any number of threads can share it."""

    classes: np.ndarray
    automaton: Automaton
    model: Model
    outputs: np.ndarray  # For each token of the model: id << 8 | size in bytes.


def _tokens_of(vocabulary: Vocabulary, ids: np.ndarray) -> Strings:
    return Strings.from_list(list(map(vocabulary.tokens.__getitem__, ids.tolist())))


class Encoder:
    def __init__(self, vocabulary: Vocabulary) -> None:
        ids = vocabulary.matched_ids()
        ids = ids[long_ones_last(lengths_in_units(_tokens_of(vocabulary, ids), vocabulary.byte_level))]
        tokens = _tokens_of(vocabulary, ids)
        automaton, links = build_automaton(tokens, vocabulary.byte_level)
        model = build_model(links, with_stand_ins(vocabulary.scores[ids], int(vocabulary.scores.min())))
        outputs = np.zeros(FIRST_TOKEN + len(ids), np.uint32)
        outputs[FIRST_TOKEN:] = ids << 8 | np.diff(tokens.offsets)
        self.pretokenizer = vocabulary.pretokenizer
        self._tables = Tables(self.pretokenizer.classes, automaton, model, outputs)
        # Numba finds the type of a plain tuple in C, and that of a named one in Python, 20 µs a call.
        self._plain_tables = (self._tables.classes, tuple(automaton), tuple(model), outputs)

    def encode(self, data: bytes) -> np.ndarray:
        data = self.pretokenizer.normalize(data)
        offsets = np.frombuffer(_TWO_OFFSETS.pack(0, len(data)), np.int64)  # Read-only, like a batch's.
        return _encode_texts(np.frombuffer(data, np.uint8), offsets, self._plain_tables)[0]

    def encode_many(self, texts: Strings) -> tuple[np.ndarray, np.ndarray]:
        """All ids, and the offset of each text's ids among them."""
        return _encode_texts(*self.pretokenizer.normalize_all(texts), self._plain_tables)

    def encode_chunks(self, data: bytes, offsets: np.ndarray) -> np.ndarray:
        """The ids of text that is already normalised, and cut into chunks at `offsets`."""
        return _encode_chunks(Strings(np.frombuffer(data, np.uint8), frozen(offsets)), self._tables)[0]


@kernel
def _encode_texts(
    data: np.ndarray, offsets: np.ndarray, plain_tables: tuple
) -> tuple[np.ndarray, np.ndarray]:
    classes, automaton, model, outputs = plain_tables
    tables = Tables(classes, Automaton(*automaton), Model(*model), outputs)
    cuts, first_chunk = cut_texts(Strings(data, offsets), classes)
    has_repeats, numbers = are_worth_finding(cuts), cuts
    if has_repeats:
        data, cuts, numbers = without_repeats(Strings(data, cuts))
    ids, first_id = _encode_chunks(Strings(data, cuts), tables)
    if has_repeats:
        ids, first_id = with_repeats(ids, first_id, numbers)
    for text in range(len(first_chunk)):
        put(first_chunk, text, at(first_id, at(first_chunk, text)))
    return ids, first_chunk


@kernel
def _encode_chunks(chunks: Strings, tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    """All ids, and the offset of each chunk's ids among them."""
    offsets = chunks.offsets
    capacity = block_capacity(offsets)
    symbols, matches = np.empty(capacity, np.int32), np.empty(capacity, np.int32)
    path, streams = new_path(capacity), new_streams()
    ids = np.empty(offsets[-1] - offsets[0] + 1, np.uint32)
    first_id = np.empty(len(offsets), np.int64)
    first_id[0] = chunk = 0
    while chunk < len(offsets) - 1:
        last = next_block(offsets, chunk)
        count = read_symbols(chunks, chunk, last, tables.automaton.symbol_of, symbols, None)
        find_matches(tables.automaton, symbols, count, matches, streams)
        first = best_path(tables.model, matches, count, path)
        _write_ids(chunks, chunk, path.tokens, first, count, tables.outputs, ids, first_id)
        chunk = last
    return ids[: first_id[chunk]], first_id


@subroutine
def _write_ids(
    chunks: Strings,
    chunk: int,
    tokens: np.ndarray,
    first: int,
    last: int,
    outputs: np.ndarray,
    ids: np.ndarray,
    first_id: np.ndarray,
) -> None:
    """Append the ids of `tokens[first:last]`, which start where `chunk` does."""
    position, count = at(chunks.offsets, chunk), at(first_id, chunk)
    for index in range(first, last):
        prefetch(outputs, at(tokens, index + TOKENS_AHEAD))
        token = at(tokens, index)
        if token == FALLBACK:
            for _ in range(character_at(chunks.data, position)[1]):
                put(ids, count, at(chunks.data, position))  # A byte's id is its value.
                count, position = count + 1, position + 1
            continue
        output = at(outputs, token)  # The end of a chunk is too hard to predict for a branch.
        put(ids, count, output >> 8)
        put(first_id, chunk + 1, count)
        count, position = count + (token != SEPARATOR), position + (output & 0xFF)
        chunk += token == SEPARATOR
