import pytest

from tests.corpus.servers import FileServer
from thundertok.storage import remote


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(remote, "BACK_OFF_SECONDS", (0,) * 3)
    with FileServer() as server:
        yield server


@pytest.fixture
def pauses(monkeypatch):
    """The seconds of each pause of `retry`, which takes no time."""

    class Clock(list):
        time, sleep = staticmethod(remote.time.time), list.append

        def monotonic(self):
            return sum(self)

    monkeypatch.setattr(remote, "time", clock := Clock())
    monkeypatch.setattr(remote.Patience, "_quiet_until", 0.0)
    return clock


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    """A folder for the examples of Hypothesis, which share their fixtures."""
    return tmp_path_factory.mktemp("scratch")
