"""Segments a shard under the current vocabulary, and sums what the score needs.

The vocabulary only shrinks, so text is matched against the seeds once. In each round a table takes
every seed to its longest prefix that is still there. The lattice itself is never written again.
"""

import math
from typing import NamedTuple

import numpy as np

from thundertok.kernel import at, inline, kernel, prefetch, put, subroutine
from thundertok.kernel.intrinsics import put_eight_bytes, unpack_eight
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import (
    FIRST_TOKEN,
    SEPARATOR,
    Automaton,
    TokenLinks,
    find_matches,
    new_streams,
    read_symbols,
)
from thundertok.tokenizer.viterbi import (
    FALLBACK_PENALTY,
    LOOK_AHEAD,
    TOKENS_AHEAD,
    Model,
    best_path,
    block_capacity,
    build_model,
    long_ones_last,
    new_path,
    next_block,
    with_stand_ins,
)
from thundertok.training.chunks import Counted, narrowed, offsets_of
from thundertok.utils.allocator import return_free_memory

DROPPED = 1  # In place of a log-probability.
_CHUNKS_AHEAD = 8
LOG_SCALE = 1 << 16  # S(x) is summed in fixed point, so that the order of the terms cannot matter.


class Lattice(NamedTuple):
    """The longest seed at each position, in `bits` bits (20 for a million seeds), the lowest first.

    Chunk i has `offsets[i + 1] - offsets[i]` positions from `starts[i]` on, the last of them a SEPARATOR.
    """

    packed: np.ndarray
    offsets: np.ndarray
    counts: np.ndarray
    bits: int
    starts: np.ndarray

    @classmethod
    def of(cls, packed: np.ndarray, offsets: np.ndarray, counts: np.ndarray, bits: int) -> "Lattice":
        """With all the chunks that are packed."""
        return cls(frozen(packed), frozen(offsets), frozen(counts), bits, frozen(offsets[:-1]))

    def stored(self) -> list[np.ndarray]:
        """The arrays of one that has all its chunks, in little room."""
        return [self.packed, narrowed(np.diff(self.offsets)), narrowed(self.counts)]

    @classmethod
    def from_stored(cls, packed: np.ndarray, sizes: np.ndarray, counts: np.ndarray, bits: int) -> "Lattice":
        return cls.of(packed, offsets_of(sizes), counts.astype(np.int64), bits)

    def take(self, chunks: np.ndarray) -> "Lattice":
        """These chunks alone, which rise. Their matches are not copied."""
        offsets = offsets_of(self.offsets[chunks + 1] - self.offsets[chunks])
        counts, starts = frozen(self.counts[chunks]), frozen(self.starts[chunks])
        return self._replace(offsets=frozen(offsets), counts=counts, starts=starts)


class RoundModel(NamedTuple):
    """The seeds that take part in a round, renumbered without gaps.

    A dropped character still takes part, as the path through its bytes.
    """

    model: Model
    token_of: np.ndarray  # For each match, the token that is its longest remaining prefix.
    seed_of: np.ndarray  # For each token after the stand-ins.
    emitted: np.ndarray  # For each token: 1, or the number of its bytes if it is a dropped character.


def build_round_model(seeds: Strings, links: TokenLinks, log_probabilities: np.ndarray) -> RoundModel:
    taking_part = (log_probabilities != DROPPED) | (links.lengths[FIRST_TOKEN:] == 1)
    seed_of = np.flatnonzero(taking_part).astype(np.int32)
    seed_of = seed_of[long_ones_last(links.lengths[FIRST_TOKEN + seed_of])]
    kept = np.concatenate([np.arange(FIRST_TOKEN, dtype=np.int32), FIRST_TOKEN + seed_of])
    token_of = np.full(len(links.lengths), -1, np.int32)
    token_of[kept] = np.arange(len(kept), dtype=np.int32)
    _follow_prefixes(token_of, frozen(links.prefix_link))

    lowest, scores = min(int(log_probabilities.min()), 0), log_probabilities[seed_of]
    dropped, emitted = np.flatnonzero(scores == DROPPED), np.ones(len(kept), np.uint8)
    scores[dropped] = lowest - FALLBACK_PENALTY
    emitted[FIRST_TOKEN + dropped] = seeds.offsets[seed_of[dropped] + 1] - seeds.offsets[seed_of[dropped]]
    remaining = TokenLinks(token_of[links.prefix_link[kept]], links.lengths[kept])
    del kept, taking_part
    return_free_memory()  # The rows of a million seeds make the peak of a run.
    return RoundModel(build_model(remaining, with_stand_ins(scores, lowest)), token_of, seed_of, emitted)


@kernel
def _follow_prefixes(token_of: np.ndarray, prefix_link: np.ndarray) -> None:
    for seed in range(len(token_of)):
        prefix = seed
        while at(token_of, prefix) < 0:
            prefix = at(prefix_link, prefix)
        token_of[seed] = at(token_of, prefix)


