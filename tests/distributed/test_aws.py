"""A dry run of `ray up`: Ray's own launcher against moto, with commands that are recorded and never run."""

import json
import re
import shlex
import subprocess
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import boto3
import pytest
import yaml
from moto import mock_aws
from ray.autoscaler._private import commands, providers
from ray.autoscaler._private.aws import node_provider, utils
from ray.autoscaler.tags import TAG_RAY_NODE_KIND, TAG_RAY_USER_NODE_TYPE
from ray.autoscaler.v2.instance_manager.config import AutoscalingConfig
from ray.autoscaler.v2.instance_manager.ray_installer import RayInstaller

from tests.tools import ROOT
from thundertok.distributed import ray_hooks

DOCKERFILE = (ROOT / "distributed/Dockerfile").read_text()
HOME = "/home/" + re.search(r"useradd --create-home --uid 1000 (\w+)", DOCKERFILE)[1]
OFFICE = "10.8.0.0/16"
instance_types = cache(node_provider.list_ec2_instances)  # Moto takes seconds to list them.


class Recorder:
    """Stands in for `subprocess`, and answers as a machine with Docker and our image would."""

    DEVNULL = subprocess.DEVNULL

    def __init__(self):
        self.commands, self.sent = [], {}

    def check_call(self, command, **_):
        self.commands.append(command)
        if command[0] == "rsync":
            self.sent[Path(command[-1]).name] = Path(command[-2]).read_text()

    def check_output(self, command):
        self.commands.append(command)
        answers = {
            "command -v docker": "/usr/bin/docker",
            ".Config.Env": json.dumps(re.findall(r"^ENV (.*)", DOCKERFILE, re.MULTILINE)),
            ".State.Running": str(bool(self.find("docker run"))),
            ".Runtimes": "runc",
            "printenv HOME": HOME,
            "/proc/meminfo": "MemAvailable: 16000000 kB",
        }
        return next(answer for question, answer in answers.items() if question in command[-1]).encode()

    def find(self, words):
        return [command[-1] for command in self.commands if words in command[-1]]


@dataclass
class Launch:
    config: dict
    head: Recorder
    worker: Recorder
    instances: dict
    groups: list


def fill_in(text):
    """Make what the manual has the user make, and put its names in the file."""
    ec2, iam = (boto3.client(name, yaml.safe_load(text)["provider"]["region"]) for name in ("ec2", "iam"))
    group = ec2.create_security_group(GroupName="thundertok", Description="Ray")["GroupId"]
    among_nodes = {"IpProtocol": "-1", "UserIdGroupPairs": [{"GroupId": group}]}
    ssh = {"IpProtocol": "tcp", "FromPort": 22, "ToPort": 22, "IpRanges": [{"CidrIp": OFFICE}]}
    ec2.authorize_security_group_ingress(GroupId=group, IpPermissions=[among_nodes, ssh])
    for profile in ("HEAD_PROFILE", "WORKER_PROFILE"):
        iam.create_instance_profile(InstanceProfileName=profile)
    image = ec2.describe_images()["Images"][0]["ImageId"]
    return ec2, text.replace("SECURITY_GROUP", group).replace("MACHINE_IMAGE", image)


def add_worker(config, runner):
    """As the autoscaler on the head does, from the config that the head was sent."""
    provider = providers._get_node_provider(config["provider"], config["cluster_name"])
    tags = {TAG_RAY_NODE_KIND: "worker", TAG_RAY_USER_NODE_TYPE: "worker"}
    [node] = provider.create_node(config["available_node_types"]["worker"]["node_config"], tags, 1)
    assert node in provider.non_terminated_nodes({})  # It sets tags only on nodes that it has listed.
    instance = SimpleNamespace(instance_type="worker", cloud_instance_id=node)
    RayInstaller(provider, AutoscalingConfig(config), runner).install_ray(instance, "HEAD_IP")


def refuse(*command, **_):
    raise AssertionError(f"a dry run must start no program: {command}")


