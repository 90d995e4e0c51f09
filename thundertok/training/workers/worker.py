"""A worker: the owner of some shards and of one partition of the tokens. A thread or a Ray actor runs it.

Its shards hold the chunks of one range of hashes, so each chunk's count f(y) is global. Its state is a
function of that range, the corpus and the seeds, so a team of any size can rebuild it. All workers run
the same method at the same time, and exchange what it needs among themselves.
"""

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from thundertok.corpus import Piece, Sample, Selection, Survey, survey
from thundertok.distributed.exchange import Peers
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import TokenLinks
from thundertok.tokenizer.scanner import CODE_POINTS
from thundertok.tokenizer.viterbi import SCORE_SCALE
from thundertok.training.checkpoints import ShardFile, WorkFolder
from thundertok.training.chunks import Counted, split_by_hash
from thundertok.training.config import TrainConfig, most_places
from thundertok.training.cutting import most_pages
from thundertok.training.origins import Chunks
from thundertok.training.rounds.lattice import RoundModel, build_lattice, build_round_model
from thundertok.training.rounds.places import bits_set, count_places, merge_marks, merge_places
from thundertok.training.rounds.scores import Measure, Partition, Usage, score_partition
from thundertok.training.samples import WHOLE, ChunkSample, lots_of, thinned
from thundertok.training.seeds.filters import Rules
from thundertok.training.seeds.ranking import most_frequent
from thundertok.training.seeds.runs import Runs
from thundertok.training.seeds.sieve import (
    CENSUS_STRIDE,
    NO_LIMIT,
    Sieves,
    add_to_census,
    add_to_sketch,
    new_sketch,
)
from thundertok.training.seeds.survivors import Survivors, up_to
from thundertok.training.seeds.words import add_characters
from thundertok.training.spill import MemoryBudget, SpillList
from thundertok.training.workers import sharing
from thundertok.training.workers.intake import Division, Inbox, Reading, Wave, join_waves, read_waves
from thundertok.training.workers.lattices import Lattices, Matcher, unit_of
from thundertok.training.workers.memory import MemoryPlan, check_chunks, room_for_seeds, room_for_shard
from thundertok.utils.allocator import return_free_memory
from thundertok.utils.resources import peak_memory


