"""The seed vocabulary: every character, and the most frequent candidates of the whole corpus.

The set is defined by global counts, with ties broken by bytes. With `shortcuts` the candidates' counts are
those in a sample. The sieves and the memory decide only how fast the set is found.
"""

from collections import Counter
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.spelling import from_byte_level
from thundertok.training.chunks import Counted, concatenate, merge
from thundertok.training.config import TrainConfig, specials_of
from thundertok.training.seeds.ranking import merge_ranked, most_frequent
from thundertok.training.seeds.sieve import BEYOND_ALL, SATURATED
from thundertok.training.stages.thresholds import make_sieves
from thundertok.training.workers.memory import ranking_bytes
from thundertok.training.workers.shards import Shards
from thundertok.utils.allocator import return_free_memory


def seed_vocabulary(shards: Shards, config: TrainConfig) -> Counted:
    """The characters, then the candidates, each by falling count."""
    characters = _characters(shards.characters(), with_bytes=config.partial_characters != "none")
    wanted = max(config.seeds - len(characters.counts), 0)
    banned = _spellings_of_specials(config)
    found = _frequent_candidates(shards, wanted + len(banned), shards.least_count())
    with shards.progress.stage("seeds", "ranking"):
        is_banned = pc.is_in(found.strings.to_arrow(), banned).to_numpy(zero_copy_only=False)
        if is_banned.any():
            found = found.take(np.flatnonzero(~is_banned))
        return concatenate([characters, found.part(0, min(wanted, len(found.counts)))])


def _characters(counts: Counter[int], with_bytes: bool) -> Counted:
    characters = Strings.from_list([chr(code).encode() for code in counts])
    seen = Counted(characters, frozen(np.fromiter(counts.values(), np.int64)))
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
    """The `wanted` most frequent candidates that occur `least` times or more, in their order."""
    ceiling = SATURATED
    while wanted:
        best, guessed = _best_survivors(shards, wanted, least, ceiling)
        # Everything as frequent as the guess has passed. If that is enough, nothing was missed.
        if guessed <= least or np.count_nonzero(best.counts >= guessed) == wanted:
            return best
        ceiling = int(best.counts[-1]) if len(best.counts) == wanted else guessed // 2
        del best
    return concatenate([])


def _best_survivors(shards: Shards, wanted: int, least: int, ceiling: int) -> tuple[Counted, int]:
    """The best of what passes the sieves, and the highest threshold that was a guess.

    Survivors are counted in the order of their bytes, in as many passes as memory demands. Once there are
    enough, a later one must be more frequent than the last of them, so any number of ties drops out.
    """
    sieves, threshold = make_sieves(shards, b"", wanted, least, ceiling)
    best, last = shards.survivors(sieves, wanted)
    guessed, passes = threshold, 1
    while last != BEYOND_ALL:
        shards.make_room_for_seeds(ranking_bytes(best.strings))
        floor = int(best.counts[-1]) + 1 if len(best.counts) == wanted else least
        # New sieves cost several passes, and a second pass is often the last.
        if passes > 1 and floor > least and floor >= threshold:
            least = floor
            sieves, threshold = make_sieves(shards, last, wanted, least, ceiling)
            guessed, passes = max(guessed, threshold * (threshold > least)), 0
        found, last = shards.survivors(sieves.between(last, BEYOND_ALL), wanted)
        with shards.progress.stage("seeds", "ranking"):
            found = found.part(0, int(np.count_nonzero(found.counts >= floor)))
            best, passes = merge_ranked([best, found], wanted), passes + 1
            del found
            return_free_memory()
    return best, guessed
