import json
import shutil
import threading

import pytest

from tests.tools import StopAt, output_of
from thundertok import ThunderTokError, TrainConfig, train
from thundertok.api import RunOptions, run_training
from thundertok.corpus import ReadOptions
from thundertok.utils.progress import Progress

CONFIG = TrainConfig(vocab_size=2000)


def run(corpus, folder, progress, workers=2):
    run_options = RunOptions(workers=workers, work_dir=folder / "work")
    run_training(corpus, CONFIG, folder / "out", run_options, ReadOptions(), progress)
    return set(progress.seconds)


@pytest.mark.parametrize(
    ("stage", "visit", "skipped"),
    [
        ("reading", 1, set()),
        ("suffix arrays", 1, {"checkpoint"}),
        ("matching", 1, {"checkpoint", "suffix arrays", "seeds"}),
        ("rounds", 4, {"checkpoint", "suffix arrays", "seeds", "places"}),
        ("export", 1, {"reading", "checkpoint", "suffix arrays", "seeds", "matching", "places", "rounds"}),
    ],
)
def test_an_interrupted_run_resumes_to_the_same_bytes(
    corpus_files, trained_folder, tmp_path, stage, visit, skipped
):
    with pytest.raises(KeyboardInterrupt):
        run(corpus_files, tmp_path, StopAt(stage, visit))
    assert not (tmp_path / "out").exists()
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("thundertok")]

    stages = run(corpus_files, tmp_path, Progress(), workers=3)
    every = {"reading", "checkpoint", "suffix arrays", "seeds", "matching", "places", "rounds", "export"}
    assert stages == every - skipped
    assert output_of(tmp_path / "out") == output_of(trained_folder)
    assert (tmp_path / "out/training.json").read_text() == (trained_folder / "training.json").read_text()


@pytest.fixture
def finished(corpus_files, tmp_path):
    shutil.copytree(corpus_files[0].parent, tmp_path / "corpus")
    run(tmp_path / "corpus", tmp_path, Progress())
    return tmp_path


def test_a_changed_config_or_corpus_is_named(finished):
    def resume(config=CONFIG, **options):
        train(finished / "corpus", config, work_dir=finished / "work", **options)

    with pytest.raises(ThunderTokError, match="min_count was 2 and is now 3"):
        resume(TrainConfig(vocab_size=2000, min_count=3))
    with pytest.raises(ThunderTokError, match="on_error was 'stop' and is now 'skip'"):
        resume(on_error="skip")
    (finished / "corpus/part-0.txt").write_text("other")
    (finished / "corpus/part-1.txt").rename(finished / "corpus/part-9.txt")
    with pytest.raises(ThunderTokError, match=r"0\.txt has changed; .*1\.txt is gone; .*9\.txt is new"):
        resume()


def test_a_damaged_checkpoint_is_named_and_deleting_it_is_enough(finished, trained_folder):
    file = finished / "work/round-2.arrows"
    file.write_bytes(file.read_bytes()[:-50])
    with pytest.raises(ThunderTokError, match=r"round-2\.arrows is damaged\. Delete that file"):
        run(finished / "corpus", finished, Progress())
    file.unlink()
    run(finished / "corpus", finished, Progress())
    assert output_of(finished / "out") == output_of(trained_folder)


def test_a_later_format_or_someone_elses_folder_is_left_alone(finished):
    with pytest.raises(ThunderTokError, match="holds other files"):
        train(finished / "corpus", CONFIG, work_dir=finished / "out")
    (finished / "work/run.json").write_text(json.dumps({"format": 5}))
    with pytest.raises(ThunderTokError, match=r"format 5.*Upgrade"):
        run(finished / "corpus", finished, Progress())
