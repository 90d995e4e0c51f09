"""Watching a team of workers, and harming it."""

import os
import time

import pytest
import ray

from thundertok.training.workers.team import Team
from thundertok.utils.progress import Progress


@pytest.fixture
def teams(monkeypatch):
    made, make = [], Team.__init__
    monkeypatch.setattr(
        Team, "__init__", lambda self, *arguments: (made.append(self), make(self, *arguments))[1]
    )
    return made


def eventually(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def nodes_of(team):
    return [team._set.ready[actor] for actor in team._actors]


def kill_a_worker(team):
    os.kill(ray.get(team._actors[-1].handle.__ray_call__.remote(lambda _: os.getpid())), 9)


class Watch(Progress):
    """Calls `action` when a stage begins for the n-th time."""

    def __init__(self, action, *moments):
        super().__init__()
        self.action, self.moments, self.begun, self.notes = action, moments, [], []

    def begin(self, name, detail):
        self.begun.append(name)
        if (name, self.begun.count(name)) in self.moments:
            self.action()

    def note(self, message):
        self.notes.append(message)
