"""The corpus as the driver sees it: questions that the workers answer together.

Workers are prepared on demand, in three steps: chunks, runs, lattices. So a resumed run does
only what its remaining questions need, and a lost worker is simply one that is not prepared yet.
The lattices replace the chunks and runs, so after the first round only rounds of the same seeds can follow.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from functools import partial, wraps
from itertools import pairwise
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from thundertok.corpus import Corpus, Sample, Selection, Tally
from thundertok.distributed.cluster import WorkersLost
from thundertok.errors import ThunderTokError
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.scanner import CODE_POINTS
from thundertok.tokenizer.trie import build_automaton
from thundertok.training.checkpoints import ShardFile, WorkFolder
from thundertok.training.chunks import HASHES, Counted, even_bounds
from thundertok.training.config import Score, TrainConfig
from thundertok.training.cutting import check_group_count, group_ids
from thundertok.training.rounds.scores import total_usage
from thundertok.training.seeds.sieve import Sieves
from thundertok.training.seeds.survivors import best_of_partitions
from thundertok.training.workers.memory import matching_bytes
from thundertok.training.workers.reading import draw_sample, read_corpus
from thundertok.training.workers.team import Method, Team
from thundertok.training.workers.worker import STEPS, Matcher, Worker
from thundertok.utils.progress import Progress

_ATTEMPTS = 6
_CHUNKS = "chunks.json"

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def _despite_losses(
    question: Callable[Concatenate["Shards", Arguments], Answer],
) -> Callable[Concatenate["Shards", Arguments], Answer]:
    @wraps(question)
    def ask(self: "Shards", /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        for _ in range(_ATTEMPTS):
            try:
                return question(self, *arguments, **keywords)
            except WorkersLost as loss:
                cause = loss
                self._replace_lost_workers()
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
        self._everyone = set(range(team.size))
        self._with_chunks: set[int] = set()
        self._with_runs: set[int] = set()
        self._with_lattices: set[int] = set()
        self._selection: Selection | None = None
        self._stored: Any = work.read_json(_CHUNKS) if work else None
        self._tallies = [Tally(**self._stored[key]) for key in ("read", "chosen")] if self._stored else []
        self._groups: dict[str, int] = self._stored.get("groups", {}) if self._stored else {}

        parts = shard_count or team.size
        firsts = even_bounds(0, parts, team.size)
        self._bounds = [HASHES * first // parts for first in firsts]
        self._wanted = [last - first if shard_count else None for first, last in pairwise(firsts)]
        self.counts = [0] * team.size  # Of shards, by worker.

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

    @_despite_losses
    def characters(self) -> np.ndarray:
        """How often each code point occurs."""
        self._need_chunks()
        counts = np.zeros(CODE_POINTS, np.int64)
        with self.progress.stage("seeds", "characters"):
            for codes, part in self._team.everyone(Worker.count_characters):
                counts[codes] += part
        return counts

    @_despite_losses
    def census(self, sieves: Sieves) -> np.ndarray:
        """For each length, how many candidates pass `sieves` in a sample of the runs."""
        self._need_runs()
        with self.progress.stage("seeds", "lengths"):
            return np.sum(self._team.everyone(Worker.take_census, self._team.share(sieves)), axis=0)

    @_despite_losses
    def sketch(self, sieves: Sieves, limit: int) -> np.ndarray:
        """The global sketch of the candidates that pass `sieves`, each cut to `limit` bytes."""
        self._need_runs()
        with self.progress.stage("seeds", f"sieve {len(sieves.bitmaps) + 1}"):
            self._on_shards(self._everyone, Worker.fill_sketch, sieves, limit)
            return np.concatenate(self._exchange(Worker.send_sketch, Worker.sum_sketches))

    @_despite_losses
    def survivors(self, sieves: Sieves, wanted: int) -> tuple[Counted, bytes]:
        """The `wanted` most frequent candidates that pass `sieves`, up to the string that is also given."""
        self._need_runs()
        team = self._team
        with self.progress.stage("seeds", "exact counts"):
            self._on_shards(self._everyone, Worker.collect_survivors, sieves)
            last = min(team.everyone(Worker.last_survivor))
            self._exchange(Worker.send_survivors, Worker.merge_survivors, wanted, last)
            best = best_of_partitions(partial(team.everyone, Worker.best_survivors), team.size, wanted)
            team.everyone(Worker.drop_survivors)
            return best, last

    @_despite_losses
    def make_room_for_seeds(self, needed: int) -> None:
        """Have the workers spill what they must, so that work on the seeds may take `needed` bytes."""
        self._team.everyone(Worker.make_room_for_seeds, needed)

    @_despite_losses
    def places(self, seeds: Strings) -> np.ndarray:
        """In how many places each seed occurs, up to `min_places`."""
        self._need_lattices(seeds)
        with self.progress.stage("places"):
            self._on_shards(self._everyone, Worker.find_places)
            return _interleave(self._exchange(Worker.send_places, Worker.merge_places))

    @_despite_losses
    def group_tokens(self, seeds: Strings, log_probabilities: np.ndarray, detail: str) -> np.ndarray:
        """How many tokens the text of each group takes."""
        self._need_lattices(seeds)
        with self.progress.stage("balancing", detail):
            self._on_shards(self._everyone, Worker.count_tokens, log_probabilities, len(self._groups))
            return np.sum(self._team.everyone(Worker.group_tokens), axis=0)

    @_despite_losses
    def evaluate(
        self,
        seeds: Strings,
        log_probabilities: np.ndarray,
        detail: str,
        score: Score | None = None,
        weights: np.ndarray | None = None,
        stage: str = "rounds",
    ) -> dict[str, np.ndarray]:
        """One round: segment the corpus, and give each seed's "count" and "score" under the weights."""
        self._need_lattices(seeds)
        with self.progress.stage(stage, detail):
            score = score or self._config.score
            self._on_shards(self._everyone, Worker.segment, log_probabilities, score, weights)
            counts = _interleave(self._exchange(Worker.send_usage, Worker.sum_usage))
            usage = self._team.share(total_usage(seeds, log_probabilities, counts))
            return {"count": counts, "score": _interleave(self._team.everyone(Worker.score, usage))}

    def _exchange(self, send: Method, receive: Method, *arguments: Any) -> list[Any]:
        return self._team.gather(self._team.exchange(send, receive, *arguments)[1])

    def _on_shards(self, workers: Iterable[int], method: Method, *arguments: Any) -> None:
        shared = list(map(self._team.share, arguments))
        steps = [
            [self._team.call(worker, method, step, *shared) for worker in workers] for step in range(STEPS)
        ]
        for step, handles in enumerate(steps):
            self._team.gather(handles)
            self.progress.advance((step + 1) / STEPS)

    def _replace_lost_workers(self) -> None:
        lost = self._team.replace_lost()
        for prepared in (self._with_chunks, self._with_runs, self._with_lattices):
            prepared.difference_update(lost)
        self.progress.note(
            f"lost {len(lost)} of {self._team.size} workers; rebuilding their shards elsewhere"
        )

    def _need_lattices(self, seeds: Strings) -> None:
        self._need_chunks()
        if lacking := self._everyone - self._with_lattices:
            with self.progress.stage("matching"):
                self._team.everyone(Worker.make_room_for_seeds, matching_bytes(seeds, self._config))
                automaton, links = build_automaton(seeds, self._config.partial_characters != "none")
                matcher = Matcher(seeds, automaton, links, group_ids(self._groups))
                self._on_shards(lacking, Worker.match, matcher)
            self._with_lattices |= lacking

    def _need_runs(self) -> None:
        self._need_chunks()
        if lacking := self._everyone - self._with_runs:
            with self.progress.stage("suffix arrays", f"{sum(self.counts):,} shards"):
                self._on_shards(lacking, Worker.sort_suffixes)
            self._with_runs |= lacking

    def _need_chunks(self) -> None:
        team, lacking = self._team, sorted(self._everyone - self._with_chunks)
        if lacking:
            selection = None if self._stored else self._select()
            with self.progress.stage("reading", "from the work folder" if self._stored else ""):
                team.gather([team.call(w, Worker.open_inbox, *self._bounds[w : w + 2]) for w in lacking])
                if selection is None:
                    files = team.share([ShardFile(*file) for file in self._stored["files"]])
                    team.gather(
                        [team.call(worker, Worker.load_chunks, self._work, files) for worker in lacking]
                    )
                else:
                    pieces = self._corpus.pieces
                    self._tallies, groups = read_corpus(team, pieces, selection, self._bounds, self.progress)
                    check_group_count(len(groups), self._config)
                    self._groups = dict(sorted(groups.items()))
                counts = team.gather([team.call(w, Worker.close_inbox, self._wanted[w]) for w in lacking])
            for worker, count in zip(lacking, counts, strict=True):
                self.counts[worker] = count
            self._with_chunks.update(lacking)

        if self._work and not self._stored:
            with self.progress.stage("checkpoint", "chunks"):
                files = [file for saved in team.everyone(Worker.save_chunks, self._work) for file in saved]
                read, chosen = map(asdict, self._tallies)
                record = {"read": read, "chosen": chosen, "groups": self._groups, "files": files}
                self._work.write_json(_CHUNKS, record)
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
