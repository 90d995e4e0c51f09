"""The limits of control groups, and the share of them that a node's workers get."""

import pytest

from thundertok.training.workers.memory import node_budgets
from thundertok.utils import resources

JOB = "system.slice/slurmstepd.scope/job_7"


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/", {"memory.max": 4000, "cpu.max": "50000 100000"}),
        (
            f"0::/{JOB}/step_0",
            {
                f"{JOB}/step_0/memory.max": "max",
                f"{JOB}/step_0/cpu.max": "max 100000",
                f"{JOB}/memory.max": 4000,
                f"{JOB}/cpu.max": "100000 100000",
                "system.slice/memory.max": 8000,
                "system.slice/other/memory.max": 400,
            },
        ),
        (
            "5:pids:/other\n4:memory:/slurm/job_7\n3:cpu,cpuacct:/slurm/job_7",
            {
                "memory/slurm/job_7/memory.limit_in_bytes": 4000,
                "memory/other/memory.limit_in_bytes": 400,
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "cpu/cpu.cfs_quota_us": -1,
                "cpu/cpu.cfs_period_us": 100000,
                "cpu/slurm/job_7/cpu.cfs_quota_us": 100000,
                "cpu/slurm/job_7/cpu.cfs_period_us": 100000,
            },
        ),
        ("0::/docker/not-mounted-here", {"memory.max": 4000, "cpu.max": "100000 100000"}),
    ],
    ids=["container", "slurm", "slurm-version-1", "container-with-the-hosts-path"],
)
def test_the_tightest_control_group_around_the_process_counts(own, files, tmp_path, monkeypatch):
    for name, value in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    (tmp_path / "own").write_text(own + "\n")
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    assert (resources.default_memory(), resources.usable_cores()) == (3000, 1)


def test_a_node_gets_the_least_of_its_allotment_its_group_and_its_share_of_the_machine():
    workers = [("a", {"machine": 90}), *[("b", {"machine": 90, "job": 50})] * 2, ("c", {"other": 90})]
    assert node_budgets(workers, {"a": 100, "b": 100, "c": 40}) == {"a": 30, "b": 50, "c": 40}
