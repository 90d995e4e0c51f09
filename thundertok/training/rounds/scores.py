"""The paper's score, Δℓ − ΔBE, from two sums a token.

With f(x) = Σ f(y) and S(x) = Σ f(y)·log f(y) over the occurrences of x in chunks y, the branching
entropy is f(x)·BE(x) = f(x)·log f(x) − S(x). Let z₁…z_k be the best segmentation of x without x,
N = Σ f and N′ = N + (k − 1)·f(x). Each z gains f(x) and S(x), so

    Δℓ  = f(x)·[log f(x) − log N − Σ log(f(z) + f(x)) + k·log N′]
    ΔBE = f(x)·log f(x) + (k − 1)·S(x) + Σ [f(z)·log f(z) − (f(z) + f(x))·log(f(z) + f(x))]

    Δℓ − ΔBE = f(x)·(k·log N′ − log N) − (k − 1)·S(x) + Σ f(z)·log(1 + f(x)/f(z))
"""

import math
from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, inline, kernel
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import FIRST_TOKEN
from thundertok.tokenizer.viterbi import MAX_LENGTH, best_path, new_path, prefix_of
from thundertok.training.rounds.lattice import DROPPED, LOG_SCALE, Lattice, RoundModel, current_matches


class Usage(NamedTuple):
    """The global counts of a round, which every token partition needs."""

    counts: np.ndarray  # f, by seed. For a dropped character: how often it was spelled in bytes.
    byte_counts: np.ndarray  # f of the 256 bytes.
    total: float  # N


def total_usage(seeds: Strings, log_probabilities: np.ndarray, counts: np.ndarray) -> Usage:
    dropped = log_probabilities == DROPPED
    spelled = np.flatnonzero(dropped & (counts > 0))
    starts, sizes = seeds.offsets[spelled], np.diff(seeds.offsets)[spelled]
    byte_counts = np.zeros(256, counts.dtype)
    for place in range(4):
        np.add.at(byte_counts, seeds.data[starts[sizes > place] + place], counts[spelled[sizes > place]])
    return Usage(frozen(counts), frozen(byte_counts), float(counts[~dropped].sum() + byte_counts.sum()))


class Partition(NamedTuple):
    """Some of the seeds, each matched against all seeds as if it were a chunk."""

    members: np.ndarray
    lattice: Lattice


@inline
def _replacement_term(own: float, other: float, with_entropy: bool) -> float:
    """What a token z with f(z) = `other` adds to the score of x with f(x) = `own`."""
    if not with_entropy:
        return -own * math.log(own + other)
    return other * math.log1p(own / other) if other > 0 else 0.0


@kernel
def score_partition(
    partition: Partition,
    seeds: Strings,
    current: RoundModel,
    log_probabilities: np.ndarray,
    usage: Usage,
    log_sums: np.ndarray,
    with_entropy: bool,
) -> np.ndarray:
    """The score of each member, whose S is in `log_sums`. It is 0 for one that is dropped or unused."""
    scores = np.zeros(len(partition.members), np.float64)
    matches, path = np.empty(MAX_LENGTH + 1, np.int32), new_path(MAX_LENGTH + 1)
    for member in range(len(scores)):
        seed = at(partition.members, member)
        own = float(at(usage.counts, seed))
        if own == 0 or at(log_probabilities, seed) == DROPPED:
            continue
        # x matches only at its own start, so taking its prefix there removes it from the lattice.
        count = current_matches(partition.lattice, member, member + 1, current.token_of, matches) - 1
        if count > 1:
            matches[0] = prefix_of(current.model, at(matches, 0))

        pieces, terms = 0, 0.0
        for index in range(best_path(current.model, matches, count, path), count):
            piece = at(current.seed_of, at(path.tokens, index) - FIRST_TOKEN)
            if count > 1 and at(log_probabilities, piece) != DROPPED:
                pieces += 1
                terms += _replacement_term(own, float(at(usage.counts, piece)), with_entropy)
                continue
            for position in range(at(seeds.offsets, piece), at(seeds.offsets, piece + 1)):
                pieces += 1
                terms += _replacement_term(
                    own, float(at(usage.byte_counts, at(seeds.data, position))), with_entropy
                )

        scores[member] = (
            own * (pieces * math.log(usage.total + (pieces - 1) * own) - math.log(usage.total)) + terms
        )
        if with_entropy:
            scores[member] -= (pieces - 1) * (at(log_sums, member) / LOG_SCALE)
        else:
            scores[member] += own * math.log(own)
    return scores
