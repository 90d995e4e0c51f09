"""Large values on their way from a node to the head."""

import threading
from concurrent.futures import Future, wait

import numpy as np
import pyarrow as pa
import pytest
import ray
import ray.data
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from thundertok import ThunderTokError
from thundertok.corpus import Tally, open_corpus
from thundertok.distributed import ray_cluster
from thundertok.distributed.cluster import WorkersLost
from thundertok.distributed.local import local_cluster
from thundertok.distributed.ray_cluster import RayCluster
from thundertok.utils.progress import Progress


@pytest.fixture(scope="module")
def cluster():
    with pytest.MonkeyPatch.context() as patch:
        # With one small piece under way at a time, only a few megabytes arrive each second.
        patch.setenv("RAY_object_manager_default_chunk_size", "2000")
        patch.setenv("RAY_object_manager_max_bytes_in_flight", "2000")
        with local_cluster(nodes=1, cpus_per_node=1, idle_head=True) as started:
            ray.init(address=started.address, log_to_driver=False)
            yield started


def made_on_the_node(cluster, function):
    if len(cluster.nodes) == 1:
        cluster.add_node()
    # Like the result of an actor, it cannot be made again.
    make = ray.remote(num_cpus=1, max_retries=0)(function)
    return RayCluster(Progress()).wait([make.remote()])


def result_on_the_node(cluster, size):
    return made_on_the_node(cluster, lambda: np.ones(size, np.uint8))


def gathering(handle):
    """On a thread that cannot keep the tests from ending."""
    future = Future()

    def gather():
        try:
            future.set_result(RayCluster(Progress()).gather([handle])[0])
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=gather, daemon=True).start()
    return future


def test_a_result_arrives_though_it_takes_longer_than_the_first_try(cluster, monkeypatch):
    monkeypatch.setattr(ray_cluster, "_FIRST_FETCH_SECONDS", 0.01)
    assert gathering(result_on_the_node(cluster, 2_000_000)).result(120).sum() == 2_000_000


def test_a_timeout_in_the_work_itself_is_raised(cluster):
    def time_out():
        raise ray.exceptions.GetTimeoutError("its own")

    with pytest.raises(ray.exceptions.GetTimeoutError, match="its own"):
        gathering(RayCluster(Progress()).submit(time_out, num_cpus=0)).result(120)


def test_a_node_that_is_lost_while_it_sends_a_result_is_reported(cluster):
    arrival = gathering(result_on_the_node(cluster, 100_000_000))
    assert not wait([arrival], 1).done
    cluster.kill_node(cluster.nodes[1])
    with pytest.raises(WorkersLost, match="Object"):
        arrival.result(90)


def test_workers_that_take_turns_to_wait_for_a_lost_block_of_a_dataset_report_it(cluster):
    @ray.remote(num_cpus=0, scheduling_strategy=NodeAffinitySchedulingStrategy(cluster.nodes[0], soft=False))
    class Reader:
        def take(self, piece):
            self.piece = piece

        def read(self):
            return sum(map(len, self.piece.read(Tally())))

    block = made_on_the_node(cluster, lambda: pa.table({"text": ["a" * 1_000_000] * 100}))
    pieces = open_corpus(ray.data.from_arrow_refs([block])).pieces
    readers, readings = [Reader.remote(), Reader.remote()], []
    ray.get([reader.take.remote(piece) for reader, piece in zip(readers, pieces[:2], strict=True)])
    for reader in readers:
        readings.append(gathering(reader.read.remote()))
        assert not wait(readings, 1.5).done
    cluster.kill_node(cluster.nodes[1])
    for reading in readings:
        with pytest.raises(ThunderTokError, match=r"^the Ray Dataset: a block was lost[^\n]*$"):
            reading.result(90)
