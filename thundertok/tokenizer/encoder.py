"""UTF-8 to ids: the text is cut into chunks, and those are searched by characters or by words."""

from functools import cached_property

import numpy as np

from thundertok.kernel import kernel
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import FIRST_TOKEN, Automaton
from thundertok.tokenizer.characters import Tables, encode_by_characters
from thundertok.tokenizer.scanner import cut_text
from thundertok.tokenizer.trie import build_automaton
from thundertok.tokenizer.viterbi import Model, build_model, with_stand_ins
from thundertok.tokenizer.vocabulary import Vocabulary
from thundertok.tokenizer.words.encoder import WordEncoder, suits

# The search by words has tables to build and a cache to fill, which a little text would not repay.
BYTES_BEFORE_WORDS = 8_000_000


class Encoder:
    def __init__(self, vocabulary: Vocabulary) -> None:
        ids = vocabulary.matched_ids()
        tokens = Strings.from_list(list(map(vocabulary.tokens.__getitem__, ids.tolist())))
        automaton, links = build_automaton(tokens, vocabulary.byte_level)
        model = build_model(links, with_stand_ins(vocabulary.scores[ids], int(vocabulary.scores.min())))
        outputs = np.zeros(FIRST_TOKEN + len(ids), np.uint32)
        outputs[FIRST_TOKEN:] = ids << 8 | np.diff(tokens.offsets)
        self.pretokenizer, self._vocabulary = vocabulary.pretokenizer, vocabulary
        self._tables = Tables(automaton, model, outputs)
        # Numba finds the type of a plain tuple in C, and that of a named one in Python, 20 µs a call.
        self._plain_tables = (self.pretokenizer.classes, tuple(automaton), tuple(model), outputs)
        self._suited_bytes = 0

    def encode(self, data: bytes) -> np.ndarray:
        return _encode_one(np.frombuffer(self.pretokenizer.normalize(data), np.uint8), self._plain_tables)

    def encode_many(self, texts: Strings) -> tuple[np.ndarray, np.ndarray]:
        """All ids, and the offset of each text's ids among them."""
        chunks, first_chunk = self.pretokenizer.chunks_of(self.pretokenizer.normalize_all(texts))
        ids, first_id = self._search(chunks)
        return ids, first_id[first_chunk]

    def encode_chunks(self, data: bytes, offsets: np.ndarray) -> np.ndarray:
        """The ids of text that is already normalised, and cut into chunks at `offsets`."""
        return self._search(Strings(np.frombuffer(data, np.uint8), frozen(offsets)))[0]

    def _search(self, chunks: Strings) -> tuple[np.ndarray, np.ndarray]:
        if suits(chunks):
            self._suited_bytes += int(chunks.offsets[-1] - chunks.offsets[0])
            if self._suited_bytes > BYTES_BEFORE_WORDS and self._words:
                return self._words.encode(chunks)
        return encode_by_characters(chunks, self._tables)

    @cached_property
    def _words(self) -> WordEncoder | None:
        return WordEncoder.of(self._vocabulary, self._tables)


@kernel
def _encode_one(data: np.ndarray, plain_tables: tuple) -> np.ndarray:
    classes, automaton, model, outputs = plain_tables
    cuts = np.empty(len(data) + 2, np.int64)
    cuts[0] = 0
    count = cut_text(data, 0, len(data), classes, cuts, 0)
    tables = Tables(Automaton(*automaton), Model(*model), outputs)
    return encode_by_characters(Strings(data, cuts[: count + 1]), tables)[0]
