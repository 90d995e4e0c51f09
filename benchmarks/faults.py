"""Trains en/ through `ray job submit` on simulated nodes, while things are killed.

The head offers no CPU, and one request in twenty to the local S3 server fails.
"""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil
import ray
import s3fs
from common import ROOT, VOCAB_SIZE, Bench, print_table
from ray._private import state

from tests import s3 as s3_server
from tests.faulty_s3 import FaultyS3
from thundertok.distributed.local import LocalCluster, local_cluster

STAGES = ("reading", "checkpoint", "suffix arrays", "seeds (sieve", "matching", "rounds")
NODES = 2


def submit(cluster: LocalCluster, name: str, on_line: Callable[[str], None]) -> tuple[int, list[str]]:
    client = [Path(sys.executable).with_name("ray"), "job", "submit", "--address", cluster.dashboard_url]
    job = [
        "python",
        "jobs/train_tokenizer.py",
        "s3://bench/en",
        "--config=paper",
        "--vocab-size",
        str(VOCAB_SIZE),
    ]
    places = ["--output", f"s3://bench/{name}/out", "--work-dir", f"s3://bench/{name}/work"]
    command = [*client, "--working-dir", ".", "--", *job, *places]
    log = []
    with subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        for line in process.stdout:
            log.append(line.partition(" ")[2].strip())
            print(line, end="", file=sys.stderr, flush=True)
            on_line(log[-1])
    return process.returncode, log


def kill_driver(cluster: LocalCluster) -> None:
    for process in cluster.processes():
        with suppress(psutil.Error):
            if process.cmdline()[1:2] == ["jobs/train_tokenizer.py"]:
                process.kill()


def unbroken(cluster: LocalCluster) -> str:
    status, log = submit(cluster, "unbroken", lambda line: None)
    return f"exit {status}; {next(line for line in log if 'actor(s)' in line)}"


def worker_homes() -> list[str]:
    """The node of every worker that the cluster has ever started."""
    workers = (actor for actor in state.actors().values() if actor["ActorClassName"] == "_WorkerActor")
    return [actor["Address"]["NodeID"] for actor in workers]


def lost_during(log: list[str]) -> str:
    stages = [
        next(earlier for earlier in reversed(log[:index]) if earlier.endswith("...")).removesuffix(" ...")
        for index, line in enumerate(log)
        if line.startswith("lost")
    ]
    return f"lost during: {', '.join(stages)}"


def nodes(cluster: LocalCluster) -> str:
    """One node is killed in each stage, and another joins in its place."""
    waiting, recovered = list(STAGES), True

    def on_line(line: str) -> None:
        nonlocal recovered
        if line.startswith("lost"):
            recovered = True
        elif waiting and recovered and line.startswith(waiting[0]) and line.endswith("..."):
            cluster.kill_node(cluster.nodes[1])
            cluster.add_node()
            waiting.pop(0)
            recovered = False

    status, log = submit(cluster, "nodes", on_line)
    return f"exit {status}; {lost_during(log)}"


def all_nodes(cluster: LocalCluster) -> str:
    """All are killed, in reading and again in a round. Others join only once the run says that it waits."""
    waiting = ["reading", "rounds"]

    def on_line(line: str) -> None:
        if len(cluster.nodes) == 1:
            for _ in range(NODES if line.startswith("waiting for") else 0):
                cluster.add_node()
        elif waiting and line.startswith(waiting[0]) and line.endswith("..."):
            waiting.pop(0)
            for node in cluster.nodes[1:]:
                cluster.kill_node(node)

    status, log = submit(cluster, "all-nodes", on_line)
    return f"exit {status}; {lost_during(log)}"


def driver(cluster: LocalCluster) -> str:
    rounds = []

    def on_line(line: str) -> None:
        if line.startswith("rounds") and line.endswith("..."):
            rounds.append(line)
            if len(rounds) == 3:
                kill_driver(cluster)

    killed, _ = submit(cluster, "driver", on_line)
    status, log = submit(cluster, "driver", lambda line: None)
    taken = [line.partition(":")[0] for line in log if line.endswith("taken from the work folder")]
    return f"exit {killed}, then {status}; resumed from {', '.join(taken)}"


if __name__ == "__main__":
    stories = {"unbroken": unbroken, "nodes": nodes, "all-nodes": all_nodes, "driver": driver}
    bench = Bench(__doc__, tuple(stories))
    expected = (bench.tokenizer("en", "paper") / "tokenizer.json").read_bytes()
    os.environ.update(s3_server.environment())
    s3 = s3fs.S3FileSystem(endpoint_url=s3_server.endpoint(), use_listings_cache=False)
    s3.mkdir("bench")
    for file in bench.training_files("en"):
        s3.put_file(str(file), f"bench/en/{file.name}")

    rows = []
    with FaultyS3(s3_server.endpoint(), one_in=20) as proxy:
        os.environ["AWS_ENDPOINT_URL"] = proxy.url
        with local_cluster(nodes=NODES, cpus_per_node=1, dashboard=True, idle_head=True) as started:
            ray.init(address=started.address, logging_level=logging.ERROR, log_to_driver=False)
            for part in bench.parts:
                began, faults, earlier = time.perf_counter(), proxy.faults.total(), worker_homes()
                story, result = stories[part](started), f"bench/{part}/out/tokenizer.json"
                is_same = s3.exists(result) and s3.cat_file(result) == expected
                homes, head = worker_homes(), started.nodes[0]
                counts = homes.count(head), len(homes) - len(earlier), proxy.faults.total() - faults
                rows.append([part, is_same, *counts, f"{time.perf_counter() - began:.0f}", story])
    header = ["Same bytes as threads", "Workers on the head", "Workers", "Failed requests", "Time, s"]
    print_table(f"{NODES} nodes and S3", ["Run", *header, "What happened"], rows)
    sys.exit(not all(row[1] and not row[2] for row in rows))
