"""Passing on what a worker says. Ray's own forwarding is off, since it would bury our messages in its own."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager

from thundertok.utils.process import in_background

Say = Callable[[str], None]


class _Relay(logging.Handler):
    def __init__(self, say: Say) -> None:
        super().__init__(logging.WARNING)
        self._say = say

    def emit(self, record: logging.LogRecord) -> None:
        self._say(record.getMessage())


@contextmanager
def relaying_warnings(say: Say) -> Iterator[None]:
    """Those of this package."""
    logger, relay = logging.getLogger("thundertok"), _Relay(say)
    logger.addHandler(relay)
    try:
        yield
    finally:
        logger.removeHandler(relay)


@contextmanager
def relaying_output(say: Say) -> Iterator[None]:
    """Every line on the standard output and error, NCCL's too. They still reach the worker's own log."""
    (source, sink), originals = os.pipe(), {number: os.dup(number) for number in (1, 2)}

    def relay() -> None:
        with os.fdopen(source, "rb") as lines, os.fdopen(copy, "wb", buffering=0) as log:
            for line in lines:
                log.write(line)
                say(line.decode(errors="replace").rstrip())

    copy = os.dup(2)
    for number in originals:
        os.dup2(sink, number)
    os.close(sink)
    relayed = in_background(relay)
    try:
        yield
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        for number, original in originals.items():
            os.dup2(original, number)
            os.close(original)
        wait([relayed], timeout=5)  # A child process may still hold the pipe.
