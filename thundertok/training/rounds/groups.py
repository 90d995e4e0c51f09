"""A worker's part in balancing: the group of each chunk, and the tokens that each group needs."""

from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, kernel
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.automaton import FIRST_TOKEN, SEPARATOR
from thundertok.tokenizer.viterbi import best_path, block_capacity, new_path, next_block
from thundertok.training.counter import StringCounter
from thundertok.training.origins import GROUP, PAGE, SEEN, SIZE_BITS, Chunks
from thundertok.training.rounds.lattice import DROPPED, Lattice, RoundModel, current_matches
from thundertok.training.rounds.places import as_marks, hash_lines

WEIGHT_UNIT = 16  # Weights are whole sixteenths, so that every sum stays an integer.


class Labels(NamedTuple):
    """What the rounds need of each chunk's origin. The arrays that the recipe has no use for are empty."""

    groups: np.ndarray  # Numbered as the driver lists them.
    copies: np.ndarray  # How often the chunk is seen in all groups together, where that is not its count.
    pages: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(cls, chunks: Chunks, group_ids: np.ndarray, long_page: int | None) -> "Labels":
        """Places are counted only with a `long_page`: the size class from which each line is a page."""
        groups = pages = lines = np.empty(0, np.int32)
        copies = seen = chunks.origins[:, SEEN].copy()
        if len(group_ids):
            order = np.argsort(group_ids)
            groups = order[np.searchsorted(group_ids[order], chunks.origins[:, GROUP])].astype(np.int32)
        if not seen.all():
            copies = seen[StringCounter().add(*chunks.counted)]
        if long_page is not None:
            lines, pages = as_marks(hash_lines(chunks.strings)), chunks.origins[:, PAGE]
            pages = np.where(pages % (1 << SIZE_BITS) < long_page, as_marks(pages >> SIZE_BITS), lines)
        return cls(
            groups, copies[: len(copies) * (not np.array_equal(copies, chunks.counted.counts))], pages, lines
        )


def ids_emitted(seeds: Strings, log_probabilities: np.ndarray, current: RoundModel) -> np.ndarray:
    """For each token of the model: 1, or the number of its bytes if it is a dropped character."""
    emitted = np.zeros(FIRST_TOKEN + len(current.seed_of), np.uint8)
    is_dropped = log_probabilities[current.seed_of] == DROPPED
    emitted[FIRST_TOKEN:] = np.where(is_dropped, np.diff(seeds.offsets)[current.seed_of], 1)
    return emitted


@kernel
def add_group_tokens(
    lattice: Lattice, groups: np.ndarray, current: RoundModel, emitted: np.ndarray, totals: np.ndarray
) -> None:
    capacity = block_capacity(lattice.offsets)
    matches, path = np.empty(capacity, np.int32), new_path(capacity)
    chunk = ids = 0
    while chunk < len(groups):
        count = current_matches(lattice, chunk, next_block(lattice.offsets, chunk), current.token_of, matches)
        for index in range(best_path(current.model, matches, count, path), count):
            ids += at(emitted, at(path.tokens, index))
            if at(path.tokens, index) == SEPARATOR:
                totals[at(groups, chunk)] += ids * at(lattice.counts, chunk)
                chunk, ids = chunk + 1, 0
