#!/usr/bin/env python3
"""Start or stop a Ray cluster on this machine, for `ray job submit`. It listens on loopback alone."""

import argparse
import json
import os
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from thundertok.distributed.keeper import kill
from thundertok.distributed.local import LocalCluster
from thundertok.distributed.ray_hooks import address_file
from thundertok.errors import ThunderTokError

CHECKOUT = Path(__file__).resolve().parents[2]
ADDRESS_FILE = address_file()
RECORD = ADDRESS_FILE.with_name(f"thundertok-cluster-{os.getuid()}.json")


def start(nodes: int, cpus_per_node: int | None, port: int) -> None:
    if RECORD.exists():
        if survivors(json.loads(RECORD.read_text())):
            raise ThunderTokError(f"a local cluster is running already. End it with: {sys.argv[0]} stop")
        stop()
    os.chdir(CHECKOUT)  # A job without a working directory runs where its cluster started.
    cluster = LocalCluster(nodes, cpus_per_node, port)
    try:
        record = {
            # Ray's commands swap "127.0.0.1" for the machine's outer address, where nothing listens.
            # They leave this other spelling of it alone.
            "address": f"[::ffff:127.0.0.1]:{cluster.address.rpartition(':')[2]}",
            "previous_address": ADDRESS_FILE.read_text() if ADDRESS_FILE.exists() else None,
            "folder": str(cluster.folder),
            "keeper": cluster.pid,
            "processes": {process.pid: birth(process) for process in cluster.processes()},
        }
        RECORD.parent.mkdir(parents=True, exist_ok=True)
        RECORD.write_text(json.dumps(record))
        ADDRESS_FILE.write_text(str(record["address"]))
        cluster.detach()
    except BaseException:
        cluster.close()
        raise
    print(f"Ray is running with {nodes} node{'s' * (nodes > 1)}. Dashboard: {cluster.dashboard_url}")
    print("Submit a job:  ray job submit jobs/train_tokenizer.py")
    print("Or join it:    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 thundertok train ... --ray auto")
    print(f"End it:        python {sys.argv[0]} stop")


def stop() -> None:
    if not RECORD.exists():
        print("No local cluster is running.")
        return
    if RECORD.stat().st_uid != os.getuid():
        raise ThunderTokError(f"{RECORD} belongs to another user. Set RAY_TMPDIR to a folder of your own.")
    record = json.loads(RECORD.read_text())
    for process in survivors(record):
        if process.pid == record["keeper"]:  # It ends the rest, the workers started since included.
            process.terminate()
            deadline = time.monotonic() + 30
            while birth(process) and time.monotonic() < deadline:
                time.sleep(0.05)
    kill(survivors(record))
    shutil.rmtree(record["folder"], ignore_errors=True)
    if ADDRESS_FILE.exists() and ADDRESS_FILE.read_text() == record["address"]:
        ADDRESS_FILE.unlink()
        if record["previous_address"]:
            ADDRESS_FILE.write_text(record["previous_address"])
    RECORD.unlink()
    print("The local cluster has ended.")


def birth(process: psutil.Process) -> float | None:
    """When a live process began, which tells it from a later one with the same id."""
    with suppress(psutil.Error):
        if process.status() != psutil.STATUS_ZOMBIE:
            return process.create_time()
    return None


def survivors(record: dict) -> list[psutil.Process]:
    found = []
    for pid, born in record["processes"].items():
        with suppress(psutil.Error):
            process = psutil.Process(int(pid))
            if born and abs((birth(process) or 0) - born) < 2:  # The clock may have been adjusted.
                found.append(process)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    starting = commands.add_parser("start", help="start the cluster and leave it running")
    starting.add_argument("--nodes", type=int, default=1, metavar="N", help="simulated nodes (1)")
    starting.add_argument("--cpus-per-node", type=int, metavar="N", help="(an even share of this machine's)")
    starting.add_argument(
        "--port", type=int, default=8265, help="of the dashboard; 0 for any free one (8265)"
    )
    commands.add_parser("stop", help="end the processes that `start` began, and no others")
    arguments = parser.parse_args()
    try:
        if arguments.command == "start":
            start(arguments.nodes, arguments.cpus_per_node, arguments.port)
        else:
            stop()
    except ThunderTokError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        sys.exit(f"error: {error}. Set RAY_TMPDIR to a folder of your own.")


if __name__ == "__main__":
    main()
