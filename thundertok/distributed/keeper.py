"""The process that runs a local Ray cluster, and takes it down when its owner leaves for whatever reason.

It reads one JSON request a line from standard input and answers on standard output. The end of its input,
or SIGTERM, ends the cluster. Being a process of its own keeps Ray's settings out of the owner.
"""

import ctypes
import inspect
import json
import os
import shutil
import signal
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from thundertok.distributed import ray_hooks
from thundertok.utils.resources import default_memory

_PR_SET_CHILD_SUBREAPER = 36
_SMALLEST_OBJECT_STORE, _LARGEST_OBJECT_STORE = 80 << 20, 8 << 30
_SIGNALS = (signal.SIGTERM, signal.SIGHUP, signal.SIGINT)


class Keeper:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.nodes: list[Any] = []
        self.is_detached = False

    def start(
        self,
        nodes: int,
        cpus: int,
        gpus: int,
        object_store_bytes: int | None,
        dashboard_port: int | None,
        idle_head: bool,
        memory: int | None,
    ) -> dict[str, Any]:
        from ray.cluster_utils import Cluster

        options: dict[str, Any] = {}
        if "enable_token_auth" in inspect.signature(Cluster).parameters:  # It overrides the variable.
            options["enable_token_auth"] = os.environ.get("RAY_AUTH_MODE", "").lower() != "disabled"
        self.cluster = Cluster(**options)
        share = min(default_memory() // 3 // nodes, _LARGEST_OBJECT_STORE)
        store = object_store_bytes or max(share, _SMALLEST_OBJECT_STORE)
        self.settings: dict[str, Any] = {
            "num_cpus": cpus,
            "memory": memory,
            "object_store_memory": store,
            "dashboard_agent_listen_port": 0,
        }
        head_settings: dict[str, Any] = self.settings | {
            "num_cpus": 0 if idle_head else cpus,
            "num_gpus": gpus,
        }
        with self._no_cloud_look_up():
            head = self.cluster.add_node(
                include_dashboard=dashboard_port is not None,
                dashboard_host="127.0.0.1",
                dashboard_port=dashboard_port,
                no_monitor=True,
                # A dead node on the same machine refuses at once, so there is no need to wait long for it.
                _system_config={"health_check_period_ms": 1000, "health_check_failure_threshold": 5},
                **head_settings,
            )
        if dashboard_port is not None and not head.webui_url:
            raise RuntimeError(f"its dashboard did not start on port {dashboard_port}")
        self.nodes.append(head)
        for _ in range(nodes if idle_head else nodes - 1):
            self.add_node()
        return {
            "address": self.cluster.address,
            "dashboard_url": f"http://{head.webui_url}" if dashboard_port is not None else None,
            "nodes": [node.node_id for node in self.nodes],
        }

    def add_node(self, cpus: int | None = None, memory: int | None = None) -> str:
        own = {"num_cpus": cpus, "memory": memory}
        settings: dict[str, Any] = self.settings | {key: own[key] for key in own if own[key] is not None}
        self.nodes.append(self.cluster.add_node(**settings))
        return self.nodes[-1].node_id

    def kill_node(self, node_id: str) -> None:
        node = next(node for node in self.nodes if node.node_id == node_id)
        roots = [psutil.Process(process.pid) for _, process in node.live_processes()]
        kill([*roots, *(child for root in roots for child in root.children(recursive=True))])

    def detach(self) -> None:
        self.is_detached = True

    def _no_cloud_look_up(self) -> Any:
        """Ray's API server asks cloud metadata addresses where it runs, unless its HOME has this file.

        Only that server gets the private HOME. Workers need the real one for credentials and caches.
        """
        (self.folder / "ray_bootstrap_config.yaml").write_text("{}\n")
        (self.folder / ".ray").symlink_to(Path.home() / ".ray")  # Where Ray keeps its token by default.
        return ray_hooks.api_server_at_home(self.folder)


def kill(processes: Iterable[psutil.Process]) -> None:
    """End processes by id. psutil refuses an id that has since gone to another process."""
    processes = list(processes)
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(processes, timeout=5)


def main(folder: Path) -> None:
    # Whatever Ray prints goes to the log, and its processes inherit neither end of the conversation.
    requests, answers = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if sys.platform == "linux":  # Orphans of a killed node stay our children, and so can be found.
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)

    def leave(*_: object) -> None:
        try:
            for number in _SIGNALS:
                signal.signal(number, signal.SIG_IGN)
            for _attempt in range(10):  # A dying node may still start a worker.
                kill(psutil.Process().children(recursive=True))
            shutil.rmtree(folder, ignore_errors=True)
        finally:
            os._exit(0)  # Ray's own exit hooks would wait for the processes that are gone.

    def listen() -> None:
        for number in _SIGNALS:
            signal.signal(number, leave)

    keeper = Keeper(folder)
    try:
        listen()
        for line in requests:
            name, arguments = json.loads(line)
            try:
                answer = {"result": getattr(keeper, name)(**arguments)}
            except Exception as error:
                answer = {"error": " ".join(str(error).split())[:400] or type(error).__name__}
            listen()  # Each new node puts in a handler of its own.
            answers.write(json.dumps(answer) + "\n")
        while keeper.is_detached:
            signal.pause()
    finally:
        leave()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
