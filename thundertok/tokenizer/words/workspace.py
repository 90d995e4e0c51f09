"""One thread's cache of words, and room for a block. Pages that no text needs are never touched."""

from typing import NamedTuple

import numpy as np

from thundertok.kernel.intrinsics import (
    LANES,
)
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.characters import Scratch, new_scratch
from thundertok.tokenizer.viterbi import BLOCK_BYTES
from thundertok.tokenizer.words.cache import (
    new_rows,
)
from thundertok.tokenizer.words.tables import (
    REACHES,
)

USUAL_TAILS = 2  # So many are tried for every word, as a branch on their number would cost more.


class Workspace(NamedTuple):
    rows: np.ndarray
    words: Strings  # A copy of the block, with room to read beyond it.
    marks: np.ndarray  # A bit for each byte, set where a word starts.
    first_word: np.ndarray  # Of each chunk.
    is_hard: np.ndarray  # For each chunk, whether it must be searched by characters.
    places: np.ndarray  # Each word's row.
    missed: np.ndarray  # The words that the cache lacks.
    bounds: np.ndarray  # Offsets, for whichever step needs some.
    children: np.ndarray  # The state that each probe tries next.
    before: np.ndarray  # The symbol of the word before each, or 0 at the start of a chunk.
    whole: np.ndarray  # Probes whose last part is a whole word.
    tails: np.ndarray  # And those whose last part is a tail.
    edges: np.ndarray  # For each word, the best of each reach.
    best: np.ndarray  # For each word after REACHES zeros, its winning edge with the score of the whole path.
    ids: np.ndarray  # They are written from the end.
    stretch: np.ndarray  # The two offsets of a text that is searched by characters, and the two of its ids.
    stretch_ids: np.ndarray
    scratch: Scratch


def new_workspace() -> Workspace:
    def room(dtype: type, each: int = 1) -> np.ndarray:
        return np.zeros(each * BLOCK_BYTES + 64, dtype)

    return Workspace(
        rows=new_rows(),
        words=Strings(room(np.uint8), room(np.int32)),
        marks=room(np.int64),
        first_word=room(np.int32),
        is_hard=room(np.uint8),
        places=room(np.int32),
        missed=room(np.int32),
        bounds=room(np.int32),
        children=room(np.int32, USUAL_TAILS),
        before=room(np.int32),
        whole=room(np.int64),
        tails=room(np.int64, USUAL_TAILS),
        edges=room(np.int64, REACHES),
        best=room(np.int64),
        ids=room(np.uint32),
        stretch=np.zeros(4, np.int32),
        stretch_ids=room(np.uint32),
        scratch=new_scratch(2 * BLOCK_BYTES + LANES + 1),
    )