@pytest.fixture(scope="module", params=["aws.yaml", "aws-gpu.yaml"])
def launch(request, tmp_path_factory):
    home, head, worker = tmp_path_factory.mktemp("home"), Recorder(), Recorder()
    (home / ".ray").mkdir()
    (home / ".ray/auth_token").write_text("secret")
    with pytest.MonkeyPatch.context() as patch, mock_aws():
        patch.setenv("HOME", str(home))
        patch.setenv("RAY_USAGE_STATS_ENABLED", "0")
        for name in ("RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH", "AWS_ENDPOINT_URL", "AWS_PROFILE"):
            patch.delenv(name, raising=False)
        ec2, text = fill_in((ROOT / "distributed/launcher" / request.param).read_text())
        patch.setattr(subprocess.Popen, "__init__", refuse)
        patch.setattr("os.system", refuse)
        patch.setattr(node_provider, "list_ec2_instances", instance_types)
        patch.setattr(node_provider, "TAG_BATCH_DELAY", 0)
        try:
            config = commands._bootstrap_config(yaml.safe_load(text), no_config_cache=True)
            commands.get_or_create_head_node(config, request.param, False, False, True, None, _runner=head)
            add_worker(json.loads(head.sent["ray_bootstrap_config.yaml"]), worker)
        finally:
            utils.resource_cache.cache_clear()
            utils.client_cache.cache_clear()
            ray_hooks.reread_token()
            providers._clear_provider_cache()
        instances = [one for many in ec2.describe_instances()["Reservations"] for one in many["Instances"]]
        by_role = {one["IamInstanceProfile"]["Arn"].rpartition("/")[2]: one for one in instances}
        return Launch(config, head, worker, by_role, ec2.describe_security_groups()["SecurityGroups"])


def test_the_token_is_mounted_where_ray_looks_for_it(launch):
    for node in (launch.head, launch.worker):
        assert node.sent["auth_token"] == "secret"
        [start] = node.find("docker run")
        assert f"/.ray/auth_token:{HOME}/.ray/auth_token " in start
        [start] = node.find("ray start")
        assert "RAY_AUTH_MODE=token" in start


def test_the_image_has_what_the_head_runs_to_add_a_worker(launch):
    packages = re.search(r"--no-install-recommends (.*) \\", DOCKERFILE)[1].split()
    debian = {"ssh": "openssh-client", "rsync": "rsync"}
    assert {command[0] for command in launch.worker.commands} == debian.keys()
    assert set(debian.values()) <= set(packages)
    assert "boto3" in shlex.split(re.search(r"^RUN pip install (.*)", DOCKERFILE, re.MULTILINE)[1])
    assert not launch.head.find("pip install") + launch.worker.find("pip install")


def test_no_port_is_open_beyond_the_users_network(launch):
    rules = [rule for group in launch.groups for rule in group["IpPermissions"]]
    assert [source["CidrIp"] for rule in rules for source in rule["IpRanges"]] == [OFFICE]
    for instance in launch.instances.values():
        assert [group["GroupName"] for group in instance["SecurityGroups"]] == ["thundertok"]
    assert "--dashboard-host=127.0.0.1" in launch.head.find("ray start")[0]


def test_the_head_offers_no_cpu_and_scales_workers_on_spot_nodes(launch):
    [start] = launch.head.find("ray start")
    assert re.search(r"RAY_OVERRIDE_RESOURCES=\W+CPU\W+0}", start)
    assert f"--autoscaling-config={HOME}/ray_bootstrap_config.yaml" in start
    kinds = {role: instance.get("InstanceLifecycle") for role, instance in launch.instances.items()}
    assert kinds == {"HEAD_PROFILE": None, "WORKER_PROFILE": "spot"}


def test_the_workers_can_hold_the_job_that_the_file_suggests(launch):
    on_gpus = launch.config["cluster_name"].endswith("gpu")
    text = (ROOT / "distributed/launcher" / ("aws-gpu.yaml" if on_gpus else "aws.yaml")).read_text()
    workers = launch.config["available_node_types"]["worker"]
    most = min(workers["max_workers"], launch.config["max_workers"])
    assert most * workers["resources"]["GPU" if on_gpus else "CPU"] == int(
        re.search(r"--workers (\d+)", text)[1]
    )
    assert ("--gpus all" in launch.worker.find("docker run")[0]) == on_gpus
    assert "--gpus" not in launch.head.find("docker run")[0]
