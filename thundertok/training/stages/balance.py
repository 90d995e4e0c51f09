"""Weights for the groups of a corpus, such that no language pays for another's phrases.

Phrases take ids, and a language that gains little from phrases is left with fewer ids than a vocabulary of
words would give it. So a quick pruning of the word pieces alone gives each group a *reference*: the tokens
that its text needs where there are no phrases. A quick pruning of all the seeds then shows which groups
fall short of a set gain over that, and `solve_weights` raises their weights.

A weight scales what a group's text adds to the counts and scores of a round. It repeats nothing, so
`min_places` and the f(y) of the entropy are those of the corpus as it is. The seeds are chosen before any
pruning, so they get rougher weights, which follow from the groups' sizes.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.training.checkpoints import StageCache
from thundertok.training.config import TrainConfig
from thundertok.training.rounds.labels import WEIGHT_UNIT
from thundertok.training.rounds.pruning import Candidates
from thundertok.training.scripts import languages_among
from thundertok.training.stages.rounds import Rounds, prune
from thundertok.training.stages.shortcuts import QuickPruning
from thundertok.training.workers.shards import Shards

# Roughly what the usual BPE allows in a token: letters after one other character, a number, signs, or spaces.
_WITHIN_A_WORD = r"^(?:[^\r\n\pL\pN]?[\pL\pM]+|\pN+| ?[^\s\pL\pN]+[\r\n/]*|\s+)$"
_QUICK_PRUNE_PERCENT = 45
# A group's tokens go as its weight to the power of minus this. Eight languages gave 0.11 to 0.16, and
# those that need the most weight answer to it least.
_ELASTICITY = 0.115
_HEAVIEST, _HEAVIEST_IN_SEEDS = 8, 3
_TEXT_A_SEED = 20  # Bytes, for each unit of weight.
_SOLVER_STEPS = 200
# As shares of the text, where the groups come from the scripts: the least that is more than a stray, and what
# must lie outside the largest group for the corpus to count as mixed.
_SMALLEST_GROUP, _SMALLEST_MINORITY = 0.0025, 0.04


class WeightedGroup(NamedTuple):
    name: str
    text_bytes: int
    weight: float
    tokens: int


def groups_to_balance(shards: Shards, config: TrainConfig) -> list[str]:
    """Those that get a target. With none, the corpus is taken as it is."""
    if not config.balance:
        return []
    groups = shards.groups()
    if config.balance == "auto":
        total = sum(groups.values())
        large = [name for name, size in groups.items() if size >= _SMALLEST_GROUP * total]
        others = sorted(map(groups.__getitem__, languages_among(large)))[:-1]
        return large if sum(others) >= _SMALLEST_MINORITY * total and not shards.has_weights else []
    if len(groups) < 2:
        found = f"all the text is in {next(iter(groups))[:200]!r}"
        way_out = (
            f'Check that the records have the column "{config.balance_by}".'
            if config.balance_by
            else "Give each language a CORPUS argument of its own, or pass --balance-by COLUMN."
        )
        raise ThunderTokError(f"--balance needs two or more groups, but {found}. {way_out}")
    return list(groups)


def seed_weights(shards: Shards, config: TrainConfig, balanced: list[str]) -> dict[str, int]:
    """For the smaller groups. A weight in the rounds is of no use to a group that has no seeds left."""
    sizes = {name: shards.groups()[name] for name in balanced}
    # In a small corpus there is room for all, and a weight would only raise the count that a seed needs.
    most = min(sum(sizes.values()) // (_TEXT_A_SEED * config.seeds), _HEAVIEST_IN_SEEDS)
    weights = {name: min(math.isqrt(max(sizes.values()) // size), most) for name, size in sizes.items()}
    return {name: weight for name, weight in weights.items() if weight > 1}


def choose_weights(
    shards: Shards, candidates: Candidates, size: int, balanced: list[str], checkpoints: StageCache
) -> np.ndarray:
    """A weight for each group, in WEIGHT_UNIT, for a vocabulary with `size` learned tokens."""
    seeds, config = candidates.seeds.strings, candidates.config
    quick = replace(candidates, config=config.model_copy(update={"prune_percent": _QUICK_PRUNE_PERCENT}))

    def tokens_after_pruning(left: Candidates, detail: str, weights: np.ndarray | None = None) -> np.ndarray:
        rounds = Rounds(shards, weights, StageCache(None, shards.progress), detail)
        pruning = QuickPruning(rounds, size)
        if len(left) > size:
            left = pruning.prune(left) if config.shortcuts else prune(rounds, left, [size])[0]
        return pruning.group_tokens(left)

    def solve() -> np.ndarray:
        reference = tokens_after_pruning(quick.without(~seeds.search(_WITHIN_A_WORD)), "words alone")
        has_target = np.isin(list(shards.groups()), balanced) & (reference > 0)
        targets = np.where(has_target, reference * (1 - config.balance_percent / 100), np.inf)
        # The solver's model is best near the weights that were tried, so the trial starts from a guess.
        favoured = seed_weights(shards, config, balanced)
        guess = np.rint([WEIGHT_UNIT * math.sqrt(favoured.get(name, 1)) for name in shards.groups()])
        tokens = tokens_after_pruning(quick, "with phrases", guess.astype(np.int64))
        return solve_weights(unweighted(tokens, guess / WEIGHT_UNIT), targets)

    return checkpoints.array("weights", solve)


def unweighted(tokens: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The tokens of each group at equal weights, from those at these, by the model of `solve_weights`."""
    power = 1 - _ELASTICITY
    price = (tokens.sum() / math.fsum(tokens * weights**-power)) ** (1 / power)
    return tokens * (weights / price) ** _ELASTICITY


def solve_weights(tokens: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The least weights, from 1 up, that take each group from its unweighted `tokens` to its target.

    Pruning keeps the tokens whose weighted worth is above some *price*. A group's ids follow its weight over
    that price, and its share of the ids is about its share of the tokens. So raising weights raises the
    price, until the ids add up again. If not all targets can be met, all fall short by the same factor.
    """
    shares, needs = tokens / tokens.sum(), (tokens / targets) ** (1 / _ELASTICITY)
    power, price = 1 - _ELASTICITY, 1.0
    for _ in range(_SOLVER_STEPS):
        weights = np.maximum(needs * price, 1)
        weights = np.minimum(weights / weights.min(), _HEAVIEST)
        price = math.fsum(shares * weights**power) ** (1 / power)  # The same in any order of the groups.
    return np.rint(weights * WEIGHT_UNIT).astype(np.int64)


def describe_groups(sizes: dict[str, int], weights: np.ndarray, tokens: np.ndarray) -> list[WeightedGroup]:
    return [
        WeightedGroup(name, size, weight / WEIGHT_UNIT, count)
        for (name, size), weight, count in zip(sizes.items(), weights.tolist(), tokens.tolist(), strict=True)
    ]
