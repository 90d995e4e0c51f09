"""Which seeds are still in the vocabulary, and dropping the lowest-scored of them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from thundertok.kernel.strings import frozen
from thundertok.tokenizer.viterbi import MIN_SCORE, SCORE_SCALE
from thundertok.tokenizer.vocabulary import Vocabulary
from thundertok.training.chunks import Counted
from thundertok.training.config import TrainConfig, pretokenizer_of
from thundertok.training.rounds.lattice import DROPPED

_UNUSED_COUNT = 0.5  # Keeps the probability of a token that no segmentation used finite.


def rescaled(scores: np.ndarray, scale: float, token_cost: float) -> np.ndarray:
    """Multiplies the log-probability in each score, and leaves the token's cost as it is."""
    cost = token_cost * SCORE_SCALE
    return np.clip(np.rint((scores.astype(np.float64) + cost) * scale - cost), MIN_SCORE, 0).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Candidates:
    """The seeds, with a mask of those that remain and their latest counts and scores."""

    seeds: Counted
    config: TrainConfig
    alive: np.ndarray
    counts: np.ndarray
    scores: np.ndarray
    kept: np.ndarray  # A mask of those that are never dropped.
    fixed: np.ndarray  # The log-probability of each that does not get one from its count, or DROPPED.
    sizes: np.ndarray  # In bytes.
    lowest: int = MIN_SCORE
    pages_a_line: np.ndarray | None = None  # Known where places are counted.

    @classmethod
    def of(cls, seeds: Counted, config: TrainConfig) -> Self:
        size = len(seeds.counts)
        free = np.zeros(size, bool), np.full(size, DROPPED, np.int16)
        sizes = np.diff(seeds.strings.offsets).astype(np.uint8)
        return cls(seeds, config, np.ones(size, bool), seeds.counts, np.zeros(size), *free, sizes)

    @property
    def byte_level(self) -> bool:
        return self.config.partial_characters != "none"

    def __len__(self) -> int:
        """The learned tokens that remain. Bytes that are seeds have their own ids, and do not count."""
        return int(np.count_nonzero(self.alive)) - 256 * self.byte_level

    def log_probabilities(self, scale: float = 1) -> np.ndarray:
        """For each seed, in the fixed point of the export, or DROPPED. `scale` is as in `rescaled`."""
        remaining = np.flatnonzero(self.alive)
        counts = np.maximum(self.counts[remaining], _UNUSED_COUNT)
        logs = scale * np.log(counts / counts.sum()) - self.config.token_cost
        result = np.full(len(self.alive), DROPPED, np.int32)
        result[remaining] = np.clip(np.rint(logs * SCORE_SCALE), self.lowest, 0)
        fixed = np.flatnonzero(self.fixed != DROPPED)
        result[fixed] = rescaled(self.fixed[fixed], scale, self.config.token_cost)
        return frozen(result)

    def without(self, unwanted: np.ndarray) -> Self:
        """Single characters and the tokens that are kept stay all the same."""
        going = np.flatnonzero(self.alive & unwanted & ~self.kept)
        (data, offsets), sizes, alive = self.seeds.strings, self.sizes[going], self.alive.copy()
        alive[going] = (sizes == 1) | (
            sizes == np.searchsorted([0, 0xC0, 0xE0, 0xF0], data[offsets[going]], "right")
        )
        return replace(self, alive=alive)

    def measured(self, count: np.ndarray, score: np.ndarray) -> Self:
        return replace(self, counts=count, scores=score)

    def kept_count(self) -> int:
        """How many of the learned tokens are never dropped."""
        return int(np.count_nonzero(self.kept & (self.sizes > 1) if self.byte_level else self.kept))

    def next_size(self) -> int:
        """m% fewer of those that may go. Unused tokens cost nothing to drop, so they all go at once."""
        used = int(np.count_nonzero(self.alive & (self.counts > 0) | self.kept))
        kept = self.kept_count()
        return min(kept + int((len(self) - kept) * (1 - self.config.prune_percent / 100)), used)

    def keep_best(self, size: int) -> Self:
        """Unused tokens go first and ASCII characters last. Of equals, the seed that was rarer goes."""
        remaining = np.flatnonzero(self.alive)
        return self.keep_worthiest(size, np.where(self.counts[remaining], self.scores[remaining], -np.inf))

    def keep_worthiest(self, size: int, worth: np.ndarray) -> Self:
        """By this `worth` of each that remains."""
        remaining = np.flatnonzero(self.alive)
        # Single precision hides the last bits, in which the logarithms of two machines may differ.
        worth = worth.astype(np.float32)
        is_byte = self.sizes[remaining] == 1
        worth[is_byte] = np.inf if self.byte_level else np.finfo(np.float32).max
        worth[self.kept[remaining]] = np.inf
        kept = size + 256 * self.byte_level
        alive = np.zeros_like(self.alive)
        if kept:
            last = np.partition(worth, -kept)[-kept]
            above = remaining[worth > last]
            alive[above] = alive[remaining[worth == last][: kept - len(above)]] = True
        return replace(self, alive=alive)

    def token_total(self) -> int:
        """The tokens in the latest segmentation of the corpus. A dropped character is one for each byte."""
        return int(np.where(self.alive, 1, self.sizes) @ self.counts)

    def vocabulary(self) -> Vocabulary:
        """The remaining tokens, numbered by falling count."""
        remaining = np.flatnonzero(self.alive)
        order = remaining[np.argsort(-self.counts[remaining], kind="stable")]
        tokens = self.seeds.strings.to_arrow().take(order).to_pylist()
        scores = self.log_probabilities(self.config.score_scale)[order]
        return Vocabulary.of(tokens, scores, self.byte_level, pretokenizer_of(self.config))
