"""UTF-8 to ids: chunks, then symbols, then matches, then the best path, a block at a time."""

from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, kernel, prefetch, put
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
from thundertok.tokenizer.scanner import character_at, cut_text
from thundertok.tokenizer.trie import build_automaton
from thundertok.tokenizer.viterbi import (
    TOKENS_AHEAD,
    Model,
    best_path,
    block_capacity,
    build_model,
    new_path,
    next_block,
    with_stand_ins,
)
from thundertok.tokenizer.vocabulary import Vocabulary


class Tables(NamedTuple):
    """All that the kernels read. Nothing writes to it, so any number of threads can share it."""

    classes: np.ndarray
    automaton: Automaton
    model: Model
    outputs: np.ndarray  # For each token of the model: id << 8 | size in bytes.


class Encoder:
    def __init__(self, vocabulary: Vocabulary) -> None:
        ids = vocabulary.matched_ids()
        tokens = Strings.from_list(list(map(vocabulary.tokens.__getitem__, ids.tolist())))
        automaton, links = build_automaton(tokens, vocabulary.byte_level)
        model = build_model(links, with_stand_ins(vocabulary.scores[ids], int(vocabulary.scores.min())))
        outputs = np.zeros(FIRST_TOKEN + len(ids), np.uint32)
        outputs[FIRST_TOKEN:] = ids << 8 | np.diff(tokens.offsets)
        self.pretokenizer = vocabulary.pretokenizer
        self._tables = Tables(self.pretokenizer.classes, automaton, model, outputs)
        # Numba finds the type of a plain tuple in C, and that of a named one in Python, 20 µs a call.
        self._plain_tables = (self._tables.classes, tuple(automaton), tuple(model), outputs)

    def encode(self, data: bytes) -> np.ndarray:
        return _encode_one(np.frombuffer(self.pretokenizer.normalize(data), np.uint8), self._plain_tables)

    def encode_many(self, texts: Strings) -> tuple[np.ndarray, np.ndarray]:
        """All ids, and the offset of each text's ids among them."""
        chunks, first_chunk = self.pretokenizer.chunks_of(self.pretokenizer.normalize_all(texts))
        ids, first_id = _encode_chunks(chunks, self._tables)
        return ids, first_id[first_chunk]

    def encode_chunks(self, data: bytes, offsets: np.ndarray) -> np.ndarray:
        """The ids of text that is already normalised, and cut into chunks at `offsets`."""
        return _encode_chunks(Strings(np.frombuffer(data, np.uint8), frozen(offsets)), self._tables)[0]


@kernel
def _encode_one(data: np.ndarray, plain_tables: tuple) -> np.ndarray:
    classes, automaton, model, outputs = plain_tables
    cuts = np.empty(len(data) + 2, np.int64)
    cuts[0] = 0
    count = cut_text(data, 0, len(data), classes, cuts, 0)
    tables = Tables(classes, Automaton(*automaton), Model(*model), outputs)
    return _encode_chunks(Strings(data, cuts[: count + 1]), tables)[0]


@kernel
def _encode_chunks(chunks: Strings, tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    """All ids, and the offset of each chunk's ids among them."""
    data, offsets = chunks
    capacity = block_capacity(offsets)
    symbols, matches = np.empty(capacity, np.int32), np.empty(capacity, np.int32)
    path, streams = new_path(capacity), new_streams()
    ids = np.empty(offsets[-1] - offsets[0], np.uint32)
    first_id = np.empty(len(offsets), np.int64)
    first_id[0] = id_count = chunk = 0
    position = at(offsets, 0)

    while chunk < len(offsets) - 1:
        count = read_symbols(chunks, chunk, next_block(offsets, chunk), tables.automaton.symbol_of, symbols)
        find_matches(tables.automaton, symbols, count, matches, streams)
        for index in range(best_path(tables.model, matches, count, path), count):
            prefetch(tables.outputs, at(path.tokens, index + TOKENS_AHEAD))
            token = at(path.tokens, index)
            if token == SEPARATOR:
                chunk += 1
                put(first_id, chunk, id_count)
            elif token == FALLBACK:
                for _ in range(character_at(data, position)[1]):
                    put(ids, id_count, at(data, position))  # A byte's id is its value.
                    id_count += 1
                    position += 1
            else:
                output = at(tables.outputs, token)
                put(ids, id_count, output >> 8)
                id_count += 1
                position += output & 0xFF
    return ids[:id_count], first_id
