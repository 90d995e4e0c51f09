"""Weights for the groups of a corpus, such that no language pays for another's phrases.

Phrases take ids, and a language that gains little from phrases is left with fewer ids than a vocabulary of
words would give it. So a quick pruning of the word pieces alone gives each group a *reference*: the tokens
that its text needs where there are no phrases. Quick prunings of all the seeds then show which groups fall
short of a set gain over that, and their weights are raised.

A weight scales what a group's text adds to the counts and scores of a round. It repeats nothing, so the
seeds, `min_count`, `min_places` and the f(y) of the entropy are those of the corpus as it is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.training.checkpoints import Checkpoints
from thundertok.training.config import TrainConfig
from thundertok.training.groups import WEIGHT_UNIT
from thundertok.training.pruning import Candidates
from thundertok.training.shards import Shards

# Roughly what the usual BPE allows in a token: letters after one other character, a number, signs, or spaces.
_WITHIN_A_WORD = r"^(?:[^\r\n\pL\pN]?[\pL\pM]+|\pN+| ?[^\s\pL\pN]+[\r\n/]*|\s+)$"
_GAIN = 0.08
_ELASTICITY = 0.11
_HEAVIEST = 8
_TRIALS = 2
_QUICK_PRUNE_PERCENT = 45


class Group(NamedTuple):
    name: str
    text_bytes: int
    weight: float
    tokens: int


def check_groups(groups: dict[str, int], config: TrainConfig) -> None:
    if len(groups) < 2:
        found = f"all the text is in {next(iter(groups))[:200]!r}"
        way_out = (
            f'Check that the files have the column "{config.balance_by}".'
            if config.balance_by
            else "Give each language a CORPUS argument of its own, or pass --balance-by COLUMN."
        )
        raise ThunderTokError(f"--balance needs two or more groups, but {found}. {way_out}")


def choose_weights(shards: Shards, candidates: Candidates, size: int, checkpoints: Checkpoints) -> np.ndarray:
    """A weight for each group, in WEIGHT_UNIT, for a vocabulary with `size` learned tokens."""
    seeds = candidates.seeds.strings
    quick = replace(
        candidates, config=candidates.config.model_copy(update={"prune_percent": _QUICK_PRUNE_PERCENT})
    )

    def tokens_after_pruning(candidates: Candidates, weights: np.ndarray, step: str) -> np.ndarray:
        def prune() -> np.ndarray:
            left = candidates
            while len(left) > size:
                usage = shards.evaluate(
                    seeds, left.log_probabilities(), step, "entropy", weights, "balancing"
                )
                left = left.measured(**usage)
                left = left.keep_best(max(left.next_size(), size))
            return shards.group_tokens(seeds, left.log_probabilities(), step)

        return checkpoints.array(step, prune)

    weights = np.full(len(shards.groups()), WEIGHT_UNIT)
    reference = tokens_after_pruning(quick.without(~seeds.search(_WITHIN_A_WORD)), weights, "words")
    for trial in range(1, _TRIALS + 1):
        weights = _adjust(weights, tokens_after_pruning(quick, weights, f"trial-{trial}") / reference)
    return weights


def _adjust(weights: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    wanted = np.maximum(weights * (ratios / (1 - _GAIN)) ** (1 / _ELASTICITY), WEIGHT_UNIT)
    return np.rint(np.minimum(wanted / wanted.min(), _HEAVIEST) * WEIGHT_UNIT).astype(np.int64)


def describe_groups(
    shards: Shards, result: Candidates, weights: np.ndarray, checkpoints: Checkpoints
) -> list[Group]:
    tokens = checkpoints.array(
        "tokens", lambda: shards.group_tokens(result.seeds.strings, result.log_probabilities(), "the result")
    )
    return [
        Group(name, size, weight / WEIGHT_UNIT, count)
        for (name, size), weight, count in zip(
            shards.groups().items(), weights.tolist(), tokens.tolist(), strict=True
        )
    ]
