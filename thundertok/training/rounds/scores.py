"""The paper's score, Δℓ − ΔBE, from two sums a token.

With f(x) = Σ f(y) and S(x) = Σ f(y)·log f(y) over the occurrences of x in chunks y, the branching
entropy is f(x)·BE(x) = f(x)·log f(x) − S(x). Let z₁…z_k be the best segmentation of x without x,
N = Σ f and N′ = N + (k − 1)·f(x). Each z gains f(x) and S(x), so

    Δℓ  = f(x)·[log f(x) − log N − Σ log(f(z) + f(x)) + k·log N′]
    ΔBE = f(x)·log f(x) + (k − 1)·S(x) + Σ [f(z)·log f(z) − (f(z) + f(x))·log(f(z) + f(x))]

    Δℓ − ΔBE = f(x)·(k·log N′ − log N) − (k − 1)·S(x) + Σ f(z)·log(1 + f(x)/f(z))
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from thundertok.kernel import at, inline, kernel, prefetch, put
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import FIRST_TOKEN, SEPARATOR
from thundertok.tokenizer.viterbi import LOOK_AHEAD, MAX_LENGTH, TOKENS_AHEAD, best_path, new_path, prefix_of
from thundertok.training.config import Score
from thundertok.training.rounds.lattice import (
    DROPPED,
    LOG_SCALE,
    Lattice,
    RoundModel,
    take_remaining,
    unpack_matches,
)

Measure = Score | Literal["count"]  # What a round gives each token as its score.

_BLOCK = 4096  # Units that are segmented at once, so that their look-ups overlap.
_END = -1  # After the pieces of a token.


class Measured(NamedTuple):
    """The result of a round."""

    counts: np.ndarray  # By seed, under the weights of the groups.
    scores: np.ndarray
    group_tokens: np.ndarray  # How many the text of each group takes. They are 0 if savings are measured.

    def of_seeds(self) -> dict[str, np.ndarray]:
        return {"count": self.counts, "score": self.scores}


class Usage(NamedTuple):
    """The global counts of a round, which every token partition needs."""

    counts: np.ndarray  # f, by seed. For a dropped character: how often it was spelled in bytes.
    byte_counts: np.ndarray  # f of the 256 bytes.
    total: float  # N


def total_usage(seeds: Strings, log_probabilities: np.ndarray, counts: np.ndarray) -> Usage:
    spelled = np.flatnonzero((log_probabilities == DROPPED) & (counts > 0))
    starts, sizes = seeds.offsets[spelled], seeds.offsets[spelled + 1] - seeds.offsets[spelled]
    byte_counts = np.zeros(256, counts.dtype)
    for place in range(4):
        np.add.at(byte_counts, seeds.data[starts[sizes > place] + place], counts[spelled[sizes > place]])
    total = counts.sum() - counts[spelled].sum() + byte_counts.sum()
    return Usage(frozen(counts), frozen(byte_counts), float(total))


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
    scores, capacity = np.zeros(len(partition.members), np.float64), _BLOCK + MAX_LENGTH + LOOK_AHEAD
    matches, path = np.empty(capacity, np.int32), new_path(capacity)
    taken, starts = np.empty(_BLOCK, np.int64), np.zeros(_BLOCK + 1, np.int64)
    upcoming = 0
    while upcoming < len(scores):
        size = count = 0
        while upcoming < len(scores) and count < _BLOCK:
            seed = at(partition.members, upcoming)
            if at(usage.counts, seed) != 0 and at(log_probabilities, seed) != DROPPED:
                count = unpack_matches(partition.lattice, upcoming, upcoming + 1, matches, count)
                taken[size], starts[size + 1] = upcoming, count
                size += 1
            upcoming += 1
        take_remaining(current.token_of, matches, count)
        for start in starts[:size]:
            # x matches only at its own start, so taking its prefix there removes it from the lattice.
            if at(matches, start + 1) != SEPARATOR:
                put(matches, start, prefix_of(current.model, at(matches, start)))

        index = best_path(current.model, matches, count, path)
        for place in range(index, count):  # The pieces become seeds, and what is needed of those is fetched.
            prefetch(current.seed_of, at(path.tokens, place + TOKENS_AHEAD) - FIRST_TOKEN)
            token = at(path.tokens, place)
            piece = at(current.seed_of, token - FIRST_TOKEN) if token != SEPARATOR else _END
            prefetch(log_probabilities, piece)
            prefetch(usage.counts, piece)
            put(path.tokens, place, piece)
        for member in taken[:size]:
            own, pieces, terms = float(at(usage.counts, at(partition.members, member))), 0, 0.0
            is_character = at(path.tokens, index + 1) == _END
            while at(path.tokens, index) != _END:
                piece = at(path.tokens, index)
                index += 1
                if not is_character and at(log_probabilities, piece) != DROPPED:
                    pieces += 1
                    terms += _replacement_term(own, float(at(usage.counts, piece)), with_entropy)
                    continue
                for position in range(at(seeds.offsets, piece), at(seeds.offsets, piece + 1)):
                    pieces += 1
                    other = float(at(usage.byte_counts, at(seeds.data, position)))
                    terms += _replacement_term(own, other, with_entropy)
            index += 1

            total = usage.total + (pieces - 1) * own
            scores[member] = own * (pieces * math.log(total) - math.log(usage.total)) + terms
            if with_entropy:
                scores[member] -= (pieces - 1) * (at(log_sums, member) / LOG_SCALE)
            else:
                scores[member] += own * math.log(own)
    return scores
