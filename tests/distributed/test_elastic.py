"""A head that offers no CPU, and nodes that come and go."""

import threading
import time
from contextlib import closing, contextmanager
from unittest.mock import Mock, patch

import pytest
import ray
from ray.autoscaler.v2.sdk import get_cluster_status

from tests.distributed.helpers import Watch, eventually, nodes_of, teams  # noqa: F401
from tests.tools import output_of
from thundertok import ThunderTokError, TrainConfig
from thundertok.api import RunOptions, run_training
from thundertok.corpus import ReadOptions
from thundertok.distributed import actor_set, waiting
from thundertok.distributed.cluster import Placement
from thundertok.distributed.local import local_cluster
from thundertok.distributed.ray_cluster import RayCluster
from thundertok.storage.retrying import retry
from thundertok.training.workers import shards, team
from thundertok.training.workers.worker import Worker

CONFIG = TrainConfig(vocab_size=2000)
NODE_MEMORY = 3 * 10**9


@pytest.fixture(scope="module")
def started(trained_folder):  # Training once first leaves the kernels compiled for the actors.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAY_IGNORE_UNHANDLED_ERRORS", "1")
        with local_cluster(nodes=1, cpus_per_node=1, idle_head=True, memory=NODE_MEMORY) as cluster:
            ray.init(address=cluster.address, log_to_driver=False)
            yield cluster


@pytest.fixture
def cluster(started, monkeypatch):
    """With one node that works."""
    monkeypatch.setattr(actor_set, "SETTLE_SECONDS", 1)
    monkeypatch.setattr(waiting, "FIRST_NOTE_SECONDS", 1)
    monkeypatch.setattr(waiting, "LIMIT_SECONDS", 180)
    for node in started.nodes[2:]:
        started.kill_node(node)
    if len(started.nodes) == 1:
        started.add_node()
    eventually(lambda: sum(node["Alive"] for node in ray.nodes()) == 2)
    return started


def cpus_asked_for(cluster):
    """What Ray tells an autoscaler."""
    demands = get_cluster_status(cluster.address).resource_demands.ray_task_actor_demand
    return sum(
        each.bundle.get("CPU", 0) * each.count for demand in demands for each in demand.bundles_by_count
    )


def has_said(watch, words):
    return any(words in note for note in watch.notes)


@contextmanager
def autoscaler(cluster, condition):
    """Adds one node when a CPU is asked for and the condition holds."""

    def scale():
        eventually(lambda: condition() and cpus_asked_for(cluster))
        cluster.add_node()

    thread = threading.Thread(target=scale, daemon=True)
    thread.start()
    yield
    thread.join()


def test_a_run_that_loses_every_node_waits_for_a_new_one_and_spares_the_head(
    cluster, corpus_files, trained_folder, tmp_path, teams
):
    homes = []

    def look():
        homes.append(nodes_of(teams[0]))
        if len(homes) == 1:
            cluster.kill_node(cluster.nodes[1])

    first, watch = cluster.nodes[1], Watch(look, ("rounds", 2), ("export", 1))
    with autoscaler(
        cluster, lambda: "waiting for a free CPU" in "".join(watch.notes).partition("lost 1 of 1")[2]
    ):
        run_training(corpus_files, CONFIG, tmp_path, RunOptions(ray="auto"), ReadOptions(), watch)
    assert homes == [[first], [cluster.nodes[1]]]
    assert output_of(tmp_path) == output_of(trained_folder)


def test_a_run_starts_with_what_it_can_get_and_takes_the_node_that_it_asked_for(
    cluster, corpus_files, trained_folder, tmp_path, monkeypatch
):
    def read_slowly(team, *arguments):
        if team.size == 1:
            team.everyone(stall)
        return read_corpus(team, *arguments)

    def stall(worker):
        for _ in range(1200):
            time.sleep(0 if worker.peers.is_closed else 0.1)

    read_corpus, watch = shards.read_corpus, Watch(None)
    monkeypatch.setattr(shards, "read_corpus", read_slowly)
    with autoscaler(cluster, lambda: has_said(watch, "going on with 1 of 2 workers")):
        run = run_training(corpus_files, CONFIG, tmp_path, RunOptions(2, ray="auto"), ReadOptions(), watch)
    assert run.workers == 2
    assert has_said(watch, "more workers have joined")
    assert output_of(tmp_path) == output_of(trained_folder)