def build_lattice(chunks: Counted, automaton: Automaton) -> Lattice:
    bits = automaton.last_token.bit_length()
    data, offsets = chunks.strings
    units = len(data) if len(automaton.symbol_of) == 256 else np.count_nonzero(data.view(np.int8) >= -0x40)
    packed = np.zeros((units + len(offsets) + 7) * bits // 8 + 8, np.uint8)  # Eight are read at a time.
    bounds = np.zeros(len(offsets), np.int64)
    _match_chunks(chunks.strings, automaton, bits, packed, bounds)
    return Lattice.of(packed, bounds, chunks.counts, bits)


@kernel
def _match_chunks(
    chunks: Strings, automaton: Automaton, bits: int, packed: np.ndarray, bounds: np.ndarray
) -> None:
    capacity = block_capacity(chunks.offsets)
    symbols, matches, streams = np.empty(capacity, np.int32), np.empty(capacity, np.int32), new_streams()
    chunk = 0
    while chunk < len(bounds) - 1:
        start = at(bounds, chunk)
        last = next_block(chunks.offsets, chunk)
        count = read_symbols(chunks, chunk, last, automaton.symbol_of, symbols, bounds)
        find_matches(automaton, symbols, count, matches, streams)
        put(matches, count, 0)
        bit = start * bits
        pending = at(packed, bit >> 3)  # The bits of the byte that is being filled.
        for position in range(0, count, 2):
            pending |= (at(matches, position) | at(matches, position + 1) << bits) << (bit & 7)
            put_eight_bytes(packed, bit >> 3, pending)
            pending >>= (bit & 7) + 2 * bits & ~7
            bit += 2 * bits
        chunk = last


@inline
def unpack_matches(lattice: Lattice, first: int, last: int, matches: np.ndarray, count: int) -> int:
    """Append the longest seed at each position of chunks `first` to `last - 1`. Returns the new count."""
    starts, offsets = lattice.starts, lattice.offsets
    are_adjacent = at(starts, last - 1) - at(starts, first) == at(offsets, last - 1) - at(offsets, first)
    at_once = last - first if are_adjacent else 1
    for chunk in range(first, last, at_once):
        prefetch(lattice.packed, at(starts, min(chunk + _CHUNKS_AHEAD, last - 1)) * lattice.bits >> 3)
        byte, bit = divmod(at(starts, chunk) * lattice.bits, 8)
        end = count + at(offsets, chunk + at_once) - at(offsets, chunk)
        for place in range(count, end, 8):  # What is written beyond them is overwritten.
            unpack_eight(matches, place, lattice.packed, byte, bit, lattice.bits)
            byte += lattice.bits
        count = end
    return count


@inline
def take_remaining(token_of: np.ndarray, matches: np.ndarray, count: int) -> None:
    """Replace each seed by the longest token that remains of it."""
    for position in range(count):
        prefetch(token_of, at(matches, position + LOOK_AHEAD))
        put(matches, position, at(token_of, at(matches, position)))


@subroutine
def current_matches(
    lattice: Lattice, first: int, last: int, token_of: np.ndarray, matches: np.ndarray
) -> int:
    """Write the longest remaining token at each position of chunks `first` to `last - 1`."""
    count = unpack_matches(lattice, first, last, matches, 0)
    take_remaining(token_of, matches, count)
    return count


@kernel
def add_usage(lattice: Lattice, copies: np.ndarray, current: RoundModel, usage: np.ndarray) -> np.ndarray:
    """For each token x on the best path of a chunk y, add f(y) and f(y)·log f(y) to `usage[x]`.

    The lattice's counts may be weighted. The f(y) under the logarithm is never, and is in `copies`.
    Returns the number of ids that each chunk takes.
    """
    capacity = block_capacity(lattice.offsets)
    matches, path, ids = np.empty(capacity, np.int32), new_path(capacity), np.empty(len(copies), np.int64)
    chunk = 0
    while chunk < len(ids):
        last = next_block(lattice.offsets, chunk)
        count = current_matches(lattice, chunk, last, current.token_of, matches)
        index = best_path(current.model, matches, count, path)
        while chunk < last:
            weight, seen, emitted = at(lattice.counts, chunk), at(copies, chunk), 0
            weighted_log = 0 if seen == 1 else weight * int(math.log(seen) * LOG_SCALE + 0.5)
            while at(path.tokens, index) != SEPARATOR:
                prefetch(usage, 2 * at(path.tokens, index + TOKENS_AHEAD))
                token = at(path.tokens, index)
                put(usage, 2 * token, at(usage, 2 * token) + weight)
                put(usage, 2 * token + 1, at(usage, 2 * token + 1) + weighted_log)
                index, emitted = index + 1, emitted + at(current.emitted, token)
            put(ids, chunk, emitted)
            index, chunk = index + 1, chunk + 1
    return ids
