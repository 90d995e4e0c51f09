"""Training on simulated nodes. One cluster serves the whole module."""

import logging
import random
import threading

import pytest
import ray

from tests import s3 as s3_server
from tests.distributed.helpers import Watch, kill_a_worker, nodes_of, teams  # noqa: F401
from tests.many_workers import Traffic, played_by
from tests.s3 import s3  # noqa: F401
from tests.tools import Bilingual, output_of
from thundertok import ThunderTokError, TrainConfig, train
from thundertok.api import RunOptions, run_training
from thundertok.corpus import ReadOptions
from thundertok.distributed.connection import open_cluster
from thundertok.distributed.local import local_cluster
from thundertok.kernel import jit as kernel
from thundertok.storage import Folder
from thundertok.utils.progress import Progress

CONFIG = TrainConfig(vocab_size=2000)


@pytest.fixture(scope="module")
def cluster(trained_folder):  # Training once first leaves the kernels compiled for the actors.
    with pytest.MonkeyPatch.context() as patch:
        for name, value in s3_server.environment().items():
            patch.setenv(name, value)
        patch.setenv("RAY_IGNORE_UNHANDLED_ERRORS", "1")
        with local_cluster(nodes=2, cpus_per_node=1) as started:
            ray.init(address=started.address, log_to_driver=False)
            yield started


def test_two_nodes_give_the_same_bytes_and_no_text_reaches_the_driver(
    cluster, corpus_files, trained_folder, tmp_path, teams, monkeypatch
):
    nodes, seen, get = [], [], ray.get
    watch = Watch(lambda: nodes.extend(nodes_of(teams[0])), ("reading", 1))
    monkeypatch.setattr(ray, "get", lambda handles, **how: seen.append(get(handles, **how)) or seen[-1])
    run_training(corpus_files, CONFIG, tmp_path, RunOptions(shards=3, ray="auto"), ReadOptions(), watch)

    assert sorted(nodes) == sorted(cluster.nodes)
    assert output_of(tmp_path) == output_of(trained_folder)
    received = ray.cloudpickle.dumps(seen)
    assert b" of the" in received
    assert "타투를 받는 동안, 아픈지 공을 몇번 세게 쥔다".encode() not in received


def test_a_large_team_sends_its_small_parts_past_the_driver(cluster, tmp_path):
    def received_in_reading(corpus):
        marks = []
        watch = Watch(lambda: marks.append(traffic.received()), ("reading", 1), ("seeds", 1))
        with played_by(2, piece_bytes=250_000), Traffic().counting() as traffic:
            options = RunOptions(workers=18, memory="100GB")
            run_training(corpus, config, tmp_path / "played", options, ReadOptions(), watch)
        return marks[1] - marks[0]

    rng, config = random.Random(0), TrainConfig(vocab_size=400, seeds=2000)
    words = ["".join(rng.choices("abcdefgh", k=6)) for _ in range(300)]
    for part in range(18):
        lines = (" ".join(rng.choices(words, k=50)) + "\n" for _ in range(600))
        (tmp_path / f"{part}.txt").write_text("".join(lines))
    files = sorted(tmp_path.glob("*.txt"))
    assert 0 < received_in_reading(files) < sum(file.stat().st_size for file in files) / 50
    train(files, config, output=tmp_path / "threads")
    assert output_of(tmp_path / "played") == output_of(tmp_path / "threads")


def test_an_iterable_and_a_ray_dataset_give_the_same_bytes(cluster, corpus_files, trained_folder, tmp_path):
    lines = [line for file in corpus_files for line in file.read_text("utf-8").splitlines(keepends=True)]
    for corpus in (
        iter(lines),
        ray.data.from_items([{"text": line} for line in lines], override_num_blocks=3),
    ):
        train(corpus, CONFIG, output=tmp_path, ray="auto")
        assert output_of(tmp_path) == output_of(trained_folder)


def test_the_driver_says_so_when_a_worker_on_an_empty_cache_compiles(cluster, tmp_path, caplog, monkeypatch):
    def hash_something():
        from thundertok.training import hashing

        hashing.hash_strings(hashing.Strings.from_list([b"a"]))

    monkeypatch.setattr(kernel, "_announced", threading.Lock())
    environment = {"THUNDERTOK_CACHE": str(tmp_path)}
    key = kernel.notice_key(ray.get_runtime_context().get_job_id())
    ray.experimental.internal_kv._internal_kv_del(key)  # Left if an earlier test compiled.
    with caplog.at_level(logging.INFO, "thundertok"), open_cluster("auto", None, Progress()):
        ray.get(ray.remote(hash_something).options(runtime_env={"env_vars": environment}).remote())
    [notice] = caplog.messages
    assert notice.startswith("compiling kernels")
    assert notice.endswith(str(tmp_path))


def test_a_workers_error_reaches_the_user_as_it_is(cluster, corpus_files, tmp_path):
    (tmp_path / "bad.txt").write_bytes(corpus_files[0].read_bytes() + b"\xff\n")
    with pytest.raises(ThunderTokError, match=r"^\S+bad\.txt, line \d+: [^\n]+$"):
        train(tmp_path / "bad.txt", CONFIG, ray="auto")


def test_general_with_balance_gives_the_bytes_of_threads_though_workers_are_lost(cluster, tmp_path, teams):
    files = Bilingual(tmp_path).files
    config = TrainConfig.load("general", balance=True, vocab_size=2500, seeds=60_000)
    train(files, config, output=tmp_path / "threads", workers=1)
    moments = ("reading", 1), ("seeds", 2), ("places", 1), ("balancing", 2), ("rounds", 3)
    watch = Watch(lambda: kill_a_worker(teams[-1]), *moments)
    run_training(files, config, tmp_path / "ray", RunOptions(shards=3, ray="auto"), ReadOptions(), watch)
    assert len([note for note in watch.notes if note.startswith("lost")]) == len(moments)
    for name in ("tokenizer.json", "training.json"):
        assert (tmp_path / "ray" / name).read_bytes() == (tmp_path / "threads" / name).read_bytes()


def test_a_run_with_a_work_folder_outlasts_the_loss_of_nodes(
    cluster, corpus_files, trained_folder, teams, s3
):
    def lose_a_worker():
        nodes = nodes_of(teams[0])
        if victims := set(nodes) & set(cluster.nodes[1:]):
            cluster.kill_node(victims.pop())
            cluster.add_node(1)
        else:
            kill_a_worker(teams[-1])

    for file in corpus_files:
        Folder(s3).write(f"corpus/{file.name}", file.read_bytes())
    watch = Watch(lose_a_worker, ("checkpoint", 1), ("suffix arrays", 1), ("matching", 1))
    run_options = RunOptions(workers=2, ray="auto", work_dir=f"{s3}/work")
    run_training(f"{s3}/corpus", CONFIG, f"{s3}/out", run_options, ReadOptions(), watch)

    assert len([note for note in watch.notes if note.startswith("lost")]) == 3
    assert Folder(s3).read("out/tokenizer.json") == output_of(trained_folder)
