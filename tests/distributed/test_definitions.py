"""The cluster definitions that cannot be run here are held to their schemas and to each other."""

import json
import re
import shlex
import subprocess
import tomllib
from importlib.resources import files
from pathlib import Path

import jsonschema
import yaml

from thundertok.cli.main import parse

CHECKOUT = Path(__file__).resolve().parents[2]
LAUNCHER, RAYJOB, SLURM, DOCKERFILE = (
    CHECKOUT / "distributed" / name
    for name in ("launcher/aws.yaml", "kuberay/rayjob.yaml", "slurm/train.sbatch", "Dockerfile")
)


def test_the_launcher_file_fits_the_schema_that_ray_ships():
    schema = json.loads((files("ray") / "autoscaler" / "ray-schema.json").read_text())
    launcher = yaml.safe_load(LAUNCHER.read_text())
    jsonschema.validate(launcher, schema)
    assert launcher["head_node_type"] in launcher["available_node_types"]


def test_every_cluster_has_a_token_and_private_ports():
    launcher = yaml.safe_load(LAUNCHER.read_text())
    assert launcher["auth_mode"] == "token" and launcher["provider"]["use_internal_ips"]
    cluster = yaml.safe_load(RAYJOB.read_text())["spec"]["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    assert cluster["headGroupSpec"]["serviceType"] == "ClusterIP"
    assert "RAY_AUTH_MODE=token" in SLURM.read_text()


def test_the_rayjob_runs_a_script_of_the_image_with_flags_that_train_takes():
    spec = yaml.safe_load(RAYJOB.read_text())["spec"]
    _, script, *flags = shlex.split(spec["entrypoint"])
    assert (CHECKOUT / Path(script).relative_to("/opt/thundertok")).is_file()
    assert parse(["train", *flags]).command == "train"
    assert f"RAY_VERSION={spec['rayClusterSpec']['rayVersion']}\n" in DOCKERFILE.read_text()


def test_the_image_copies_files_and_installs_extras_that_exist():
    text = DOCKERFILE.read_text()
    admitted = DOCKERFILE.with_name("Dockerfile.dockerignore").read_text().split()
    for line in re.findall(r"^COPY (.*)", text, re.MULTILINE):
        for source in line.split()[:-1]:
            assert (CHECKOUT / source).exists() and f"!{source}" in admitted
    extras = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert set(re.search(r"EXTRAS=(.*)", text)[1].split(",")) <= set(extras)


def test_the_slurm_script_is_valid_bash_with_its_directives_first():
    subprocess.run(["bash", "-n", SLURM], check=True)
    text = SLURM.read_text()
    assert text.rindex("#SBATCH") < re.search(r"^[^#\n]", text, re.MULTILINE).start()
