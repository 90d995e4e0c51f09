"""A program that was written against a release keeps working."""

import json
import re

import pytest
from tests.surface import surface

from tests.tools import ROOT


@pytest.mark.parametrize(
    "release", sorted((ROOT / "tests/stored/surface").iterdir()), ids=lambda file: file.stem
)
def test_every_name_argument_flag_and_key_of_a_release_is_still_there(release):
    then, now = json.loads(release.read_text()), surface()
    assert len(then) > 50 and then.keys() <= now.keys()
    assert {name: lost for name in then if (lost := set(then[name]) - set(now[name]))} == {}
    functions = [name for name in then if re.match(r"(thundertok|Tokenizer)\.", name)]
    added = [each for name in functions for each in set(now[name]) - set(then[name])]
    assert [argument for argument in added if not argument.endswith("?")] == []


def test_ray_is_started_and_given_work_by_one_package():
    files = [file for folder in ("thundertok", "jobs") for file in (ROOT / folder).rglob("*.py")]
    users = {
        file.parent.name for file in files if re.search(r"\bray\.(remote|init)\b", file.read_text("utf-8"))
    }
    assert users == {"distributed"}
