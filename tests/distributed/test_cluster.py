"""Placing workers, and the cluster of threads."""

import re
import threading

import pytest

from tests.tools import ROOT
from thundertok import ThunderTokError
from thundertok.distributed.cluster import Node, Placement
from thundertok.distributed.threads import ThreadCluster


def place(workers, gpus, node_cpus, device="auto"):
    cluster = ThreadCluster()
    cluster.gpus, cluster.nodes = lambda: gpus, lambda: [Node("", cpus, 0) for cpus in node_cpus]
    return cluster.place(device, workers, "--device cpu", batch_size=288)


def test_workers_default_to_the_gpus_or_cpus_that_divide_the_batch():
    assert place(None, 16, [64, 64]) == Placement(16, True)
    assert place(None, 0, [4, 3]) == Placement(6, False, 1)
    assert place(2, 0, [4, 3]) == Placement(2, False, 3)
    assert place(2, 16, [4, 3], "cpu") == Placement(2, False, 3)


def test_a_failure_ends_a_map_after_what_runs_and_starts_nothing_more():
    second_runs, first_failed, finished = threading.Event(), threading.Event(), []

    def work(item):
        if item == 0:
            second_runs.wait(30)
            first_failed.set()
            raise ThunderTokError("bad")
        second_runs.set()
        first_failed.wait(30)
        threading.Event().wait(0.2)
        finished.append(item)

    with pytest.raises(ThunderTokError, match="bad"):
        list(ThreadCluster(2).map(work, range(9), at_once=2))
    assert finished == [1]


def test_ray_is_started_and_given_work_by_one_package():
    files = [file for folder in ("thundertok", "jobs") for file in (ROOT / folder).rglob("*.py")]
    users = {
        file.parent.name for file in files if re.search(r"\bray\.(remote|init)\b", file.read_text("utf-8"))
    }
    assert users == {"distributed"}