def test_a_cpu_that_another_job_holds_is_left_to_it_and_a_node_keeps_to_its_allotment(cluster):
    cluster.add_node()
    other_job = ray.remote(num_cpus=1)(type("Other", (), {})).remote()
    taken = ray.get(other_job.__ray_call__.remote(lambda _: ray.get_runtime_context().get_node_id()))
    watch = Watch(None)
    with closing(team.Team(RayCluster(watch), CONFIG, None, None)) as formed:
        formed.form()
        assert {*nodes_of(formed), taken} == set(cluster.nodes[1:])
        assert has_said(watch, "going on with 1 of 2 workers")
        assert formed.everyone(lambda worker: worker._plan.memory)[0] <= NODE_MEMORY
        eventually(lambda: cpus_asked_for(cluster) == 1)
        formed.grow_at(None)
        eventually(lambda: cpus_asked_for(cluster) == 0)
        assert len(formed.everyone(Worker.report)) == 1
    ray.kill(other_job)


def test_a_rate_limit_that_holds_up_a_worker_is_told_at_the_driver(cluster):
    def meet_a_limit(worker):
        refusal = OSError("Too Many Requests")
        refusal.status, refusal.headers = 429, {"Retry-After": "55"}
        with patch("time.sleep"):
            retry(Mock(side_effect=[refusal, None]), "read a file")

    watch = Watch(None)
    with closing(team.Team(RayCluster(watch), CONFIG, 1, None)) as formed:
        formed.form()
        formed.everyone(meet_a_limit, shows_progress=True)
    assert has_said(watch, "workers wait 55 s")


def test_a_failed_start_is_tried_again_and_one_that_always_fails_is_explained(cluster, tmp_path):
    class Fragile:
        def __init__(self, failures):
            (tmp_path / str(starts := len(list(tmp_path.iterdir())))).touch()
            if starts < failures:
                raise ImportError("no module named numba")

    with closing(actor_set.ActorSet(RayCluster(Watch(None)), Fragile, 1, num_cpus=1)) as actors:
        actors.wait_for(lambda: 1)
        assert list(actors.ready.values()) == cluster.nodes[1:]
    with (
        closing(actor_set.ActorSet(RayCluster(Watch(None)), Fragile, 99, num_cpus=1)) as actors,
        pytest.raises(ThunderTokError, match=r"could not start: ImportError: no module named numba\. Every"),
    ):
        actors.wait_for(lambda: 1)


def test_tasks_outlast_the_loss_of_every_node(cluster):
    def home(item):
        time.sleep(0.2)
        return item, ray.get_runtime_context().get_node_id()

    first, watch = cluster.nodes[1], Watch(None)
    results = RayCluster(watch).map(home, range(8))
    seen = [next(results)]
    cluster.kill_node(first)
    with autoscaler(cluster, lambda: has_said(watch, "waiting for a node with a CPU")):
        seen += results
    assert sorted(item for item, _ in seen) == list(range(8))
    assert {node for _, node in seen} == {first, cluster.nodes[1]}


def test_workers_that_share_a_batch_wait_for_the_nodes_that_they_ask_for(cluster, monkeypatch):
    watch = Watch(None)
    assert RayCluster(watch).place("cpu", 2, "") == Placement(2, False, 1)
    assert not watch.notes
    with autoscaler(cluster, lambda: has_said(watch, "the run needs 2 CPU(s), and the cluster has 1")):
        assert RayCluster(watch).place("cpu", 2, "", batch_size=4) == Placement(2, False, 1)
    monkeypatch.setattr(waiting, "LIMIT_SECONDS", 0)
    with pytest.raises(ThunderTokError, match=r"needs 4 CPU\(s\), and the cluster has 2\. Add nodes or pass"):
        RayCluster(watch).place("cpu", 4, "", batch_size=4)
