"""The cluster definitions that cannot be run here are held to their schemas and to each other."""

import json
import re
import shlex
import subprocess
import tomllib
from importlib.resources import files
from pathlib import Path

import jsonschema
import pytest
import yaml

from thundertok.cli.main import parse

CHECKOUT = Path(__file__).resolve().parents[2]
SLURM, DOCKERFILE = CHECKOUT / "distributed/slurm/train.sbatch", CHECKOUT / "distributed/Dockerfile"
each_launcher, each_rayjob = (
    pytest.mark.parametrize("file", sorted(CHECKOUT.glob(f"distributed/{name}/*.yaml")), ids=lambda f: f.name)
    for name in ("launcher", "kuberay")
)


def parse_job(command):
    _, script, *flags = shlex.split(command)
    job = (CHECKOUT / script.removeprefix("/opt/thundertok/")).read_text()
    return parse([re.search(r'(?:run|parse)_job\(\s*"(\w+)"', job)[1], *flags])


@each_launcher
def test_a_launcher_file_fits_rays_schema_and_suggests_a_job_with_flags_that_exist(file):
    schema = json.loads((files("ray") / "autoscaler" / "ray-schema.json").read_text())
    launcher = yaml.safe_load(file.read_text())
    jsonschema.validate(launcher, schema)
    assert launcher["auth_mode"] == "token" and launcher["provider"]["use_internal_ips"]
    assert parse_job(re.search(r"python jobs/.*", file.read_text().replace("\\\n#", ""))[0]).workers


@each_rayjob
def test_a_rayjob_has_a_token_private_ports_and_the_ray_of_the_image(file):
    cluster = yaml.safe_load(file.read_text())["spec"]["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    assert cluster["headGroupSpec"]["serviceType"] == "ClusterIP"
    assert f"RAY_VERSION={cluster['rayVersion']}\n" in DOCKERFILE.read_text()


@each_rayjob
def test_a_rayjob_can_grow_to_its_workers_on_spot_nodes_and_keeps_them_off_the_head(file):
    spec = yaml.safe_load(file.read_text())["spec"]
    arguments, cluster = parse_job(spec["entrypoint"]), spec["rayClusterSpec"]
    head, [workers] = cluster["headGroupSpec"], cluster["workerGroupSpecs"]
    assert cluster["enableInTreeAutoscaling"] and head["rayStartParams"]["num-cpus"] == "0"
    kinds = [list(group["template"]["spec"]["nodeSelector"].values()) for group in (head, workers)]
    assert kinds == [["on-demand"], ["spot"]]
    limits = workers["template"]["spec"]["containers"][0]["resources"]["limits"]
    if arguments.command == "pretrain":
        assert workers["minReplicas"] * int(limits["nvidia.com/gpu"]) == arguments.workers
    else:
        assert workers["maxReplicas"] * int(limits["cpu"]) == arguments.workers


def test_the_image_copies_files_and_installs_extras_that_exist():
    text = DOCKERFILE.read_text()
    admitted = DOCKERFILE.with_name("Dockerfile.dockerignore").read_text().split()
    for line in re.findall(r"^COPY (.*)", text, re.MULTILINE):
        for source in line.split()[:-1]:
            assert (CHECKOUT / source).exists() and f"!{source}" in admitted
    extras = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert set(",".join(re.findall(r"EXTRAS=(\S+)", text)).split(",")) <= set(extras)


def test_the_slurm_script_is_valid_bash_with_a_token_and_its_directives_first():
    subprocess.run(["bash", "-n", SLURM], check=True)
    text = SLURM.read_text()
    assert "RAY_AUTH_MODE=token" in text
    assert text.rindex("#SBATCH") < re.search(r"^[^#\n]", text, re.MULTILINE).start()
