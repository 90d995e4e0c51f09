"""Which text is searched by words, and a cache for each thread that does so."""

import numpy as np

from thundertok.kernel.strings import Strings
from thundertok.tokenizer.characters import Tables
from thundertok.tokenizer.viterbi import BLOCK_BYTES
from thundertok.tokenizer.vocabulary import Vocabulary
from thundertok.tokenizer.words.search import encode_by_words
from thundertok.tokenizer.words.tables import WordTables, word_tables
from thundertok.tokenizer.words.workspace import Workspace, new_workspace

_LEAST_BYTES = 8192
_MOST_NON_ASCII, _LEAST_SPACES = 1 / 16, 1 / 10


def suits(chunks: Strings) -> bool:
    """Whether the text is likely to have short words that recur: nearly all ASCII, with many spaces."""
    offsets = chunks.offsets
    text = chunks.data[offsets[0] : offsets[-1]]
    if len(text) < _LEAST_BYTES or np.count_nonzero(text >= 0x80) > _MOST_NON_ASCII * len(text):
        return False
    if np.count_nonzero(text == 0x20) < _LEAST_SPACES * len(text):
        return False
    sizes = np.diff(offsets)
    return bool(sizes.min() > 0 and sizes.max() <= BLOCK_BYTES)


class WordEncoder:
    def __init__(self, tables: Tables, by_words: WordTables) -> None:
        self._tables, self._by_words = tables, by_words
        self._idle: list[Workspace] = []

    @classmethod
    def of(cls, vocabulary: Vocabulary, tables: Tables) -> "WordEncoder | None":
        by_words = word_tables(vocabulary, tables)
        return None if by_words is None else cls(tables, by_words)

    def encode(self, chunks: Strings) -> tuple[np.ndarray, np.ndarray]:
        try:
            space = self._idle.pop()
        except IndexError:
            space = new_workspace()
        encoded = encode_by_words(chunks, self._tables, self._by_words, space)
        self._idle.append(space)
        return encoded
