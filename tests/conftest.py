from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.tools import KOREAN
from thundertok import Tokenizer, demo, train

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("quick", settings.get_profile("seeded"), max_examples=25)
settings.load_profile("seeded")

_LONGEST = ("lm/test_cluster.py", "export/test_real_text.py", "experiment/test_run.py", "distributed/")


def pytest_collection_modifyitems(items):
    """The longest files start first, or one process would still run them when the other has finished."""
    items.sort(key=lambda item: not item.nodeid.removeprefix("tests/").startswith(_LONGEST))


@pytest.fixture(scope="session")
def shared_data():
    """The real corpora, which live beside the checkout and are no part of it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real corpora are not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def corpus_files(tmp_path_factory):
    """Python's help topics and a little Korean, in three text files."""
    folder = tmp_path_factory.mktemp("corpus")
    lines = [*demo.paragraphs(), *KOREAN * 20]
    for part in range(3):
        (folder / f"part-{part}.txt").write_text("".join(lines[part::3]), "utf-8")
    return sorted(folder.iterdir())


@pytest.fixture(scope="session")
def trained_folder(corpus_files, tmp_path_factory):
    """The default recipe on `corpus_files`, at 2,000 ids."""
    folder = tmp_path_factory.mktemp("trained")
    train(corpus_files, vocab_size=2000, output=folder, workers=1)
    return folder


@pytest.fixture(scope="session")
def trained(trained_folder):
    return Tokenizer.load(trained_folder)
