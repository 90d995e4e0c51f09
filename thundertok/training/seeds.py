"""The seed vocabulary: every character, and the most frequent candidates of the whole corpus.

The set is defined by global counts, with ties broken by bytes. The thresholds chosen here decide only
how fast it is found.
"""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.errors import ThunderTokError
from thundertok.strings import Strings, frozen
from thundertok.tokenizer.spelling import from_byte_level
from thundertok.training.chunks import Counted, concatenate, merge, most_frequent
from thundertok.training.config import TrainConfig, specials_of
from thundertok.training.shards import Shards
from thundertok.training.sieve import SATURATED, Sieves

_COUNTERS_A_SEED = 16
_MOST_SIEVES = 6
_UNMERGEABLE = 500_000_000  # Occurrences that still reach a last sieve whose every counter is in use.


def seed_vocabulary(shards: Shards, config: TrainConfig) -> Counted:
    """The characters, then the candidates, each by falling count."""
    characters = _characters(shards.characters(), with_bytes=config.partial_characters != "none")
    wanted = max(config.seeds - len(characters.counts), 0)
    banned = _spellings_of_specials(config)
    found = _frequent_candidates(shards, wanted + len(banned), config.min_count)
    with shards.progress.stage("seeds", "ranking"):
        is_banned = pc.is_in(found.strings.to_arrow(), banned).to_numpy(zero_copy_only=False)
        return concatenate([characters, most_frequent(found.take(np.flatnonzero(~is_banned)), wanted)])


def _characters(counts: np.ndarray, with_bytes: bool) -> Counted:
    codes = np.flatnonzero(counts)
    seen = Counted(Strings.from_list([chr(code).encode() for code in codes.tolist()]), frozen(counts[codes]))
    if with_bytes:
        sizes = np.diff(seen.strings.offsets)
        byte_counts = np.zeros(256, np.int64)
        np.add.at(byte_counts, seen.strings.data, np.repeat(seen.counts * (sizes > 1), sizes))
        seen = merge([seen, Counted(Strings.from_list([bytes([byte]) for byte in range(256)]), byte_counts)])
    return most_frequent(seen, len(seen.counts))


def _spellings_of_specials(config: TrainConfig) -> pa.Array:
    """A learned token with a special token's spelling would take over its id in `tokenizers`."""
    spellings = {token.encode() for token in specials_of(config).tokens}
    if config.partial_characters != "none":
        for token in specials_of(config).tokens:
            with suppress(UnicodeEncodeError):
                spellings.add(from_byte_level(token))
    return pa.array(sorted(spellings), pa.large_binary())


def _frequent_candidates(shards: Shards, wanted: int, least: int) -> Counted:
    """A superset of the `wanted` most frequent candidates that occur `least` times or more."""
    _, chosen = shards.tallies()
    bits = max(min(_COUNTERS_A_SEED * wanted, 4 * chosen.bytes).bit_length(), 10)
    ceiling = SATURATED
    while True:
        sieves, threshold = _make_sieves(shards, Sieves.none(bits), wanted, least, ceiling)
        found = shards.survivors(sieves, wanted)
        # Everything as frequent as the threshold has passed. If that is enough, nothing was missed.
        if threshold <= least or np.count_nonzero(found.counts >= threshold) >= wanted:
            return found
        enough = len(found.counts) >= wanted
        ceiling = int(np.partition(found.counts, -wanted)[-wanted]) if enough else threshold // 2


def _make_sieves(shards: Shards, sieves: Sieves, wanted: int, least: int, ceiling: int) -> tuple[Sieves, int]:
    """Add sieves until few candidates reach the last one. Also gives the highest threshold used."""
    highest, crowding = 0, 2.0
    while True:
        sketch = shards.sketch(sieves)
        sample = np.sort(sketch[: 1 << 18])  # Counters are filled at random, so any stretch stands for all.
        before, crowding = crowding, np.count_nonzero(sample) / len(sample)
        # Counters overstate: by about the median if they are crowded, and where frequent candidates meet.
        rank = min(int(1.2 * wanted * len(sample) / len(sketch)) + 32, len(sample))
        estimate = (int(sample[-rank]) - int(sample[len(sample) // 2])) * (0.75 if crowding > 0.5 else 1)
        threshold = min(max(min(int(estimate), ceiling), least), SATURATED)
        sieves, highest = sieves.and_(sketch >= threshold), max(highest, threshold)
        if (
            len(sieves.bitmaps) == _MOST_SIEVES
            and crowding == 1
            and sample.mean() * len(sketch) > _UNMERGEABLE
        ):
            raise ThunderTokError(
                "this corpus has too many distinct candidates to rank in bounded memory. Lower "
                "max_token_bytes, raise seeds, or choose a stricter value of phrases."
            )
        if (
            crowding < 0.5
            or len(sieves.bitmaps) == _MOST_SIEVES
            or (crowding > 0.95 * before and before < 0.99)
        ):
            return sieves, highest
        del sketch
