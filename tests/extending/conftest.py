from functools import cache

import pytest

from tests.appending.published import WORKLOAD, save_published
from tests.extending.helpers import save_original, small
from tests.prose import save_texts
from thundertok.lm.commands.extension import extend


@pytest.fixture(scope="session")
def workload(tmp_path_factory):
    return str(save_texts(tmp_path_factory.mktemp("workload") / "texts.jsonl", WORKLOAD))


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    """Gives the folder of a tiny model of a family."""
    return cache(
        lambda name: save_original(name, save_published(name, tmp_path_factory.mktemp("old") / "model"))
    )


@pytest.fixture(scope="session")
def extended(original, workload, tmp_path_factory):
    """Gives the folder of that model after `extend`, by one worker in one go."""

    @cache
    def folder_of(name):
        folder = tmp_path_factory.mktemp("extended")
        extend(original(name), [workload], small(), str(folder))
        return folder

    return folder_of
