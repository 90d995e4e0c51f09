"""Lists every phrase of a shard, where phrases start only at a word or at punctuation.

There are then one or two for each word, and most are rare, so sorting would merge few of them. A scan
lists them about as fast as a stored list could be read, and leaves nothing to store.
"""

from collections.abc import Iterator

import numpy as np

from thundertok.kernel import at, inline, kernel, put
from thundertok.kernel.strings import frozen
from thundertok.tokenizer.viterbi import MAX_LENGTH
from thundertok.training.chunks import Counted
from thundertok.training.seeds.filters import END, SPACE, Rules, continues, phrase_edges
from thundertok.training.seeds.suffixes import PHRASES, CandidateRun, append_run, chunk_at

_BLOCK = 2048
_MOST_OF_A_BLOCK = 2 * _BLOCK
_LOT = 1 << 18


def phrase_runs(chunks: Counted, text: np.ndarray, rules: Rules, stride: int = 1) -> Iterator[np.ndarray]:
    """A run for each place in `text` where phrases start, some at a time. Each lot overwrites the last.

    With a `stride`, only one block of the text in that many is read.
    """
    runs, position = np.empty(_LOT, np.int64), 0
    end = len(chunks.strings.data) + len(chunks.counts)
    while position < end:
        stop = end if stride == 1 else min(position + _BLOCK, end)
        size, position = _list_phrases(chunks, text, position, stop, rules, runs)
        position += (stride - 1) * _BLOCK
        yield frozen(runs[:size])


@inline
def _find_edges(
    text: np.ndarray, start: int, end: int, rules: Rules, edges: np.ndarray, characters: np.ndarray
) -> int:
    """Write the positions at which a phrase may start or end, and how many characters precede each."""
    count = seen = 0
    for position in range(start, end):
        put(edges, count, position)
        put(characters, count, seen)
        may_start, may_end = phrase_edges(text, position, rules)
        count += may_start | may_end
        seen += not continues(at(text, position))
    return count


@kernel
def _list_phrases(
    chunks: Counted, text: np.ndarray, position: int, end: int, rules: Rules, runs: np.ndarray
) -> tuple[int, int]:
    """Fill `runs` with the phrases that start from `position` on. Returns their size, and where to go on."""
    offsets = chunks.strings.offsets
    edges, characters = (
        np.empty(_BLOCK + MAX_LENGTH + 1, np.int64),
        np.empty(_BLOCK + MAX_LENGTH + 1, np.int64),
    )
    size, chunk = 0, chunk_at(offsets, position)
    while position < end and size + _MOST_OF_A_BLOCK <= len(runs):
        block_end = min(position + _BLOCK, end)
        count = _find_edges(text, position, min(block_end + rules.max_bytes, end), rules, edges, characters)
        for first in range(count):
            start = at(edges, first)
            if start >= block_end:
                break
            chunk += at(text, start) == END
            if not phrase_edges(text, start, rules)[0]:
                continue
            most_characters, has_space = at(characters, first) + rules.max_characters, False
            shortest = longest = 0
            for last in range(first + 1, count):
                length, following = at(edges, last) - start, at(text, at(edges, last))
                if length > rules.max_bytes or at(characters, last) > most_characters:
                    break
                if has_space and phrase_edges(text, start + length, rules)[1]:
                    shortest, longest = shortest or length, length
                if following == END:
                    break
                has_space |= following == SPACE
            if shortest:
                size = append_run(
                    runs, size, CandidateRun(start, PHRASES, shortest, longest, at(chunks.counts, chunk))
                )
        position = block_end
    return size, position
