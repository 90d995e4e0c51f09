"""The rounds with `shortcuts`: all but the last read a sample, and each another one.

A sample's scores are noisy, and they miss two things. Tokens that can stand in for each other all score low,
though one of them is needed. And a token that longer ones cover scores nothing until those are gone. So the
greater a round's *distance* from the end, the more it goes by how often a token is used and how often it
occurs. The distance is the share of what the round leaves that has still to go.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from thundertok.training.rounds.pruning import Candidates
from thundertok.training.samples import WHOLE
from thundertok.training.stages.rounds import Rounds
from thundertok.utils.allocator import return_free_memory

# A sample has so many bytes for each id or for each candidate, and at least that share of the text.
_TEXT_AN_ID, _TEXT_A_CANDIDATE, _LEAST_SHARE = 320, 32, 0.1
_HOPELESS = 4  # While there are more candidates for each id, the less used half goes, without a score.
_LEAST_FRESH = 0.3  # The share of the latest sample in the running averages.
# More of either takes ids from Chinese and gives them to English.
_USE_A_DISTANCE, _FREQUENCY_AT_THE_END = 0.4, 0.1
_SPREAD_POWER = 0.2  # More takes ids from code, whose names cluster in files, and gives them to prose.
_TRIAL_TEXT, _TRIAL_USE = 0.5, 0.15  # A trial has smaller samples, and its larger steps need more caution.
_FIRST_TURN = 2  # The seeds had the first, and the count that ends a trial has the second.


def sizes_down_to(size: int, candidates: int, prune_percent: float) -> list[int]:
    """What each round leaves. They are counted back from `size`, so that the last drops its full share."""
    sizes, usual = [size], 100 / (100 - prune_percent)
    while size:
        growth = usual if sizes[-1] * usual < _HOPELESS * size else max(usual, 2)
        if sizes[-1] * growth * math.sqrt(growth) >= candidates:
            break
        sizes.append(math.ceil(sizes[-1] * growth))
    return sizes[::-1]


@dataclass(frozen=True)
class QuickPruning:
    rounds: Rounds
    size: int

    def prune(self, left: Candidates) -> Candidates:
        kept = left.kept_count()
        wanted, common = self.size - kept, _at_rank(left.seeds.counts[left.alive], self.size)
        for index, free in enumerate(sizes_down_to(wanted, len(left) - kept, left.config.prune_percent)):
            distance = 1 - wanted / free if free else 0
            is_hopeless = distance > 0 and len(left) - kept > _HOPELESS * wanted
            estimate = partial(self._estimate, left, index, distance, is_hopeless)
            left = left.measured(**self.rounds.checkpoints.arrays(f"round-{index + 1}", estimate))
            left = left.keep_worthiest(kept + free, self._worth(left, common, distance))
            return_free_memory()
        return left

    def group_tokens(self, left: Candidates) -> np.ndarray:
        """About how many each group needs. Without `shortcuts` it is exact."""
        return self.rounds.run(left, "count", self._rate(len(left), 1), _FIRST_TURN - 1).group_tokens

    def _rate(self, candidates: int, scale: float) -> int:
        wanted = max(_TEXT_AN_ID * self.size, _TEXT_A_CANDIDATE * candidates)
        return self.rounds.shards.rate_for(scale * wanted, scale * _LEAST_SHARE)

    def _estimate(
        self, left: Candidates, index: int, distance: float, is_hopeless: bool
    ) -> dict[str, np.ndarray]:
        """The running averages after one more round. A score is in uses that each save the usual amount."""
        is_trial, alive = bool(self.rounds.trial), np.flatnonzero(left.alive)
        rate = self._rate(len(left), _TRIAL_TEXT if is_trial else 1) if distance or is_trial else WHOLE
        found = self.rounds.run(
            left, "count" if is_hopeless else left.config.score, rate, _FIRST_TURN + index
        )
        counts, scores = found.counts[alive], np.maximum(found.scores[alive], 0)
        scores *= counts.sum() / (scores.sum() or 1)
        scores += (_TRIAL_USE * is_trial + _USE_A_DISTANCE * distance) * (counts - scores)
        if (fresh := max(rate / WHOLE, 1 / (index + 1), _LEAST_FRESH)) < 1:
            found.counts[alive] = fresh * counts + (1 - fresh) * left.counts[alive]
            scores = fresh * scores + (1 - fresh) * left.scores[alive]
        found.scores[alive] = scores
        return found.of_seeds()

    def _worth(self, left: Candidates, common: float, distance: float) -> np.ndarray:
        """Of each that remains. To occur `common` times is worth a part of the score that would just stay."""
        alive = np.flatnonzero(left.alive)
        scores = left.scores[alive]
        if left.pages_a_line is not None:  # What a few pages repeat is less likely to come again.
            scores *= left.pages_a_line[alive].astype(np.float64) ** _SPREAD_POWER
        frequency = np.minimum(left.seeds.counts[alive] / max(common, 1), 1)
        return scores + (_FREQUENCY_AT_THE_END + distance) * _at_rank(scores, self.size) * frequency


def _at_rank(values: np.ndarray, rank: int) -> float:
    """The `rank`-th greatest, or 0."""
    return float(np.partition(values, -rank)[-rank]) if 0 < rank <= len(values) else 0
