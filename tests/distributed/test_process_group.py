import re
import tomllib
from types import SimpleNamespace

import pytest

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
