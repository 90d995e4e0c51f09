import pytest
import tenacity

from tests.corpus.servers import FileServer
from tests.tools import without_pauses
from thundertok.storage import retrying


@pytest.fixture
def server(monkeypatch):
    without_pauses(monkeypatch, attempts=4)
    with FileServer() as server:
        yield server


@pytest.fixture
def pauses(monkeypatch):
    """The seconds of each pause of `retry`, which takes no time."""

    class Clock(list):
        sleep = list.append

        def monotonic(self):
            return sum(self)

    clock = Clock()
    for module in (retrying, tenacity, tenacity.nap):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(retrying.waits, "quiet_until", 0.0)
    return clock


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    """A folder for the examples of Hypothesis, which share their fixtures."""
    return tmp_path_factory.mktemp("scratch")
