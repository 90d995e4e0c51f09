"""What the keys that are `auto` come to, for a vocabulary size and a corpus."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.tokenizer.pretokenizer import Digits
from thundertok.training.chunks import Counted
from thundertok.training.config import MOST_AUTO_PLACES, TrainConfig, digits_of, other_ids_of
from thundertok.training.rounds.pruning import Candidates

_LONGEST_RUN = 80  # The usual width of a line of code.
_USUAL_SIGNS = " -=*#/"
_LONGEST_RUN_FROM = {30_000: _LONGEST_RUN, 7_000: 16}  # By the ids that are free to be learned.
_TELLING_RUN = 4
# One place admits what a single page repeats, so the choice may shrink further before it comes to that.
_CANDIDATES_AN_ID, _FEWEST_CANDIDATES_AN_ID = 4, 1.5


class Fixed(NamedTuple):
    """What decides the tokens that a vocabulary has, however rare they are."""

    digits: Digits
    signs: str
    longest_run: int


def fixed_for(config: TrainConfig, size: int, seeds: Counted | None) -> Fixed:
    """Before the `seeds` are known, it is what any corpus would get."""
    digits = digits_of(config, size)
    if config.whole_runs != "auto":
        return Fixed(digits, config.whole_runs, _LONGEST_RUN)
    free = size - other_ids_of(config) - len(config.required_tokens)
    longest = next((length for least, length in _LONGEST_RUN_FROM.items() if free >= least), 0)
    if seeds is None or config.base is not None or not longest:  # A base has its runs already.
        return Fixed(digits, "", 0)
    runs = pa.array([sign.encode() * _TELLING_RUN for sign in _USUAL_SIGNS], pa.large_binary())
    found = seeds.strings.to_arrow().filter(pc.is_in(seeds.strings.to_arrow(), runs)).to_pylist()
    return Fixed(digits, "".join(sorted(chr(run[0]) for run in found)), longest)


def discount_phrases(seeds: Counted, places: np.ndarray) -> np.ndarray:
    """Each seed's places as `auto` counts them. A rare phrase is less likely to recur than a rare word."""
    few = np.flatnonzero((places > 1) & (places < MOST_AUTO_PLACES))
    places = places.copy()
    places[few[seeds.take(few).strings.search(r"\S\s")]] //= 2
    return places


def places_for(candidates: Candidates, places: np.ndarray, size: int) -> int:
    """The most places that still leave the rounds a choice."""
    if (wanted := candidates.config.min_places) != "auto":
        return wanted
    left = places[candidates.alive & ~candidates.kept]
    free = size - other_ids_of(candidates.config) - np.count_nonzero(candidates.kept)
    for least in range(MOST_AUTO_PLACES, 2, -1):
        if np.count_nonzero(left >= least) >= _CANDIDATES_AN_ID * free:
            return least
    return 2 if np.count_nonzero(left >= 2) >= _FEWEST_CANDIDATES_AN_ID * free else 1
