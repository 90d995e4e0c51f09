import pytest

from tests.lm.helpers import Notes
from thundertok import ThunderTokError
from thundertok.distributed.threads import ThreadCluster
from thundertok.experiment.driver import _capacity
from thundertok.experiment.schedule import Capacity, ClusterRunner, SerialRunner, run_steps
from thundertok.experiment.steps import Step
from thundertok.storage import Folder
from thundertok.storage.records import RUN, write_record


def step(claim="core", name="step", action=None, needs=()):
    return Step(name, "product", action, {}, needs, claim)


def most_at_once(capacity, *claims):
    """Of steps that come in that order."""
    return max(n for n in range(len(claims) + 1) if capacity.holds([step(claim) for claim in claims[:n]]))


def test_runs_share_the_gpus_and_leave_the_cores_to_the_tokenizers():
    capacity = Capacity(cpus=64, gpus=16, workers_a_run=8, tokenizers=4)
    assert most_at_once(capacity, *["run"] * 5) == 2
    assert most_at_once(capacity, "run", *["device"] * 9) == 9
    assert most_at_once(capacity, "run", "run", *["cores"] * 5) == 6


@pytest.mark.parametrize("gpus", [0, 4])
def test_nothing_runs_beside_a_timing(gpus):
    capacity = Capacity(cpus=8, gpus=gpus, workers_a_run=1, tokenizers=2)
    for other in ("core", "cores", "run", "device", "alone"):
        assert most_at_once(capacity, "alone", other) == most_at_once(capacity, other, "alone") == 1


def test_a_run_that_could_never_start_is_refused():
    with pytest.raises(ThunderTokError, match=r"needs 8 GPU\(s\), and the experiment has 4"):
        Capacity(cpus=64, gpus=4, workers_a_run=8, tokenizers=4)


def test_steps_use_nodes_that_join_and_ask_for_what_the_flags_name(tmp_path):
    cluster, folder = ThreadCluster(), Folder(tmp_path)
    cluster.can_grow, cluster.cpus, cluster.submit = True, lambda: 1, lambda *_, **__: object()
    runner = ClusterRunner(cluster, folder, lambda: _capacity(cluster, False, None, 1, None, 1))
    assert [runner.start(step()) for _ in range(2)] == [True, False]
    cluster.cpus = lambda: 2
    assert [runner.start(step()) for _ in range(2)] == [True, False]
    assert _capacity(cluster, False, 16, 4, None, 1).cpus == 16
    cluster.can_grow = False
    assert _capacity(cluster, False, 16, 1, None, 1).cpus == 2


def test_a_crash_is_logged_and_stops_only_what_needs_that_step(tmp_path):
    folder, ran = Folder(tmp_path), []
    write_record(folder, RUN, {})
    broken = step(name="broken", action=lambda **_: 1 / 0)
    after = step(name="after", action=lambda **_: ran.append("after"), needs=(broken,))
    other = step(name="other", action=lambda **_: ran.append("other"))
    failures = run_steps([broken, after, other], SerialRunner(folder, None, Notes()), folder, Notes())
    assert failures == {"broken": f"ZeroDivisionError: division by zero. See {tmp_path}/logs/broken.txt."}
    assert "Traceback" in (tmp_path / "logs/broken.txt").read_text()
    assert (ran, (folder / "steps").names()) == (["other"], ["other.json"])
