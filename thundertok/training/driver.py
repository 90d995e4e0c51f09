"""Algorithm 1 of the paper. The same loop drives threads and Ray actors."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from thundertok.tokenizer.files import Contents
from thundertok.tokenizer.vocabulary import Vocabulary
from thundertok.training.checkpoints import StageCache
from thundertok.training.config import Score, TrainConfig, other_ids_of, sizes_of
from thundertok.training.constraints import Constraints
from thundertok.training.rounds.pruning import Candidates
from thundertok.training.stages.balance import (
    WeightedGroup,
    choose_weights,
    describe_groups,
    groups_to_balance,
    seed_weights,
)
from thundertok.training.stages.start import Start
from thundertok.training.workers.shards import Shards


class Learned(NamedTuple):
    vocabulary: Vocabulary
    tokens: int  # In the last segmentation of the corpus.
    places: int  # That each learned token has at least.
    groups: list[WeightedGroup]  # Empty unless they were balanced.


def learn(
    shards: Shards, config: TrainConfig, base: Contents | None, checkpoints: StageCache
) -> dict[int, Learned]:
    """The result for each vocabulary size. Each gets what a run for it alone would."""
    balanced, sizes = groups_to_balance(shards, config), sizes_of(config)
    shards.favour(seed_weights(shards, config, balanced))
    start = Start(shards, config, base, checkpoints)
    start.check_enough(shards.secrets)
    results = {}
    # Sizes with the same candidates share their rounds, unless each has weights of its own.
    for (fixed, places, _), same in groupby(sizes, lambda size: (*start.rules(size), bool(balanced) * size)):
        largest = (together := list(same))[0]
        steps = checkpoints.under(f"size-{largest}") if balanced or largest < sizes[0] else checkpoints
        candidates, weights = start.candidates(fixed, places), None
        if balanced:
            weights = choose_weights(shards, candidates, largest - other_ids_of(config), balanced, steps)
        for size, result in _prune(shards, candidates, together, weights, steps).items():
            groups = [] if weights is None else describe_groups(shards, result, weights, steps)
            tokens = sum(group.tokens for group in groups) or result.token_total()
            results[size] = Learned(
                Constraints(config, base, fixed).vocabulary(result), tokens, places, groups
            )
    return results


def _prune(
    shards: Shards,
    candidates: Candidates,
    sizes: list[int],
    weights: np.ndarray | None,
    checkpoints: StageCache,
) -> dict[int, Candidates]:
    """A size branches off where the next round would pass it."""
    config, other_ids = candidates.config, other_ids_of(candidates.config)

    def measure(candidates: Candidates, step: str, score: Score = config.score) -> Candidates:
        seeds, detail = candidates.seeds.strings, f"{len(candidates) + other_ids:,} tokens"
        usage = checkpoints.arrays(
            step, lambda: shards.evaluate(seeds, candidates.log_probabilities(), detail, score, weights)
        )
        return candidates.measured(**usage)

    results = {}
    candidates = measure(candidates, "round-1")
    rounds = 1
    for size in sizes:
        while candidates.next_size() > size - other_ids:
            rounds += 1
            candidates = measure(candidates.keep_best(candidates.next_size()), f"round-{rounds}")
        # Only the counts of the last round are used, so it takes a quick score.
        results[size] = measure(candidates.keep_best(size - other_ids), f"final-{size}", "entropy")
    return results
