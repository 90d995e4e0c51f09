"""A Ray cluster on this machine that listens on loopback alone and contacts nothing."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from thundertok.distributed import ray_hooks
from thundertok.errors import ThunderTokError
from thundertok.utils.process import environment
from thundertok.utils.resources import usable_cores

# Every process of the cluster needs these, and so does a driver that joins it.
LOOPBACK_ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "nowhere",  # With statistics off, Ray still reports that they are off.
}
# For the workers of a language model, when all are on one machine.
LOOPBACK_INTERFACES = dict.fromkeys(
    ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"), "lo" if sys.platform == "linux" else "lo0"
)
_OTHER_CLUSTER_VARIABLES = ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS")
_LONGEST_TEMP_PATH = 14  # Ray's socket paths add about 90 bytes, and may have 107.


class LocalCluster:
    """A running cluster. `nodes` are the Ray ids of its live nodes, the head first.

    An `idle_head` offers no CPU and comes on top of the `nodes` that work, so all of those can be killed.
    `memory` is the number of bytes that each node announces to Ray. Nothing holds it to them.
    The head offers the first `gpus` of the GPUs that this process can see.
    """

    def __init__(
        self,
        nodes: int = 1,
        cpus_per_node: int | None = None,
        dashboard_port: int | None = None,
        object_store_bytes: int | None = None,
        *,
        idle_head: bool = False,
        memory: int | None = None,
        gpus: int = 0,
    ) -> None:
        if nodes < 1 or (cpus_per_node is not None and cpus_per_node < 1):
            raise ThunderTokError("a local cluster needs at least one node, and one CPU on each.")
        if dashboard_port is not None:
            dashboard_port = _free_port(dashboard_port)
        temp = tempfile.gettempdir()
        self.folder = Path(
            tempfile.mkdtemp(prefix="tt-ray-", dir=temp if len(temp) <= _LONGEST_TEMP_PATH else "/tmp")
        )
        variables = {key: value for key, value in os.environ.items() if key not in _OTHER_CLUSTER_VARIABLES}
        variables |= LOOPBACK_ENVIRONMENT | {
            "RAY_TMPDIR": str(self.folder),
            # A job's `python` and `#!/usr/bin/env python3` are to mean this environment's.
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]),
        }
        with (self.folder / "keeper.log").open("wb") as log:
            self._keeper = subprocess.Popen(
                [sys.executable, "-m", "thundertok.distributed.keeper", str(self.folder)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=variables,
                text=True,
                start_new_session=True,  # Ctrl-C is for the owner, who then ends the cluster in order.
            )
        self.pid = self._keeper.pid
        try:
            started = self._ask(
                "start",
                nodes=nodes,
                cpus=cpus_per_node or max(1, usable_cores() // nodes),
                gpus=gpus,
                object_store_bytes=object_store_bytes,
                dashboard_port=dashboard_port,
                idle_head=idle_head,
                memory=memory,
            )
        except BaseException:
            self.close()
            raise
        self.address: str = started["address"]
        self.dashboard_url: str | None = started["dashboard_url"]
        self.nodes: list[str] = started["nodes"]

    def add_node(self, cpus: int | None = None, *, memory: int | None = None) -> str:
        """Start one more node, by default like the first ones, and return its id."""
        self.nodes.append(self._ask("add_node", cpus=cpus, memory=memory))
        return self.nodes[-1]

    def kill_node(self, node_id: str) -> None:
        """End every process of a node with SIGKILL, as if its machine had been lost."""
        if node_id not in self.nodes[1:]:
            raise ThunderTokError(f"{node_id} is the head or no live node. Pick one of `nodes[1:]`.")
        self._ask("kill_node", node_id=node_id)
        self.nodes.remove(node_id)

    def processes(self) -> list[psutil.Process]:
        keeper = psutil.Process(self.pid)
        return [keeper, *keeper.children(recursive=True)]

    def detach(self) -> None:
        """Let the cluster outlive this process. SIGTERM to `pid` ends it."""
        self._ask("detach")

    def close(self) -> None:
        self._keeper.terminate()
        with suppress(BrokenPipeError):
            self._keeper.communicate()
        self._keeper.wait()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _ask(self, request: str, **arguments: Any) -> Any:
        assert self._keeper.stdin and self._keeper.stdout
        with suppress(BrokenPipeError):
            print(json.dumps([request, arguments]), file=self._keeper.stdin, flush=True)
        answer = json.loads(self._keeper.stdout.readline() or '{"error": "its first process ended"}')
        if "error" in answer:
            raise ThunderTokError(f"the local Ray cluster failed: {answer['error']}")
        return answer["result"]


@contextmanager
def local_cluster(
    nodes: int = 1,
    cpus_per_node: int | None = None,
    dashboard: bool = False,
    *,
    object_store_bytes: int | None = None,
    idle_head: bool = False,
    memory: int | None = None,
    gpus: int = 0,
) -> Iterator[LocalCluster]:
    """Run a cluster of simulated nodes for `ray.init(address=cluster.address)` within the block.

    Jobs need the `dashboard`. Workers inherit the environment and the current folder as they are on entry.
    Only this process, and those that it starts within the block, have the cluster's token.
    """
    with _private_driver():
        cluster = LocalCluster(
            nodes,
            cpus_per_node,
            0 if dashboard else None,
            object_store_bytes,
            idle_head=idle_head,
            memory=memory,
            gpus=gpus,
        )
        try:
            yield cluster
        finally:
            try:
                _disconnect(cluster.address)
            finally:
                cluster.close()


@contextmanager
def _private_driver() -> Iterator[None]:
    """Keep the Ray ports of this process and its children on loopback, behind a token if Ray has those."""
    # A process has one token, so one that is in use already, as by another local cluster, stays.
    token = os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32)
    settings = LOOPBACK_ENVIRONMENT | {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": token}
    try:
        with environment(settings | dict.fromkeys(_OTHER_CLUSTER_VARIABLES)):
            ray_hooks.reread_loopback_setting()
            ray_hooks.reread_token()
            yield
    finally:
        ray_hooks.reread_loopback_setting()
        ray_hooks.reread_token()


def _disconnect(address: str) -> None:
    """A driver that outlives its cluster is ended by Ray a minute later."""
    import ray

    if ray.is_initialized() and ray.get_runtime_context().gcs_address == address:
        ray.shutdown()


def _free_port(port: int) -> int:
    """`port` if it is free, or any free one for 0."""
    try:
        with socket.create_server(("127.0.0.1", port)) as probe:
            return probe.getsockname()[1]
    except (OSError, OverflowError):
        raise ThunderTokError(f"port {port} is not free for Ray's dashboard. Choose another.") from None
