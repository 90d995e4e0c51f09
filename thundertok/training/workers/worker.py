"""A worker: the owner of some shards and of one partition of the tokens. A thread or a Ray actor runs it.

Its shards hold the chunks of one range of hashes, so each chunk's count f(y) is global. Its state is a
function of that range, the corpus and the seeds, so another worker can rebuild it.
"""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import numpy as np

from thundertok.corpus import Piece, Sample, Selection, Survey, survey
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import FIRST_TOKEN, Automaton, TokenLinks
from thundertok.tokenizer.scanner import CODE_POINTS
from thundertok.tokenizer.viterbi import SCORE_SCALE
from thundertok.training.checkpoints import ShardFile, WorkFolder
from thundertok.training.chunks import HASHES, Counted, even_bounds, merge, most_frequent, split_by_hash
from thundertok.training.config import Score, TrainConfig
from thundertok.training.cutting import Chunks
from thundertok.training.rounds.groups import WEIGHT_UNIT, Labels, add_group_tokens, ids_emitted
from thundertok.training.rounds.lattice import (
    Lattice,
    RoundModel,
    add_usage,
    build_lattice,
    build_round_model,
)
from thundertok.training.rounds.places import add_places, count_places, new_table
from thundertok.training.rounds.savings import add_savings
from thundertok.training.rounds.scores import Partition, Usage, score_partition
from thundertok.training.seeds.filters import Rules
from thundertok.training.seeds.runs import Runs
from thundertok.training.seeds.sieve import (
    CENSUS_STRIDE,
    NO_LIMIT,
    SATURATED,
    Sieves,
    add_to_census,
    add_to_sketch,
    new_sketch,
)
from thundertok.training.seeds.suffixes import count_characters
from thundertok.training.seeds.survivors import Survivors, up_to
from thundertok.training.workers.allocator import return_free_memory
from thundertok.training.workers.intake import Inbox, read_waves
from thundertok.training.workers.memory import MemoryPlan, check_chunks, room_for_seeds, room_for_shard
from thundertok.training.workers.spill import MemoryBudget, SpillList
from thundertok.utils.resources import peak_memory

STEPS = 8  # Work on all shards is cut into this many calls, by which the driver shows progress.


class Matcher(NamedTuple):
    seeds: Strings
    automaton: Automaton
    links: TokenLinks
    group_ids: np.ndarray


class Shared:
    """What the workers of one process have in common."""

    def __init__(self) -> None:
        self.stopping = False
        self._lock = threading.Lock()
        self._built: tuple[np.ndarray, RoundModel] | None = None

    def round_model(self, links: TokenLinks, log_probabilities: np.ndarray) -> RoundModel:
        with self._lock:
            if self._built is None or self._built[0] is not log_probabilities:
                self._built = None  # Frees the last round's before this one's is made.
                self._built = log_probabilities, build_round_model(links, log_probabilities)
            return self._built[1]


