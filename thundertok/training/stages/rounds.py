"""The rounds as the paper has them: each reads all of the text, and drops the lowest scores."""

from typing import NamedTuple

import numpy as np

from thundertok.training.checkpoints import StageCache
from thundertok.training.config import other_ids_of
from thundertok.training.rounds.pruning import Candidates
from thundertok.training.rounds.scores import Measure, Measured
from thundertok.training.samples import WHOLE
from thundertok.training.workers.shards import Shards


class Rounds(NamedTuple):
    """What the rounds of one pruning have in common."""

    shards: Shards
    weights: np.ndarray | None  # Of the groups.
    checkpoints: StageCache
    trial: str = ""  # Its name, if it is one of balancing.

    def run(self, left: Candidates, measure: Measure, rate: int = WHOLE, turn: int = 0) -> Measured:
        tokens = f"{len(left) + other_ids_of(left.config):,} tokens"
        return self.shards.evaluate(
            left.seeds.strings,
            left.log_probabilities(),
            measure,
            self.weights,
            self.shards.sample(rate, turn),
            ("balancing", self.trial) if self.trial else ("rounds", tokens),
        )


def prune(rounds: Rounds, left: Candidates, sizes: list[int]) -> list[Candidates]:
    """To each of these falling numbers of tokens. One branches off where the next round would pass it."""

    def measured(left: Candidates, number: int) -> Candidates:
        step = f"round-{number}"
        return left.measured(**rounds.checkpoints.arrays(step, lambda: rounds.run(left, score).of_seeds()))

    results, number, score = [], 1, left.config.score
    left = measured(left, number)
    for size in sizes:
        while left.next_size() > size:
            number += 1
            left = measured(left.keep_best(left.next_size()), number)
        results.append(left.keep_best(size))
    return results
