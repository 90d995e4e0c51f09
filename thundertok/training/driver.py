"""Algorithm 1 of the paper. The same loop drives threads and Ray actors."""

from typing import NamedTuple

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.training.checkpoints import StageCache
from thundertok.training.config import Score, TrainConfig, other_ids_of, sizes_of
from thundertok.training.constraints import Constraints
from thundertok.training.rounds.balance import WeightedGroup, check_groups, choose_weights, describe_groups
from thundertok.training.rounds.pruning import Candidates
from thundertok.training.seeds.selection import seed_vocabulary
from thundertok.training.workers.shards import Shards


class Learned(NamedTuple):
    candidates: Candidates
    groups: list[WeightedGroup]  # Empty unless they were balanced.


def learn(
    shards: Shards, config: TrainConfig, constraints: Constraints, checkpoints: StageCache
) -> dict[int, Learned]:
    """The final tokens for each vocabulary size. Each gets what a run for it alone would."""
    if config.balance:
        check_groups(shards.groups(), config)
    candidates = constraints.candidates(checkpoints.strings("seeds", lambda: seed_vocabulary(shards, config)))
    if config.min_places > 1:
        places = checkpoints.array("places", lambda: shards.places(candidates.seeds.strings))
        candidates = candidates.without(places < config.min_places)
    _check_enough(len(candidates) + other_ids_of(config), config)
    if not config.balance:
        pruned = _prune(shards, candidates, sizes_of(config), None, checkpoints)
        return {size: Learned(result, []) for size, result in pruned.items()}

    results = {}
    for size in sizes_of(config):
        steps = checkpoints.under(f"size-{size}")
        weights = choose_weights(shards, candidates, size - other_ids_of(config), steps)
        result = _prune(shards, candidates, [size], weights, steps)[size]
        results[size] = Learned(result, describe_groups(shards, result, weights, steps))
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


def _check_enough(possible: int, config: TrainConfig) -> None:
    wanted = sizes_of(config)[0]
    if possible < wanted:
        fewer_places = f" lower min_places from {config.min_places}," * (config.min_places > 1)
        raise ThunderTokError(
            f"this corpus fills a vocabulary of {possible:,}, smaller than --vocab-size {wanted}. "
            f"Add text,{fewer_places} or ask for {possible} or less."
        )