class Worker:
    def __init__(
        self, index: int, team_size: int, config: TrainConfig, plan: MemoryPlan, shared: Shared
    ) -> None:
        self._index, self._team_size, self._config, self._plan = index, team_size, config, plan
        self._shared = shared
        self._budget = MemoryBudget(plan.resident_bytes)
        self._chunks, self._lattices, self._labels = (SpillList(self._budget) for _ in range(3))
        self._rules = Rules.of(config)
        self._runs = Runs(self._rules, self._budget, plan.shard_bytes)
        self._inbox: Inbox | None = None
        self._ranges: list[ShardFile] = []

    def forget(self) -> None:
        for store in (self._chunks, self._runs, self._lattices, self._labels, self._inbox):
            if store is not None:
                store.clear()
        self._inbox, self._ranges = None, []

    def report(self) -> tuple[int, int]:
        """The process's peak memory, and the bytes that this worker spilled."""
        return peak_memory(), self._budget.spilled

    def _until_stopped(self, items: Any) -> Iterator[Any]:
        for item in items:
            if self._shared.stopping:
                raise CancelledError
            yield item

    def _shards_of(self, step: int) -> Iterator[int]:
        yield from self._until_stopped(range(*even_bounds(0, len(self._ranges), STEPS)[step : step + 2]))
        if step in (0, STEPS - 1):  # What the stage needed for setting up, and then for its work.
            return_free_memory()

    def _shard(self, shard: int) -> Counted:
        return self._with_origins(shard).counted

    def _with_origins(self, shard: int) -> Chunks:
        return Chunks.of_arrays(*self._chunks[shard])

    # Documents to shards.

    def survey(self, pieces: Sequence[Piece], sample: Sample) -> Survey:
        return survey(self._until_stopped(pieces), sample)

    def add_surveys(self, left: Survey, right: Survey) -> Survey:
        return left + right

    def open_inbox(self, start: int, end: int) -> None:
        self.forget()
        self._inbox = Inbox(start, end, self._budget)

    def start_reading(self, pieces: Sequence[Piece], selection: Selection, bounds: Sequence[int]) -> None:
        self._waves = read_waves(pieces, selection, bounds, self._config)

    def send_chunks(self) -> list[Any]:
        wave = next(self._waves)
        check_chunks((part.counted for part in wave if isinstance(part, Chunks)), self._config, self._plan)
        return wave

    def receive_chunks(self, *parts: Chunks) -> None:
        if self._inbox is not None:  # Otherwise the corpus is being read again for another worker.
            self._inbox.add(parts)

    def load_chunks(self, work: WorkFolder, files: Sequence[ShardFile]) -> None:
        inbox = self._inbox
        assert inbox is not None
        for file in self._until_stopped(files):
            if file.start < inbox.end and inbox.start < file.end:
                inbox.add(split_by_hash(work.read_shard(file), [inbox.start, inbox.end]))

    def close_inbox(self, shard_count: int | None) -> int:
        assert self._inbox is not None
        for start, end, chunks in self._until_stopped(self._inbox.shards(shard_count, self._plan)):
            self._budget.set_aside("shards", room_for_shard(chunks.counted, self._config, self._plan))
            self._ranges.append(ShardFile(start, end))
            self._chunks.append(*chunks.arrays())
        self._inbox = None
        return len(self._ranges)

    def save_chunks(self, work: WorkFolder) -> list[ShardFile]:
        shards = self._until_stopped(range(len(self._ranges)))
        return [work.write_shard(self._ranges[shard], self._with_origins(shard)) for shard in shards]

    # Shards to seeds.

    def count_characters(self) -> tuple[np.ndarray, np.ndarray]:
        counts = np.zeros(CODE_POINTS, np.int64)
        for shard in self._until_stopped(range(len(self._ranges))):
            counts += count_characters(self._shard(shard))
        return np.flatnonzero(counts), counts[counts > 0]

    def sort_suffixes(self, step: int) -> None:
        for shard in self._shards_of(step):
            if shard == self._runs.shards_added:  # A step is repeated when another worker was lost during it.
                self._runs.add(self._shard(shard), is_last=shard == len(self._ranges) - 1)

    def _candidates(self, step: int) -> Iterator[list[np.ndarray]]:
        for shard in self._shards_of(step):
            yield from self._runs.of_shard(shard, self._shard(shard))

    def take_census(self, sieves: Sieves) -> np.ndarray:
        census = np.zeros(NO_LIMIT, np.int64)
        for shard in self._until_stopped(range(len(self._ranges))):
            for text, runs in self._runs.of_shard(shard, self._shard(shard), CENSUS_STRIDE):
                add_to_census(text, runs, self._rules, sieves, census)
        return census

    def fill_sketch(self, step: int, sieves: Sieves, limit: int) -> None:
        if step == 0:
            self._sketch = new_sketch(sieves.bits)
        for text, runs in self._candidates(step):
            add_to_sketch(text, runs, self._rules, sieves, limit, self._sketch)

    def send_sketch(self) -> list[Any]:
        parts = np.array_split(self._sketch, self._team_size)
        del self._sketch
        return [*parts, None]

    def sum_sketches(self, *parts: np.ndarray) -> np.ndarray:
        total = parts[0].copy()
        for part in parts[1:]:
            np.minimum(total, SATURATED - part, out=total)
            total += part
        return total

    def collect_survivors(self, step: int, sieves: Sieves) -> None:
        if step == 0:
            self._survivors = Survivors(self._rules, sieves, self._config.seeds)
        for text, runs in self._candidates(step):
            self._survivors.add(text, runs)

    def last_survivor(self) -> bytes:
        return self._survivors.last

    def send_survivors(self) -> list[Any]:
        merged = self._survivors.totals()
        del self._survivors
        return [*split_by_hash(merged, even_bounds(0, HASHES, self._team_size)), None]

    def merge_survivors(self, wanted: int, last: bytes, *parts: Counted) -> None:
        """Rank this partition's candidates, as far as every worker has counted them."""
        merged = merge(up_to(part, last) for part in parts)
        self._ranked = most_frequent(merged, wanted, self._config.min_count)

    def best_survivors(self, count: int) -> Counted:
        return self._ranked.part(0, min(count, len(self._ranked.counts)))

    def drop_survivors(self) -> None:
        del self._ranked
        return_free_memory()

    def make_room_for_seeds(self, needed: int) -> None:
        self._budget.set_aside("seeds", room_for_seeds(needed, self._config, self._plan))

    # Rounds.

    def match(self, step: int, matcher: Matcher) -> None:
        """Each shard's lattice takes the place of its text."""
        if step == 0:
            self._runs.clear()
            self._seeds, self._links = matcher.seeds, matcher.links
            members = np.arange(self._index, len(matcher.seeds.offsets) - 1, self._team_size)
            own = Counted.of(matcher.seeds.to_arrow().take(members), members)
            self._partition = Partition(members, build_lattice(own, matcher.automaton))
        for shard in self._shards_of(step):
            if shard == len(self._lattices):
                packed, offsets, counts, self._bits = build_lattice(self._shard(shard), matcher.automaton)
                labels = Labels.of(self._with_origins(shard), matcher.group_ids, self._config.min_places > 1)
                self._chunks.release(shard)
                self._lattices.append(packed, offsets, counts)
                self._labels.append(*labels)
        if len(self._lattices) == len(self._ranges):
            self._chunks.clear()  # Closes the file of those that were spilled.
        return_free_memory()

    def _lattices_of(self, step: int) -> Iterator[tuple[Lattice, Labels]]:
        for shard in self._shards_of(step):
            packed, offsets, counts = self._lattices[shard]
            yield Lattice(packed, offsets, counts, self._bits), Labels(*self._labels[shard])

    def find_places(self, step: int) -> None:
        if step == 0:
            self._places = new_table(len(self._links.lengths), self._config.min_places)
        for lattice, labels in self._lattices_of(step):
            add_places(lattice, labels.pages, labels.lines, frozen(self._links.prefix_link), self._places)

    def send_places(self) -> list[Any]:
        parts = [self._places[FIRST_TOKEN + owner :: self._team_size] for owner in range(self._team_size)]
        del self._places
        return [*parts, None]

    def merge_places(self, *parts: np.ndarray) -> np.ndarray:
        return count_places(parts)

    def _start_round(self, log_probabilities: np.ndarray) -> RoundModel:
        self._log_probabilities = frozen(log_probabilities)
        self._model: RoundModel | None = None
        self._model = self._shared.round_model(self._links, log_probabilities)
        return self._model

    def count_tokens(self, step: int, log_probabilities: np.ndarray, groups: int) -> None:
        if step == 0:
            self._emitted = ids_emitted(self._seeds, log_probabilities, self._start_round(log_probabilities))
            self._group_tokens = np.zeros(groups, np.int64)
        assert self._model is not None
        for lattice, labels in self._lattices_of(step):
            add_group_tokens(lattice, labels.groups, self._model, self._emitted, self._group_tokens)

    def group_tokens(self) -> np.ndarray:
        return self._group_tokens

    def segment(
        self, step: int, log_probabilities: np.ndarray, score: Score, weights: np.ndarray | None
    ) -> None:
        """`weights` has one for each group, in WEIGHT_UNIT. The sums are then in that unit too."""
        if step == 0:
            self._usage = np.zeros((len(self._start_round(log_probabilities).model.rows), 2), np.int64)
            self._score, self._unit = score, 1 if weights is None else WEIGHT_UNIT
        assert self._model is not None
        for lattice, labels in self._lattices_of(step):
            copies = labels.copies if len(labels.copies) else lattice.counts
            if weights is not None:
                lattice = lattice._replace(counts=frozen(lattice.counts * weights[labels.groups]))
            if score == "savings":
                add_savings(lattice, self._model, self._usage)
            else:
                add_usage(lattice, copies, self._model, self._usage)

    def send_usage(self) -> list[Any]:
        """The two sums of the tokens in use, each for the partition that scores it."""
        assert self._model is not None
        used = np.flatnonzero(self._usage[FIRST_TOKEN:, 0])
        members, owners = np.divmod(self._model.seed_of[used], self._team_size)
        order = np.argsort(owners.astype(np.uint16), kind="stable")
        rows = np.column_stack([members[order], self._usage[FIRST_TOKEN + used[order]]])
        del self._usage
        return [*np.split(rows, np.cumsum(np.bincount(owners, minlength=self._team_size))[:-1]), None]

    def sum_usage(self, *parts: np.ndarray) -> np.ndarray:
        counts, self._sums = np.zeros((2, len(self._partition.members)), np.int64)
        for members, part_counts, part_sums in (part.T for part in parts):
            counts[members] += part_counts
            self._sums[members] += part_sums
        return counts / self._unit

    def score(self, usage: Usage) -> np.ndarray:
        assert self._model is not None
        if self._score == "savings":
            return self._sums / (SCORE_SCALE * self._unit)
        return score_partition(
            self._partition,
            self._seeds,
            self._model,
            self._log_probabilities,
            usage,
            self._sums / self._unit,
            self._score == "entropy",
        )
