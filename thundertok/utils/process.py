"""Passing changes to this process: its environment, and a thread that may be left behind."""

import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from threading import Thread
from typing import Any


@contextmanager
def environment(variables: Mapping[str, str | None]) -> Iterator[None]:
    """None takes a variable away."""
    before = {name: os.environ.pop(name, None) for name in variables}
    os.environ.update({name: value for name, value in variables.items() if value is not None})
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


def in_background(work: Callable[[], Any]) -> Future[Any]:
    """Unlike an executor's thread, this one is not waited for at exit."""
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    Thread(target=run, daemon=True).start()
    return outcome
