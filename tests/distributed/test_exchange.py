"""Exchanges in stages, on threads."""

from collections import Counter
from concurrent.futures import CancelledError, ThreadPoolExecutor
from itertools import count, islice, pairwise

import pytest

from tests.tools import Bilingual, output_of
from thundertok import TrainConfig, train
from thundertok.distributed import exchange
from thundertok.distributed.exchange import Peers, plan_stages
from thundertok.training.workers import intake


def in_a_team(size, work):
    def messenger(method, messages):
        for rank, arguments in messages.items():
            getattr(team[rank], method)(*arguments)

    team = [Peers(rank, size, messenger) for rank in range(size)]
    with ThreadPoolExecutor(size) as threads:
        try:
            return list(threads.map(work, team, timeout=60))
        finally:
            for peers in team:
                peers.close()


def by_owner(letters, bounds):
    return [[letter for letter in letters if first <= letter[1] < last] for first, last in pairwise(bounds)]


def joined(parts):
    return [item for part in parts for item in part]


@pytest.mark.parametrize("size", [1, 2, 16, 17, 100, 256, 257, 512, 4096])
def test_a_worker_has_few_partners_and_they_expect_it(size):
    routes = [plan_stages(rank, size, exchange.FAN_OUT) for rank in range(size)]
    assert {len(route) for route in routes} == {1 + (size > 16) + (size > 256)}
    for stages in zip(*routes, strict=True):
        sent = Counter((rank, target) for rank, stage in enumerate(stages) for target in stage.targets)
        assert sent == Counter(
            (source, rank) for rank, stage in enumerate(stages) for source in stage.sources
        )
        assert max(max(len(stage.targets), len(stage.sources)) for stage in stages) <= exchange.FAN_OUT + 1


@pytest.mark.parametrize("fan_out", [2, 3, 16])
@pytest.mark.parametrize("size", [1, 2, 5, 8, 11, 37])
def test_everything_arrives_once_where_it_belongs(size, fan_out, monkeypatch):
    def work(peers):
        def letters(wave):
            return [(peers.rank, owner, wave) for owner in range(size)]

        waves = list(islice(peers.exchange_each(map(letters, count()), by_owner, joined), 3))
        return [*waves, peers.exchange(letters(3), by_owner, joined)], peers.reduce([peers.rank], joined)

    monkeypatch.setattr(exchange, "FAN_OUT", fan_out)
    for rank, (waves, everyone) in enumerate(in_a_team(size, work)):
        assert list(map(sorted, waves)) == [[(sender, rank, n) for sender in range(size)] for n in range(4)]
        assert everyone is None if rank else sorted(everyone) == list(range(size))


def test_closing_ends_the_wait_for_a_silent_worker():
    peers = Peers(0, 2, lambda *_: None)
    with ThreadPoolExecutor(1) as thread:
        waiting = thread.submit(peers.exchange, [], by_owner, joined)
        peers.close()
        with pytest.raises(CancelledError):
            waiting.result(30)


def test_three_stages_give_the_bytes_of_one_worker(corpus_files, trained_folder, tmp_path, monkeypatch):
    monkeypatch.setattr(exchange, "FAN_OUT", 2)
    monkeypatch.setattr(intake, "_WAVE_BYTES", 1)
    train(corpus_files, TrainConfig(vocab_size=2000), output=tmp_path, workers=5, shards=3, memory="20GB")
    assert output_of(tmp_path) == output_of(trained_folder)


def test_stages_keep_places_groups_and_a_sample_exact(tmp_path, monkeypatch):
    monkeypatch.setattr(exchange, "FAN_OUT", 2)
    files = Bilingual(tmp_path).files
    config = TrainConfig.load("general", balance=True, vocab_size=2200, seeds=40_000, sample_documents=1000)
    for workers in (1, 7):
        train(files, config, output=tmp_path / str(workers), workers=workers, memory="20GB")
    for name in ("tokenizer.json", "training.json"):
        assert (tmp_path / "7" / name).read_bytes() == (tmp_path / "1" / name).read_bytes()
