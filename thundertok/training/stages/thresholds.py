"""Chooses the limit and the threshold of each sieve. The choice decides the time, and never the seeds."""

import math

import numpy as np

from thundertok.training.samples import GRAINS, WHOLE
from thundertok.training.seeds.sieve import CENSUS_STRIDE, NO_LIMIT, SAMPLED, SATURATED, Sieves
from thundertok.training.workers.shards import Shards

_COUNTERS_A_SEED = 16
_MOST_SKETCHES = 10
_LOAD = 0.4  # Candidates for each counter, as a share of the threshold. More, and chance alone reaches it.
_STRAYS = 2  # So many for each seed still fit the exact count, and cost less there than one more sieve.
_NARROW, _HEADROOM = 255, 4  # Counters of a byte fit the cache, and serve thresholds well below their top.
_TEXT_A_COUNT = 10  # The last seed occurs about once in this many bytes of text for each seed.


def make_sieves(shards: Shards, after: bytes, wanted: int, least: int, ceiling: int) -> tuple[Sieves, int]:
    """Sieves that few candidates beyond `after` pass but the `wanted` most frequent of them.

    Each sieve takes in as many more lengths as its sketch can bear. Also gives the highest threshold,
    which lies between `least` and `ceiling` if they allow.
    """
    census = shards.census(Sieves.none(10, after))
    counters = min(_COUNTERS_A_SEED * wanted, 4 * CENSUS_STRIDE * int(census.sum()))
    sieves = Sieves.none(max(counters.bit_length(), 10), after)
    rate = shards.seed_rate()
    text = shards.tallies()[1].bytes * (1 if rate == WHOLE else GRAINS * rate / WHOLE)
    expected = min(text / (_TEXT_A_COUNT * wanted), ceiling)
    threshold, lowest_limit = min(least, SATURATED), 2
    highest = _NARROW if _HEADROOM * max(expected, threshold) <= _NARROW else SATURATED
    load = _LOAD * (1 << sieves.bits) / CENSUS_STRIDE / (1 if rate == WHOLE else GRAINS)
    for _ in range(_MOST_SKETCHES):
        fitting = int(np.searchsorted(np.cumsum(census), load * max(expected, threshold), "right"))
        if fitting < NO_LIMIT and not len(sieves.limits):  # Another must follow, so this one may be quick.
            fitting = min(fitting, int(np.searchsorted(np.cumsum(census), census.sum() / 2)))
        limit = max(fitting, lowest_limit)
        table, sample = np.split(shards.sketch(sieves, limit, highest), [1 << sieves.bits])
        count, noise = _last_in(sample, wanted)
        if count == highest == _NARROW:
            highest = SATURATED
            continue
        guess = max(min(round(count - 2 * noise), ceiling), threshold)
        some = table[: 1 << 18]  # Counters are filled at random, so any stretch stands for all.
        frequent = SAMPLED * int(np.count_nonzero(sample >= guess))
        # No sieve tells ties apart. But in a crowded sample, two that merely met look like a frequent one.
        by_chance = SAMPLED * np.count_nonzero(sample) ** 2 / len(sample)
        has_many_ties = frequent - by_chance > len(table) / 4
        if np.mean(some >= guess) > 0.6 and limit > lowest_limit and not has_many_ties:
            # It would hold little back, so it is made again with fewer lengths.
            load = min(load, census[:limit].sum() / max(expected, threshold)) / 3
        else:
            sieves, threshold = sieves.and_(table >= guess, limit), guess
            lowest_limit = min(limit + limit // 4 + 1, NO_LIMIT)
            strays = _strays(some, sample, guess, frequent) if limit == NO_LIMIT else math.inf
            if has_many_ties or strays < _STRAYS * wanted:
                break
            if limit < NO_LIMIT:
                census = shards.census(sieves)
        del table, sample, some
    return sieves, threshold


def _last_in(sample: np.ndarray, wanted: int) -> tuple[int, float]:
    """A counter that `wanted` candidates very probably reach, and what the rare candidates add to one."""
    ordered, share = np.sort(sample, kind="stable"), wanted / SAMPLED
    rank = min(int(1.03 * share + 4 * math.sqrt(share)) + 4, len(sample))
    return int(ordered[-rank]), ordered[: len(sample) - rank + 1].mean()


def _strays(table: np.ndarray, sample: np.ndarray, threshold: int, frequent: int) -> float:
    """About how many rare candidates pass because they share a counter."""
    distinct = -SAMPLED * len(sample) * math.log(max(np.mean(sample == 0), 1e-3))
    return max(distinct - frequent, 0) * float(np.mean(table >= max(threshold - 1, 1)))
