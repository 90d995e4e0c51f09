"""The budget holds for text without spaces, and what cannot fit is refused."""

import re
import subprocess
import sys

import numpy as np
import pytest

from tests.tools import output_of, paper
from thundertok import ThunderTokError, train
from thundertok.api import RunOptions, run_training
from thundertok.corpus import ReadOptions
from thundertok.kernel.strings import Strings
from thundertok.training.chunks import Counted
from thundertok.training.spill import MemoryBudget, SpillList
from thundertok.training.workers import team
from thundertok.training.workers.memory import plan_memory, room_for_shard
from thundertok.utils.progress import Progress

ACIDS = "ACDEFGHIKLMNPQRSTVWY"
HANZI = "".join(map(chr, range(0x4E00, 0x6000)))
TRAIN_AND_PRINT_PEAK = """
import sys
from thundertok.cli.main import main
from thundertok.utils.resources import peak_memory
status = main(["train", *sys.argv[1:]])
print(peak_memory())
sys.exit(status)
"""


def random_lines(letters, count, length):
    codes = np.random.default_rng(0).choice(np.array(list(map(ord, letters)), "<u4"), (count, length))
    return [line.tobytes().decode("utf-32-le") for line in codes]


def memory_named_in(error):
    return int(re.search(r"--memory (\d+)MB", str(error.value))[1]) * 10**6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("letters", "count", "copies", "recipe"),
    [
        pytest.param(ACIDS, 4000, 1, [], id="protein"),
        pytest.param(HANZI, 1000, 2, ["phrases=inside-words", "max_token_characters=32"], id="Chinese ties"),
    ],
)
def test_text_without_spaces_stays_within_the_budget(tmp_path, letters, count, copies, recipe):
    (tmp_path / "text.txt").write_text("\n".join(random_lines(letters, count, 400) * copies), "utf-8")
    flags = ["--output", tmp_path / "out", "--vocab-size", "1000", "--workers", "1", "--memory", "850MB"]
    flags += [part for setting in ["seeds=300000", *recipe] for part in ("--set", setting)]
    command = [sys.executable, "-c", TRAIN_AND_PRINT_PEAK, tmp_path / "text.txt", *flags]
    child = subprocess.run(command, capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    assert int(child.stdout.split()[-1]) < 850 * 10**6


def test_a_chunk_past_the_limit_is_refused_while_reading_and_trains_in_the_memory_named(tmp_path):
    (tmp_path / "line.txt").write_text("short\nthe long one " + "a" * 8_000_000)
    config, progress = paper(vocab_size=270, seeds=1000), Progress()
    with pytest.raises(ThunderTokError, match=r"starts 'the long one a+' goes on for 8\.0 MB") as error:
        run_training(tmp_path, config, None, RunOptions(workers=1, memory="410MB"), ReadOptions(), progress)
    assert list(progress.seconds) == ["reading"]
    assert "room for 6.8 MB" in str(error.value)
    assert train(tmp_path, config, workers=1, memory=memory_named_in(error)).vocab_size == 270


@pytest.mark.parametrize("workers", [1, 3])
def test_long_chunks_that_fit_alone_are_refused_if_too_many_share_a_shard(workers):
    def shard(count):
        text = np.zeros(count * 9_000_000, np.uint8)
        return Counted(Strings.of(text, np.arange(count + 1) * 9_000_000), np.ones(count, np.int64))

    config = paper(vocab_size=270, seeds=1000)
    plan = plan_memory((300 + 150 * workers) * 10**6, workers, config, process_each=False)
    room_for_shard(shard(2), config, plan)
    with pytest.raises(ThunderTokError, match=r"the 36\.0 MB that share its shard") as error:
        room_for_shard(shard(5), config, plan)
    room_for_shard(shard(5), config, plan_memory(memory_named_in(error), workers, config, process_each=False))


def test_long_seeds_take_their_memory_from_the_held_arrays_or_are_refused(tmp_path, monkeypatch):
    def run(spare):
        plan = plan_memory(10**9, 1, config, process_each=False)._replace(
            resident_bytes=spare, spare_bytes=spare
        )
        monkeypatch.setattr(team, "plan_memory", lambda *_, **__: plan)
        run_options = RunOptions(workers=1)
        return run_training(
            iter(texts), config, tmp_path / str(spare), run_options, ReadOptions(), Progress()
        )

    texts = [f"{line}\n" * 2 for line in random_lines(HANZI[:900], 20, 300)]
    config = paper(vocab_size=300, seeds=10_000, max_token_characters=127)
    with pytest.raises(ThunderTokError, match="seeds of this corpus are too long") as error:
        run(10**6)
    enough = 10**6 + memory_named_in(error) - 10**9
    run(enough)
    assert run(10**9).spilled == 0
    assert output_of(tmp_path / str(enough)) == output_of(tmp_path / str(10**9))


def test_memory_that_is_set_aside_spills_only_what_is_in_the_way():
    budget = MemoryBudget(3500)
    arrays = SpillList(budget)
    for value in range(3):
        arrays.append(np.full(1000, value, np.uint8))
    for size, spilled in ((400, 0), (1200, 1000), (1200, 1000), (800, 1000), (3000, 3000)):
        budget.set_aside("a chunk", size)
        assert budget.spilled == spilled
    assert [arrays[index][0].tolist() for index in range(3)] == [[value] * 1000 for value in range(3)]
    arrays.clear()
    assert budget.free == 500
