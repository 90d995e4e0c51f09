"""Algorithm 1 of the paper. The same loop drives threads and Ray actors."""

from functools import cache
from itertools import groupby
from typing import NamedTuple

from thundertok.tokenizer.files import Contents
from thundertok.tokenizer.vocabulary import Vocabulary
from thundertok.training.checkpoints import StageCache
from thundertok.training.config import TrainConfig, other_ids_of, sizes_of
from thundertok.training.constraints import Constraints
from thundertok.training.rounds.pruning import Candidates
from thundertok.training.stages.balance import (
    WeightedGroup,
    choose_weights,
    describe_groups,
    groups_to_balance,
    seed_weights,
)
from thundertok.training.stages.rounds import Rounds, prune
from thundertok.training.stages.shortcuts import QuickPruning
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
    results, other_ids, is_alone = {}, other_ids_of(config), bool(balanced) or config.shortcuts
    # Sizes with the same candidates share their rounds, unless each has weights or samples of its own.
    for (fixed, places, _), same in groupby(sizes, lambda size: (*start.rules(size), is_alone * size)):
        largest = (together := list(same))[0]
        steps = checkpoints.under(f"size-{largest}") if balanced or largest < sizes[0] else checkpoints
        candidates, weights = start.candidates(fixed, places), None
        if balanced:
            weights = choose_weights(shards, candidates, largest - other_ids, balanced, steps)
        rounds = Rounds(shards, weights, steps)
        if config.shortcuts:
            pruned = [QuickPruning(rounds, largest - other_ids).prune(candidates)]
        else:
            pruned = prune(rounds, candidates, [size - other_ids for size in together])
        for size, left in zip(together, pruned, strict=True):
            result, groups = _count_last(rounds, left, size)
            tokens = sum(group.tokens for group in groups) or result.token_total()
            vocabulary = Constraints(config, base, fixed).vocabulary(result)
            results[size] = Learned(vocabulary, tokens, places, groups)
    return results


def _count_last(rounds: Rounds, left: Candidates, size: int) -> tuple[Candidates, list[WeightedGroup]]:
    """One more segmentation gives the tokens their probabilities, and each group its number of tokens."""
    last = cache(lambda: rounds.run(left, "count"))
    result = left.measured(**rounds.checkpoints.arrays(f"final-{size}", lambda: last().of_seeds()))
    if rounds.weights is None:
        return result, []
    tokens = rounds.checkpoints.array("tokens", lambda: last().group_tokens)
    return result, describe_groups(rounds.shards.groups(), rounds.weights, tokens)
