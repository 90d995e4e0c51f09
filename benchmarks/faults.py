"""Trains en/ through `ray job submit` on three simulated nodes and a local S3, while things are killed."""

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
from moto.server import ThreadedMotoServer
from ray._private import state

from thundertok.distributed.local import LocalCluster, local_cluster

STAGES = ("reading", "checkpoint", "suffix arrays", "seeds (sieve", "matching", "rounds")


def submit(cluster: LocalCluster, name: str, on_line: Callable[[str], None]) -> tuple[int, list[str]]:
    client = [Path(sys.executable).with_name("ray"), "job", "submit", "--address", cluster.dashboard_url]
    job = ["python", "jobs/train_tokenizer.py", "s3://bench/en", "--vocab-size", str(VOCAB_SIZE)]
    places = ["--output", f"s3://bench/{name}/out", "--work-dir", f"s3://bench/{name}/work"]
    command = [*client, "--working-dir", ".", "--", *job, *places]
    log = []
    with subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        for line in process.stdout:
            log.append(line.partition(" ")[2].strip())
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


def nodes(cluster: LocalCluster) -> str:
    """Each victim is a node that has a worker. Another joins in its place."""
    ray.init(address=cluster.address, logging_level=logging.ERROR, log_to_driver=False)
    waiting, recovered = list(STAGES), True

    def on_line(line: str) -> None:
        nonlocal recovered
        if line.startswith("lost"):
            recovered = True
        elif line.startswith("cluster start (workers):"):
            cluster.add_node()
        elif waiting and recovered and line.startswith(waiting[0]) and line.endswith("..."):
            living = (actor for actor in state.actors().values() if actor["State"] == "ALIVE")
            homes = {actor["Address"]["NodeID"] for actor in living if actor["ActorClassName"] == "_Actor"}
            cluster.kill_node(next(node for node in cluster.nodes[1:] if node in homes))
            cluster.add_node()
            waiting.pop(0)
            recovered = False

    status, log = submit(cluster, "nodes", on_line)
    during = [
        next(earlier for earlier in reversed(log[:index]) if earlier.endswith("...")).removesuffix(" ...")
        for index, line in enumerate(log)
        if line.startswith("lost")
    ]
    return f"exit {status}; lost during: {', '.join(during)}"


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
    bench = Bench(__doc__, ("unbroken", "nodes", "driver"))
    expected = (bench.tokenizer("en", "default") / "tokenizer.json").read_bytes()
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    os.environ.update(
        AWS_ENDPOINT_URL="http://{}:{}".format(*server.get_host_and_port()),
        AWS_ACCESS_KEY_ID="bench",
        AWS_SECRET_ACCESS_KEY="bench",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
    )
    s3 = s3fs.S3FileSystem(use_listings_cache=False)
    s3.mkdir("bench")
    for file in bench.training_files("en"):
        s3.put_file(str(file), f"bench/en/{file.name}")

    rows = []
    with local_cluster(nodes=3, cpus_per_node=1, dashboard=True) as started:
        for part in bench.parts:
            began = time.perf_counter()
            story = {"unbroken": unbroken, "nodes": nodes, "driver": driver}[part](started)
            result = f"bench/{part}/out/tokenizer.json"
            rows.append(
                [
                    part,
                    s3.exists(result) and s3.cat_file(result) == expected,
                    f"{time.perf_counter() - began:.0f}",
                    story,
                ]
            )
    print_table("Three nodes and S3", ["Run", "Same bytes as threads", "Time, s", "What happened"], rows)
    sys.exit(not all(row[1] for row in rows))
