"""The corpus as the driver sees it: questions that the workers answer together.

Workers are prepared on demand, in three steps: chunks, runs, lattices. So a resumed run does
only what its remaining questions need, and a team that was formed anew is one that is not prepared yet.
The lattices replace the chunks and runs, so after the first round only rounds of the same seeds can follow.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from thundertok.corpus import Corpus, Sample, Selection, Tally
from thundertok.distributed.cluster import WorkersLost
from thundertok.errors import ThunderTokError
from thundertok.kernel.strings import Strings
from thundertok.storage import upgrades
from thundertok.tokenizer.trie import build_automaton
from thundertok.training.checkpoints import ShardFile, WorkFolder
from thundertok.training.chunks import Counted
from thundertok.training.config import TrainConfig, most_places
from thundertok.training.cutting import check_group_count, group_ids
from thundertok.training.rounds.places import long_page, pages_a_line
from thundertok.training.rounds.scores import Measure, Measured, total_usage
from thundertok.training.samples import WHOLE, ChunkSample, most_thinned, rate_for
from thundertok.training.seeds.sieve import Sieves
from thundertok.training.seeds.survivors import best_of_partitions
from thundertok.training.workers.intake import Division
from thundertok.training.workers.lattices import Matcher
from thundertok.training.workers.memory import matching_bytes
from thundertok.training.workers.reading import draw_sample, load_chunks, read_corpus
from thundertok.training.workers.team import Method, Team, TeamOutgrown
from thundertok.training.workers.worker import Worker
from thundertok.utils.progress import Progress

_ATTEMPTS = 6
# The last seed is then seen four times or more in the sample.
_TEXT_A_SEED, _LEAST_SHARE_FOR_SEEDS = 36, 1 / 16
_SEEN_TWICE = 2
_CHUNKS = "chunks.json"
# A larger team begins again, so the more has been done, the larger it must be. In the rounds it never pays.
_GROWTH_IN_READING, _GROWTH_BEFORE_ROUNDS = 1.2, 2.0

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def _despite_losses(
    question: Callable[Concatenate["Shards", Arguments], Answer],
) -> Callable[Concatenate["Shards", Arguments], Answer]:
    @wraps(question)
    def ask(self: "Shards", /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        losses = 0
        while losses < _ATTEMPTS:
            try:
                return question(self, *arguments, **keywords)
            except TeamOutgrown:
                self._disband()
                self.progress.note("more workers have joined; sharing the work among all of them")
            except WorkersLost as loss:
                cause, size, losses = loss, self._team.size, losses + 1
                if lost := self._disband():
                    self.progress.note(f"lost {lost:,} of {size:,} workers; asking for others")
        raise ThunderTokError(
            f"workers were lost {_ATTEMPTS} times in one stage ({cause}). If they run out of memory, lower "
            "--memory or --workers. With --work-dir, the same command resumes."
        )

    return ask


class Shards:
    def __init__(
        self,
        team: Team,
        corpus: Corpus,
        config: TrainConfig,
        shard_count: int | None,
        work: WorkFolder | None,
        progress: Progress,
    ) -> None:
        self._team, self._corpus, self._config, self._work = team, corpus, config, work
        self.progress = progress
        self._shard_count = shard_count
        self._has_chunks = self._has_runs = self._has_lattices = False
        self._selection: Selection | None = None
        self._stored: Any = (found := work and work.read_json(_CHUNKS)) and upgrades.chunk_totals(found)
        self._tallies = [Tally(**self._stored[key]) for key in ("read", "chosen")] if self._stored else []
        self._groups: dict[str, int] = self._stored["groups"] if self._stored else {}
        self.secrets: int = self._stored["secrets"] if self._stored else 0  # Left out of the text.
        self.count = 0  # Of the shards.
        self._favoured: dict[str, int] = {}
        self._distinct_bytes = 0
        # The same weight for all says nothing about any of them. Below 1 it still draws a sample.
        weights = {piece.weight for piece in corpus.pieces}
        self.has_weights = len(weights) > 1
        self._most_weight = math.inf if self.has_weights else 1

    @_despite_losses
    def tallies(self) -> list[Tally]:
        """What was read, and what of it the sample and the weights kept."""
        if not self._tallies:
            self._need_chunks()
        return self._tallies

    def groups(self) -> dict[str, int]:
        """The bytes of each group that is to be balanced, in the order of their names."""
        self.tallies()
        return self._groups

    def favour(self, weights: dict[str, int]) -> None:
        """Weight these groups in the seeds' counts, and take so many times as much of them in a sample."""
        self._favoured = weights

    @_despite_losses
    def rate_for(self, wanted_bytes: float, least: float) -> int:
        """That of a sample of so much of the distinct text, and of at least that share."""
        if not self._config.shortcuts:
            return WHOLE
        self._need_chunks()
        return rate_for(wanted_bytes, self._distinct_bytes, least)

    def sample(self, rate: int, turn: int) -> ChunkSample | None:
        return ChunkSample.of(rate, turn, self.groups(), self._favoured) if rate < WHOLE else None

    def seed_rate(self) -> int:
        """That of the sample in which the seeds are counted, for a group without a weight."""
        if self._config.min_count > _SEEN_TWICE:  # A sample could not tell which strings reach it.
            return WHOLE
        sizes = self.groups()
        weighted = sum(size * self._favoured.get(name, 1) for name, size in sizes.items())
        share = sum(sizes.values()) / weighted if weighted else 1
        return self.rate_for(_TEXT_A_SEED * self._config.seeds * share, _LEAST_SHARE_FOR_SEEDS)

    def least_count(self) -> int:
        """Of a seed. Whatever its weight and its lot, what is rarer than `min_count` stays below it."""
        heaviest, rate = max(self._favoured.values(), default=1), self.seed_rate()
        once = heaviest if rate == WHOLE else most_thinned(heaviest, rate)
        return (self._config.min_count - 1) * once + 1

    @_despite_losses
    def characters(self) -> Counter[int]:
        """How often each code point occurs."""
        self._need_runs()
        with self.progress.stage("seeds", "characters"):
            return self._team.total(Worker.count_characters)

    @_despite_losses
    def census(self, sieves: Sieves) -> np.ndarray:
        """For each length, how many candidates pass `sieves` in a sample of the runs."""
        self._need_runs()
        with self.progress.stage("seeds", "lengths"):
            return self._team.total(Worker.take_census, self._team.share(sieves))

    @_despite_losses
    def sketch(self, sieves: Sieves, limit: int, highest: int) -> np.ndarray:
        """The global sketch of the candidates that pass `sieves`, each cut to `limit` bytes."""
        self._need_runs()
        with self.progress.stage("seeds", f"sieve {len(sieves.bitmaps) + 1}"):
            return np.concatenate(self._on_shards(Worker.sketch, sieves, limit, highest))

    @_despite_losses
    def survivors(self, sieves: Sieves, wanted: int) -> tuple[Counted, bytes]:
        """The `wanted` most frequent candidates that pass `sieves`, up to the string that is also given."""
        self._need_runs()
        team = self._team
        with self.progress.stage("seeds", "exact counts"):
            last = self._on_shards(Worker.collect_survivors, sieves)[0]
            team.everyone(Worker.rank_survivors, wanted, self.least_count(), last)
            best = best_of_partitions(partial(team.everyone, Worker.best_survivors), team.size, wanted)
            team.everyone(Worker.drop_survivors)
            return best, last

    @_despite_losses
    def make_room_for_seeds(self, needed: int) -> None:
        """Have the workers spill what they must, so that work on the seeds may take `needed` bytes."""
        self._need_team()
        self._team.everyone(Worker.make_room_for_seeds, needed)

    @_despite_losses
    def places(self, seeds: Strings) -> dict[str, np.ndarray]:
        """In how many places each seed occurs, up to `min_places` ("count"), and its "pages_a_line"."""
        self._need_lattices(seeds)
        with self.progress.stage("places"):
            bits = np.concatenate(self._on_shards(Worker.marks))
            places = np.minimum(np.minimum(bits[:, 0], bits[:, 1]), most := most_places(self._config))
            unsettled = np.flatnonzero(places < most)
            places[unsettled] = np.concatenate(self._on_shards(Worker.places, unsettled))
            return {"count": places, "pages_a_line": pages_a_line(bits)}

    @_despite_losses
    def evaluate(
        self,
        seeds: Strings,
        log_probabilities: np.ndarray,
        measure: Measure,
        weights: np.ndarray | None,
        sample: ChunkSample | None,
        stage: tuple[str, str],
    ) -> Measured:
        """One round: segment the corpus or a sample, and measure each seed."""
        self._need_lattices(seeds)
        with self.progress.stage(*stage):
            parts = self._on_shards(Worker.segment, log_probabilities, measure, weights, sample)
            counts, tokens = _interleave([counts for counts, _ in parts]), parts[0][1]
            del parts
            if measure == "count":
                return Measured(counts, counts.copy(), tokens)
            if measure == "savings":
                return Measured(counts, _interleave(self._team.everyone(Worker.savings)), tokens)
            usage = self._team.share(total_usage(seeds, log_probabilities, counts))
            scores = self._team.everyone(Worker.score, usage, measure == "entropy")
            return Measured(counts, _interleave(scores), tokens)

    def _on_shards(self, method: Method, *arguments: Any) -> list[Any]:
        return self._team.everyone(method, *map(self._team.share, arguments), shows_progress=True)

    def _disband(self) -> int:
        self._has_chunks = self._has_runs = self._has_lattices = False
        return self._team.disband()

    def _need_team(self) -> None:
        if not self._team.size:
            self._team.form()

    def _need_lattices(self, seeds: Strings) -> None:
        self._need_chunks()
        if not self._has_lattices:
            with self.progress.stage("matching"):
                self._team.everyone(Worker.drop_runs)
                self._team.everyone(Worker.make_room_for_seeds, matching_bytes(seeds, self._config))
                automaton, links = build_automaton(seeds, self._config.partial_characters != "none")
                labels = group_ids(self._groups), long_page(self._config, self._tallies[1].bytes)
                self._on_shards(Worker.match, Matcher(seeds, automaton, links, *labels))
            self._has_lattices = True
            self._team.grow_at(None)

    def _need_runs(self) -> None:
        self._need_chunks()
        if not self._has_runs:
            with self.progress.stage("suffix arrays", f"{self.count:,} shards"):
                weights = dict(zip(group_ids(self._favoured).tolist(), self._favoured.values(), strict=True))
                self._on_shards(Worker.sort_suffixes, weights, self.seed_rate())
            self._has_runs = True

    def _need_chunks(self) -> None:
        self._need_team()
        team = self._team
        if not self._has_chunks:
            team.grow_at(_GROWTH_IN_READING)
            selection = None if self._stored else self._select()
            division = Division(team.size, self._shard_count)
            with self.progress.stage("reading", "from the work folder" if self._stored else ""):
                if selection is None:
                    assert self._work is not None
                    load_chunks(
                        team, self._work, [ShardFile(*file) for file in self._stored["files"]], division
                    )
                else:
                    selection = replace(selection, most_weight=self._most_weight)
                    reading = read_corpus(team, self._corpus.pieces, selection, division)
                    check_group_count(len(reading.group_bytes), self._config)
                    self._tallies, self.secrets = [reading.tally, reading.chosen], reading.secrets
                    self._groups = dict(sorted(reading.group_bytes.items()))
                counts, sizes = zip(*team.everyone(Worker.close_inbox, division), strict=True)
                self.count, self._distinct_bytes = sum(counts), sum(sizes)
            self._has_chunks = True
            team.grow_at(_GROWTH_BEFORE_ROUNDS)

        if self._work and not self._stored:
            with self.progress.stage("checkpoint", "chunks"):
                files = [file for saved in self._on_shards(Worker.save_chunks, self._work) for file in saved]
                read, chosen = map(asdict, self._tallies)
                record = {"read": read, "chosen": chosen, "groups": self._groups, "secrets": self.secrets}
                self._work.write_json(_CHUNKS, record | {"files": files})
                self._stored = {"files": files}

    def _select(self) -> Selection:
        config = self._config
        sample = Sample(config.sample_documents, config.sample_bytes, config.seed)
        if sample.amount is None:
            return Selection(config.seed)
        if self._selection is None:
            with self.progress.stage("sampling"):
                self._selection = draw_sample(self._team, self._corpus.pieces, sample)
        return self._selection


def _interleave(partitions: Sequence[np.ndarray]) -> np.ndarray:
    """Partition p of P has the seeds p, p + P, p + 2P, ..."""
    whole = np.empty(sum(map(len, partitions)), partitions[0].dtype)
    for index, partition in enumerate(partitions):
        whole[index :: len(partitions)] = partition
    return whole