class Shared:
    """What the workers of one process have in common."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._built: tuple[np.ndarray, RoundModel] | None = None

    def round_model(self, seeds: Strings, links: TokenLinks, log_probabilities: np.ndarray) -> RoundModel:
        with self._lock:
            if self._built is None or self._built[0] is not log_probabilities:
                self._built = None  # Frees the last round's before this one's is made.
                self._built = log_probabilities, build_round_model(seeds, links, log_probabilities)
            return self._built[1]

    def forget_model(self) -> None:
        """It lives on in the workers that still use it."""
        with self._lock:
            self._built = None


class Worker:
    def __init__(self, peers: Peers, config: TrainConfig, plan: MemoryPlan, shared: Shared) -> None:
        self.peers, self._config, self._plan, self._shared = peers, config, plan, shared
        self.fraction_done = 0.0  # Of the method that runs.
        self._budget = MemoryBudget(plan.resident_bytes)
        self._chunks, self._samples = SpillList(self._budget), SpillList(self._budget)
        self._lattices = Lattices(self._budget)
        self._runs = Runs(Rules.of(config), self._budget, plan.shard_bytes)
        self._inbox: Inbox | None = None
        self._ranges: list[ShardFile] = []
        self._model: RoundModel | None = None

    def forget(self) -> None:
        for store in (self._chunks, self._samples, self._runs, self._lattices, self._inbox):
            if store is not None:
                store.clear()

    def report(self) -> tuple[int, int]:
        """The process's peak memory, and the bytes that this worker spilled."""
        return peak_memory(), self._budget.spilled

    def _until_stopped(self, items: Any) -> Iterator[Any]:
        for item in items:
            if self.peers.is_closed:
                raise CancelledError
            yield item

    def _shards(self) -> Iterator[int]:
        return_free_memory()  # What the stage needed for setting up,
        for shard in self._until_stopped(range(len(self._ranges))):
            self.fraction_done = shard / len(self._ranges)
            yield shard
        return_free_memory()  # and then for its work.

    def _shard(self, shard: int) -> Chunks:
        return Chunks.from_stored(*self._chunks[shard])

    # Documents to shards.

    def survey(self, sample: Sample, pieces: Sequence[Piece]) -> Survey | None:
        return sharing.total(self.peers, survey(self._until_stopped(pieces), sample))

    def _open_inbox(self, division: Division) -> Inbox:
        start, end = (division.first_hash(self.peers.rank + step) for step in (0, 1))
        self._inbox = Inbox(start, end, self._budget)
        return self._inbox

    def read(
        self, selection: Selection, division: Division, corpus_size: int, pieces: Sequence[Piece]
    ) -> Reading | None:
        """Read these pieces, and take in the chunks that belong here from all workers."""

        def checked(wave: Wave) -> Wave:
            check_chunks(wave.chunks.counted, self._config, self._plan)
            return wave

        inbox, reading = self._open_inbox(division), Reading()
        waves = map(checked, read_waves(pieces, selection, self._config, reading))
        for wave in self.peers.exchange_each(waves, division.split, join_waves):
            inbox.add(wave.chunks)
            self.fraction_done = wave.estimate_done / max(corpus_size, 1)
            if not wave.still_reading:
                break
            del wave
        return sharing.total(self.peers, reading)

    def load_chunks(self, work: WorkFolder, division: Division, files: Sequence[ShardFile]) -> None:
        inbox = self._open_inbox(division)
        for number, file in enumerate(self._until_stopped(files)):
            self.fraction_done = number / len(files)
            inbox.add(*split_by_hash(work.read_shard(file), [inbox.start, inbox.end]))

    def close_inbox(self, division: Division) -> tuple[int, int]:
        """Gives the number of shards, and the bytes of their chunks."""
        assert self._inbox is not None
        size = 0
        shards = self._inbox.shards(division.shards_of(self.peers.rank), self._plan, most_pages(self._config))
        for start, end, chunks in self._until_stopped(shards):
            self._budget.set_aside("shards", room_for_shard(chunks.counted, self._config, self._plan))
            self._ranges.append(ShardFile(start, end))
            self._chunks.append(*chunks.stored())
            size += len(chunks.strings.data)
        self._inbox = None
        return len(self._ranges), size

    def save_chunks(self, work: WorkFolder) -> list[ShardFile]:
        return [work.write_shard(self._ranges[shard], self._shard(shard)) for shard in self._shards()]

    # Shards to seeds.

    def sort_suffixes(self, weights: dict[int, int], rate: int) -> None:
        """The seeds are to be counted under these weights of groups, in a sample with that rate."""
        self._seed_weights, self._characters = weights, np.zeros(CODE_POINTS, np.int64)
        for shard in self._shards():
            chunks = self._shard(shard).as_seen(weights)
            add_characters(chunks, self._characters)
            if rate < WHOLE:
                counts = thinned(chunks.counts, lots_of(chunks.strings), rate)
                chunks = Counted(chunks.strings, counts).take(np.flatnonzero(counts))
                self._samples.append(*chunks.stored())
            self._runs.add(chunks, is_last=shard == len(self._ranges) - 1)

    def count_characters(self) -> Counter[int] | None:
        codes = np.flatnonzero(self._characters)
        counts = Counter(dict(zip(codes.tolist(), self._characters[codes].tolist(), strict=True)))
        return sharing.total(self.peers, counts)

    def _for_seeds(self, shard: int) -> Counted:
        if not len(self._samples):
            return self._shard(shard).as_seen(self._seed_weights)
        return Counted.from_stored(*self._samples[shard])

    def _candidates(self, stride: int = 1) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for shard in self._shards():
            yield from self._runs.of_shard(shard, self._for_seeds(shard), stride)

    def take_census(self, sieves: Sieves) -> np.ndarray | None:
        census = np.zeros(NO_LIMIT, np.int64)
        for text, runs in self._candidates(CENSUS_STRIDE):
            add_to_census(text, runs, sieves, census)
        return sharing.total(self.peers, census)

    def sketch(self, sieves: Sieves, limit: int, highest: int) -> np.ndarray:
        """This worker's slice of the global sketch."""
        sketch = new_sketch(sieves.bits, highest)
        for text, runs in self._candidates():
            add_to_sketch(text, runs, sieves, limit, sketch)
        return sharing.own_slice(self.peers, sketch, sharing.add_sketches)

    def collect_survivors(self, sieves: Sieves) -> bytes | None:
        """Gives the last string up to which every worker has counted them."""
        self._survivors = Survivors(sieves, self._config.seeds)
        for text, runs in self._candidates():
            self._survivors.add(text, runs)
        return self.peers.reduce(self._survivors.last, min)

    def _take_survivors(self, last: bytes) -> Counted:
        totals = self._survivors.totals()
        del self._survivors
        return_free_memory()
        return up_to(totals, last)

    def rank_survivors(self, wanted: int, least: int, last: bytes) -> None:
        merged = sharing.own_strings(self.peers, self._take_survivors(last))
        return_free_memory()
        self._ranked = most_frequent(merged, wanted, least)
        del merged
        return_free_memory()

    def best_survivors(self, count: int) -> Counted:
        return self._ranked.part(0, min(count, len(self._ranked.counts)))

    def drop_survivors(self) -> None:
        del self._ranked
        return_free_memory()

    def drop_runs(self) -> None:
        self._runs.clear()
        self._samples.clear()

    def make_room_for_seeds(self, needed: int) -> None:
        self._budget.set_aside("seeds", room_for_seeds(needed, self._config, self._plan))

    # Rounds.

    def match(self, matcher: Matcher) -> None:
        """Each shard's lattice takes the place of its text."""
        self._seeds, self._links, self._group_count = matcher.seeds, matcher.links, len(matcher.group_ids)
        if self._config.score != "savings":
            members = np.arange(self.peers.rank, len(matcher.seeds.offsets) - 1, self.peers.size)
            own = Counted.of(matcher.seeds.to_arrow().take(members), members)
            self._partition = Partition(members, build_lattice(own, matcher.automaton))
        for shard in self._shards():
            self._lattices.add(self._shard(shard), matcher)
            self._chunks.release(shard)
            return_free_memory()  # A lattice is too large for the gap that its text leaves.
        self._chunks.clear()  # Closes the file of those that were spilled.

    def marks(self) -> np.ndarray:
        """How many bits the marks have, for this worker's slice of the seeds."""
        marks = self._lattices.marks(self._shards(), self._links)
        return bits_set(frozen(sharing.own_slice(self.peers, marks, merge_marks)))

    def places(self, seeds: np.ndarray) -> np.ndarray:
        """Of this worker's slice of these seeds."""
        table = self._lattices.places(self._shards(), self._links, seeds, most_places(self._config))
        return count_places(sharing.own_slice(self.peers, table, merge_places))

    def segment(
        self,
        log_probabilities: np.ndarray,
        measure: Measure,
        weights: np.ndarray | None,
        sample: ChunkSample | None,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Gives the global counts of this worker's partition, and keeps the sums that their scores need.

        `weights` has one for each group, in WEIGHT_UNIT. The first worker also gives the groups' tokens.
        """
        self._log_probabilities, self._model = frozen(log_probabilities), None
        self._model = self._shared.round_model(self._seeds, self._links, log_probabilities)
        tokens, seed_of = np.zeros(self._group_count, np.int64), self._model.seed_of
        usage = self._lattices.usage(
            self._shards(), self._model, measure == "savings", weights, sample, tokens
        )
        self._shared.forget_model()
        if measure in ("count", "savings"):  # No score needs it, and the exchange takes as much memory.
            self._model = None
        sums = sharing.own_sums(self.peers, seed_of, usage, len(log_probabilities))
        self._sums = sums[:, 1] / unit_of(weights, sample)
        return sums[:, 0] / unit_of(weights, sample), sharing.total(self.peers, tokens)

    def savings(self) -> np.ndarray:
        return self._sums / SCORE_SCALE

    def score(self, usage: Usage, with_entropy: bool) -> np.ndarray:
        assert self._model is not None
        return score_partition(
            self._partition,
            self._seeds,
            self._model,
            self._log_probabilities,
            usage,
            self._sums,
            with_entropy,
        )
