import re
import tomllib
from types import SimpleNamespace

import pytest

from tests.loopback import listening
from tests.tools import ROOT
from thundertok import ThunderTokError
from thundertok.distributed import process_group
from thundertok.distributed.cluster import Placement


def test_a_ray_too_old_for_language_models_is_named_with_the_one_that_the_extra_asks_for(monkeypatch):
    extra = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]["lm"]
    [needed] = [line for line in extra if line.startswith("ray")]
    monkeypatch.setattr(process_group, "version", lambda name: "2.49.2")
    with pytest.raises(ThunderTokError, match=re.escape(f"this is Ray 2.49.2. Install '{needed}'")):
        process_group.run_process_group(SimpleNamespace(is_remote=True), print, Placement(2, False), 0, print)


def test_a_single_worker_listens_on_loopback_whatever_interface_is_set_for_clusters(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "absent0")
    before, opened = listening(), []

    def work(device, tell):
        tell({address for port, address in listening().items() if port not in before})

    alone = SimpleNamespace(is_remote=False)
    process_group.run_process_group(alone, work, Placement(1, False), 0, opened.append)
    assert opened == [{"127.0.0.1"}]


def test_workers_on_several_machines_meet_in_rays_own_way(monkeypatch):
    from ray.train.torch import TorchConfig

    from thundertok.distributed.rendezvous import Rendezvous

    started, config = [], Rendezvous(backend="gloo")
    monkeypatch.setattr(TorchConfig().backend_cls, "on_start", lambda _, *given: started.append(given))
    workers = SimpleNamespace(execute=lambda ask: ["first machine", "first machine", "second machine"])
    config.backend_cls().on_start(workers, config)
    assert started == [(workers, config)]
