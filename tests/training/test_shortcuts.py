"""The corpora here are small, so the samples are made smaller still."""

import json

import numpy as np
import pytest

from tests.tools import Bilingual, StopAt, one_round, shards_of
from thundertok import TrainConfig, demo, train
from thundertok.api import RunOptions, run_training
from thundertok.corpus import ReadOptions
from thundertok.kernel.strings import Strings
from thundertok.training import samples
from thundertok.training.rounds.pruning import Candidates
from thundertok.training.samples import GRAINS, WHOLE, ChunkSample, lots_of, thinned
from thundertok.training.stages import shortcuts
from thundertok.training.stages.seeding import seed_vocabulary
from thundertok.training.workers import shards as shards_module
from thundertok.training.workers.shards import Shards

PARAGRAPHS = list(demo.paragraphs())
LOTS = lots_of(Strings.from_list([b"line %d" % number for number in range(50_000)]))
CONFIG = TrainConfig(vocab_size=1200, seeds=12_000)


@pytest.fixture
def rates(monkeypatch):
    """Those of the samples that the rounds take."""
    monkeypatch.setattr(shortcuts, "_TEXT_AN_ID", 60)
    monkeypatch.setattr(shortcuts, "_TEXT_A_CANDIDATE", 6)
    monkeypatch.setattr(shards_module, "_TEXT_A_SEED", 10)
    monkeypatch.setattr(samples, "_LEAST_OF_A_GROUP", 1000)
    taken, sample = [], Shards.sample
    monkeypatch.setattr(
        Shards, "sample", lambda self, rate, turn: taken.append(rate) or sample(self, rate, turn)
    )
    return taken


def test_a_sample_is_right_on_average_and_takes_every_frequent_chunk():
    counts = np.resize([1, 2, 3, 50], len(LOTS))
    taken, times = ChunkSample(np.array([WHOLE // 5]), 3).draw(counts, LOTS, np.empty(0, int))
    for count in (1, 2, 3):
        assert times[counts[taken] == count].sum() == pytest.approx(len(LOTS) / 4, rel=0.05)
    assert times[counts[taken] == 50].tolist() == [1] * (len(LOTS) // 4)
    assert thinned(counts, LOTS, WHOLE // 5).sum() == pytest.approx(GRAINS * counts.sum() / 5, rel=0.01)


def test_successive_turns_take_every_chunk_once():
    ones, no_groups = np.ones(len(LOTS), int), np.empty(0, int)
    turns = [ChunkSample(np.array([WHOLE // 4]), turn).draw(ones, LOTS, no_groups)[0] for turn in range(2, 6)]
    assert sorted(np.concatenate(turns)) == list(range(len(LOTS)))


def test_a_small_group_is_sampled_more_and_a_tiny_one_is_taken_whole():
    sample = ChunkSample.of(1000, 0, {"large": 10**9, "small": 10**8, "tiny": 10**4}, {"small": 3})
    assert sample.rates.tolist() == [1000, 3000, WHOLE]


def test_the_samples_of_all_turns_add_up_to_the_round_on_all_text():
    texts = [
        text for text in dict.fromkeys(text[:60] for text in PARAGRAPHS) if text.replace(" ", "").isalpha()
    ]
    config = TrainConfig(vocab_size=300, seeds=3000, balance=False)
    with shards_of(texts, config, workers=2) as shards:
        seeds = seed_vocabulary(shards, config)
        scores = Candidates.of(seeds, config).log_probabilities()
        whole = one_round(shards, config, seeds, scores)
        halves = [
            one_round(shards, config, seeds, scores, sample=ChunkSample(np.array([WHOLE // 2]), turn))
            for turn in (0, 1)
        ]
    for key in ("count", "score"):
        assert halves[0][key].tolist() != halves[1][key].tolist()
        assert ((halves[0][key] + halves[1][key]) / 2).tolist() == whole[key].tolist()


@pytest.mark.parametrize("percent", [1, 20, 45, 99])
@pytest.mark.parametrize(("size", "candidates"), [(0, 50), (1, 1), (1, 10**6), (1000, 1001), (1000, 10**6)])
def test_every_round_drops_some_and_the_last_leaves_the_size(size, candidates, percent):
    sizes = shortcuts.sizes_down_to(size, candidates, percent)
    assert sizes == sorted(set(sizes), reverse=True)
    assert sizes[0] <= candidates
    assert sizes[-1] == size


@pytest.mark.slow
def test_samples_do_not_depend_on_workers_shards_order_or_a_resume(rates, tmp_path):
    files = Bilingual(tmp_path).files
    train(files, CONFIG, output=tmp_path / "first", workers=1)
    assert json.loads((tmp_path / "first/training.json").read_text())["groups"]
    assert min(rates) < WHOLE // 2
    assert rates[-3] < rates[-2] == rates[-1] == WHOLE

    train(files[::-1], CONFIG, output=tmp_path / "second", workers=3, shards=7)
    work = RunOptions(workers=2, work_dir=tmp_path / "work")
    with pytest.raises(KeyboardInterrupt):
        run_training(files, CONFIG, None, work, ReadOptions(), StopAt("rounds", 4))
    train(files, CONFIG, output=tmp_path / "resumed", workers=3, work_dir=work.work_dir)
    first, *others = (
        (tmp_path / name / "tokenizer.json").read_bytes() for name in ("first", "second", "resumed")
    )
    assert others == [first, first]


@pytest.mark.slow
def test_shortcuts_cost_few_tokens_on_held_out_text(rates):
    def held_out_tokens(**settings):
        tokenizer = train(iter(PARAGRAPHS[::2]), CONFIG.model_copy(update=settings))
        return len(tokenizer.encode_flat(PARAGRAPHS[1::2])[0])

    thorough = held_out_tokens(shortcuts=False)
    assert set(rates) == {WHOLE}
    assert held_out_tokens() < 1.01 * thorough
    assert min(rates) < WHOLE // 2


def test_a_sample_makes_no_seed_of_a_string_that_is_seen_once_and_misses_no_character(rates):
    rare = [f"{chr(0x4E00 + number)}{chr(0x5E00 + number)}" for number in range(3000)]
    config = TrainConfig(vocab_size=300, seeds=10_000, balance=False)
    filler = [f"{number:b}".replace("0", "a" * 20).replace("1", "b" * 20) for number in range(1000)]
    with shards_of(rare + filler, config, workers=2) as shards:
        seeds = {seed.decode() for seed in seed_vocabulary(shards, config).strings.to_arrow().to_pylist()}
        assert shards.seed_rate() < WHOLE
    assert len(seeds) < config.seeds
    assert seeds >= {*"".join(rare), "ab"}
    assert not seeds & set(rare)


def test_a_higher_min_count_is_counted_on_all_text(rates):
    with shards_of(PARAGRAPHS, CONFIG.model_copy(update={"min_count": 3})) as shards:
        assert (shards.seed_rate(), shards.least_count()) == (WHOLE, 3)
