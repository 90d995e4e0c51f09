"""Which seeds are still in the vocabulary, and dropping the lowest-scored of them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from thundertok.strings import frozen
from thundertok.tokenizer.viterbi import MIN_SCORE, SCORE_SCALE
from thundertok.tokenizer.vocabulary import Vocabulary
from thundertok.training.chunks import Counted
from thundertok.training.config import TrainConfig
from thundertok.training.lattice import DROPPED

_UNUSED_COUNT = 0.5  # Keeps the probability of a token that no segmentation used finite.


@dataclass(frozen=True, eq=False)
class Candidates:
    """The seeds, with a mask of those that remain and their latest counts and scores."""

    seeds: Counted
    config: TrainConfig
    alive: np.ndarray
    counts: np.ndarray
    scores: np.ndarray

    @classmethod
    def of(cls, seeds: Counted, config: TrainConfig) -> Self:
        return cls(seeds, config, np.ones(len(seeds.counts), bool), seeds.counts, np.zeros(len(seeds.counts)))

    @property
    def byte_level(self) -> bool:
        return self.config.partial_characters != "none"

    def __len__(self) -> int:
        """The learned tokens that remain. Bytes that are seeds have their own ids, and do not count."""
        return int(np.count_nonzero(self.alive)) - 256 * self.byte_level

    def log_probabilities(self) -> np.ndarray:
        """For each seed, in the fixed point of the export, or DROPPED."""
        counts = np.maximum(self.counts[self.alive], _UNUSED_COUNT)
        logs = np.log(counts / counts.sum()) - self.config.token_cost
        result = np.full(len(self.alive), DROPPED, np.int32)
        result[self.alive] = np.clip(np.rint(logs * SCORE_SCALE), MIN_SCORE, 0)
        return frozen(result)

    def measured(self, count: np.ndarray, score: np.ndarray) -> Self:
        return replace(self, counts=count, scores=score)

    def next_size(self) -> int:
        """m% fewer. Unused tokens cost nothing to drop, so they all go at once."""
        used = int(np.count_nonzero(self.alive & (self.counts > 0)))
        return min(int(len(self) * (1 - self.config.prune_percent / 100)), used)

    def keep_best(self, size: int) -> Self:
        """Unused tokens go first and ASCII characters last. Of equals, the seed that was rarer goes."""
        remaining = np.flatnonzero(self.alive)
        # Single precision hides the last bits, in which the logarithms of two machines may differ.
        worth = self.scores[remaining].astype(np.float32)
        worth[self.counts[remaining] == 0] = -np.inf
        worth[np.diff(self.seeds.strings.offsets)[remaining] == 1] = np.inf
        kept = size + 256 * self.byte_level
        alive = np.zeros_like(self.alive)
        if kept:
            last = np.partition(worth, -kept)[-kept]
            above = remaining[worth > last]
            alive[above] = alive[remaining[worth == last][: kept - len(above)]] = True
        return replace(self, alive=alive)

    def token_total(self) -> int:
        """The tokens in the latest segmentation of the corpus. A dropped character is one for each byte."""
        return int(np.where(self.alive, 1, np.diff(self.seeds.strings.offsets)) @ self.counts)

    def vocabulary(self) -> Vocabulary:
        """The remaining tokens, numbered by falling count."""
        remaining = np.flatnonzero(self.alive)
        order = remaining[np.argsort(-self.counts[remaining], kind="stable")]
        tokens = self.seeds.strings.to_arrow().take(order).to_pylist()
        return Vocabulary.of(tokens, self.log_probabilities()[order], self.byte_level)
