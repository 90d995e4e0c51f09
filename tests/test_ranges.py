"""Both ends of the dependencies' ranges. `make test-oldest` runs this file on the lower end."""

import hashlib
import os
import random
import sysconfig
import tomllib
from importlib.metadata import distributions

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from tests.tools import ROOT, output_of
from thundertok import TrainConfig, train

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def requirements(extras):
    """Those of the core and of these extras, which may name further extras."""
    yield from map(Requirement, PROJECT["dependencies"])
    for extra in extras:
        for requirement in map(Requirement, PROJECT["optional-dependencies"][extra]):
            yield from requirements(requirement.extras) if requirement.name == "thundertok" else [requirement]


@pytest.mark.skipif("THUNDERTOK_TEST_OLDEST" not in os.environ, reason="for `make test-oldest`")
def test_what_is_installed_is_the_lower_bound_of_each_range():
    lowest = {
        requirement.name: Version(bound.version)
        for requirement in requirements(os.environ["THUNDERTOK_TEST_OLDEST"].split())
        for bound in requirement.specifier
        if bound.operator == ">="
    }
    assert lowest.keys() >= {requirement.name for requirement in requirements([])}
    place = [sysconfig.get_path("purelib")]  # Ray puts a copy of psutil before it on the path.
    found = {name: next(iter(distributions(name=name, path=place))).version for name in lowest}
    assert {name: Version(version) for name, version in found.items()} == lowest


def test_the_ranges_admit_what_datasets_3_asks_for():
    """datasets 3.0 caps fsspec here, and datasets 4 keeps to the Hub's client before 2."""
    theirs = {"fsspec": "2024.6.1", "s3fs": "2024.6.1", "gcsfs": "2024.6.1", "huggingface-hub": "1.0"}
    ours = {need.name: need.specifier for need in requirements(["s3", "gcs", "hf", "http", "export"])}
    assert not [name for name in theirs if theirs[name] not in ours[name]]


@pytest.mark.parametrize(
    ("recipe", "digest"), [("general", "ecc3228b5bd60292"), ("paper", "441cdc2094f2b1f4")]
)
def test_every_stack_gives_the_same_bytes(recipe, digest, tmp_path):
    rng = random.Random(0)
    words = ["".join(rng.choices("etaoinshrdlu1é서", k=2 + rank % 7)) for rank in range(2000)]
    often = [1 / (rank + 2) for rank in range(len(words))]
    texts = [" ".join(rng.choices(words, often, k=40)) + ".\n" for _ in range(1000)]
    train(iter(texts), TrainConfig.load(recipe), vocab_size=2200, output=tmp_path)
    assert hashlib.sha256(output_of(tmp_path)).hexdigest()[:16] == digest
