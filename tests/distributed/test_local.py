import ipaddress
import json
import os
import signal
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import ray
from packaging.version import Version

from tests.distributed.helpers import eventually
from thundertok import ThunderTokError
from thundertok.distributed.cluster import Placement
from thundertok.distributed.local import LocalCluster, local_cluster
from thundertok.distributed.threads import ThreadCluster
from thundertok.lm.config import LoopConfig
from thundertok.lm.training.driver import open_workers
from thundertok.utils.progress import Progress

CHECKOUT = Path(__file__).resolve().parents[2]
OWNER = """
import json, time
from thundertok.distributed.local import local_cluster
with local_cluster(cpus_per_node=1) as cluster:
    print(json.dumps([str(cluster.folder), [process.pid for process in cluster.processes()]]), flush=True)
    time.sleep(600)
"""


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class TestRunningCluster:
    @pytest.fixture(scope="class")
    @classmethod
    def cluster(cls):
        with local_cluster(cpus_per_node=1, dashboard=True, idle_head=True, memory=1 << 30) as cluster:
            ray.init(address=cluster.address)
            yield cluster

    def test_every_socket_is_on_loopback(self, cluster):
        addresses = []
        for process in [psutil.Process(), *cluster.processes()]:
            with suppress(psutil.NoSuchProcess):
                addresses += [
                    end.ip for link in process.net_connections() for end in (link.laddr, link.raddr) if end
                ]
        assert len(addresses) > 10
        assert all(ipaddress.ip_address(address.removeprefix("::ffff:")).is_loopback for address in addresses)

    def test_the_api_server_has_no_cause_to_contact_anyone(self, cluster):
        server = next(p for p in cluster.processes() if "dashboard.py" in " ".join(p.cmdline()[:2]))
        environment = server.environ()
        assert Path(environment["HOME"], "ray_bootstrap_config.yaml").is_file()
        assert environment["RAY_USAGE_STATS_ENABLED"] == "0"
        assert "://" not in environment["RAY_USAGE_STATS_REPORT_URL"]

    def test_workers_keep_the_real_home_for_its_credentials(self, cluster):
        assert ray.get(ray.remote(lambda: os.environ["HOME"]).remote()) == os.environ["HOME"]

    @pytest.mark.skipif(Version(ray.__version__) < Version("2.52"), reason="Ray has tokens from 2.52 on")
    def test_the_job_server_wants_the_token(self, cluster):
        url = f"{cluster.dashboard_url}/api/jobs/"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with pytest.raises(urllib.error.HTTPError, match="401"):
            opener.open(url)
        headers = {"Authorization": f"Bearer {os.environ['RAY_AUTH_TOKEN']}"}
        with opener.open(urllib.request.Request(url, headers=headers)) as response:
            assert response.status == 200

    def test_every_working_node_can_be_killed_and_another_added(self, cluster):
        def live_nodes():
            offers = {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}
            return {node: (offer.get("CPU", 0), offer["memory"]) for node, offer in offers.items()}

        head, lost = cluster.nodes
        assert live_nodes() == {head: (0, 1 << 30), lost: (1, 1 << 30)}
        cluster.kill_node(lost)
        added = cluster.add_node(memory=2 << 30)
        eventually(lambda: live_nodes() == {head: (0, 1 << 30), added: (1, 2 << 30)})
        with pytest.raises(ThunderTokError, match="is the head"):
            cluster.kill_node(head)


def test_an_error_leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    monkeypatch.setenv("RAY_ADDRESS", "the address of the user's other cluster")
    monkeypatch.setenv("PYTHONBREAKPOINT", "0")  # Older releases of Ray set it on connecting.
    before = dict(os.environ)
    with pytest.raises(ZeroDivisionError), local_cluster(cpus_per_node=1) as cluster:
        ray.init(address=cluster.address)
        processes = cluster.processes()
        raise ZeroDivisionError
    assert not ray.is_initialized()
    assert not any(map(alive, processes))
    assert not cluster.folder.exists()
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    assert os.environ | {"PYTHONBREAKPOINT": "0"} == before


def test_the_workers_of_a_training_get_this_machines_gpus_one_each(monkeypatch):
    """Ray hands out the GPUs that it is told of, whether or not they exist."""

    class Worker:
        def gpu(self):
            return os.environ["CUDA_VISIBLE_DEVICES"]

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5,6,7")
    monkeypatch.setattr(ThreadCluster, "gpus", lambda self: 4)
    with open_workers(LoopConfig(), None, None, Progress()) as (cluster, placement):
        assert placement == Placement(4, True) and cluster.place("auto", 2, "", 288) == Placement(2, True)
        workers = [ray.remote(num_gpus=1)(Worker).remote() for _ in range(4)]
        assert sorted(ray.get([worker.gpu.remote() for worker in workers])) == ["3", "5", "6", "7"]
    assert not ray.is_initialized()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=lambda number: number.name)
def test_the_cluster_ends_with_its_owner(number):
    def hear_interrupts():  # A shell's background job starts out ignoring them.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        [sys.executable, "-c", OWNER], stdout=subprocess.PIPE, preexec_fn=hear_interrupts
    ) as owner:
        try:
            folder, ids = json.loads(owner.stdout.readline())
            processes = [psutil.Process(pid) for pid in ids if psutil.pid_exists(pid)]
        finally:
            owner.send_signal(number)
    assert len(processes) > 3
    eventually(lambda: not any(map(alive, processes)) and not Path(folder).exists())


def test_a_busy_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as busy, pytest.raises(ThunderTokError, match="is not free"):
        LocalCluster(dashboard_port=busy.getsockname()[1])


def test_one_command_starts_a_cluster_for_jobs_and_another_ends_it(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    environment |= {"HOME": str(tmp_path), "RAY_TMPDIR": str(tmp_path)}
    command = [sys.executable, CHECKOUT / "distributed/local/cluster.py"]

    def run(*words):
        return subprocess.run(words, env=environment, cwd=tmp_path, capture_output=True, text=True)

    started = run(*command, "start", "--port", "0", "--cpus-per-node", "1")
    try:
        assert started.returncode == 0, started.stderr
        record = json.loads(next(tmp_path.glob("ray/thundertok-cluster-*.json")).read_text())
        keeper = psutil.Process(record["keeper"])
        assert "running already" in run(*command, "start").stderr
        seen = tmp_path / "seen"  # Older releases of Ray lose what a short job prints.
        script = f"import os, sys; open('{seen}', 'w').write(str([sys.prefix, os.getcwd()]))"
        job = run(Path(sys.executable).with_name("ray"), "job", "submit", "--", "python3", "-c", script)
        assert job.returncode == 0, job.stdout + job.stderr
        assert seen.read_text() == str([sys.prefix, str(CHECKOUT)])
        processes = [keeper, *keeper.children(recursive=True)]
    finally:
        stopped = run(*command, "stop")
    assert stopped.returncode == 0, stopped.stderr
    assert not any(map(alive, processes))
    assert not Path(record["folder"]).exists()
    assert not list((tmp_path / "ray").iterdir())
