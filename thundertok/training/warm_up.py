"""On a first run, other processes compile the kernels of the later stages while this one reads.

Numba compiles one kernel at a time in a process. So each *rehearsal* below takes some kernels through a
few bytes, which leaves them in the cache. The helpers start from the last stage and the run from the first,
and neither ever waits for the other.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import event

from thundertok.kernel.cache import cache_home
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import TokenLinks
from thundertok.tokenizer.trie import build_automaton
from thundertok.training.chunks import Counted
from thundertok.training.config import TrainConfig, most_places
from thundertok.training.rounds import places
from thundertok.training.rounds.lattice import (
    Lattice,
    RoundModel,
    add_usage,
    build_lattice,
    build_round_model,
)
from thundertok.training.rounds.savings import add_savings
from thundertok.training.seeds import sieve
from thundertok.training.seeds.filters import Rules
from thundertok.training.seeds.phrases import phrase_runs
from thundertok.training.seeds.ranking import merge_ranked
from thundertok.training.seeds.suffixes import find_ranges, runs_of_ranges
from thundertok.training.seeds.texts import join_chunks
from thundertok.training.seeds.words import sort_roughly
from thundertok.training.workers import sharing

_TEXT = Counted(Strings.from_list([b"a"]), frozen(np.ones(1, np.int64)))
_LINKS = TokenLinks(np.zeros(3, np.int32), np.ones(3, np.uint8))
_NO_CHUNKS = Lattice.of(np.zeros(64, np.uint8), np.zeros(1, np.int64), np.zeros(0, np.int64), 2)


def _model() -> RoundModel:
    return build_round_model(_TEXT.strings, _LINKS, frozen(np.zeros(1, np.int32)))


def _savings() -> None:
    add_savings(_NO_CHUNKS, _model(), np.zeros((3, 2), np.int64))


def _usage() -> None:
    add_usage(_NO_CHUNKS, _NO_CHUNKS.counts, _model(), np.zeros((3, 2), np.int64))


def _sums() -> None:
    sums = np.zeros((1, 2), np.int64)
    sharing.add_rows([sharing.rows_by_owner(frozen(np.zeros(1, np.int32)), sums, 1, 1)], 0, 1)
    sharing.rows_of(sums, 0)


def _places() -> None:
    keys, marks = frozen(np.zeros(0, np.int32)), np.zeros((3, 2), np.int64)
    unsettled = places.Unsettled.of(np.zeros(0, np.int64), _LINKS.prefix_link)
    places.add_places(_NO_CHUNKS, keys, keys, unsettled, places.new_table(0, 1))
    places.mark_prefixes(marks, frozen(_LINKS.prefix_link))
    places.add_marks(_NO_CHUNKS, keys, keys, marks)
    places.bits_set(frozen(marks))
    places.hash_lines(_TEXT.strings)


def _matching() -> None:
    build_lattice(_TEXT, build_automaton(_TEXT.strings, False)[0])
    merge_ranked([_TEXT, _TEXT], 1)


def _sieves() -> None:
    text, runs = frozen(join_chunks(_TEXT)), frozen(np.zeros((0, 4), np.int64))
    sieve.add_to_sketch(text, runs, sieve.Sieves.none(10), sieve.NO_LIMIT, sieve.new_sketch(10, 1))


def _phrases() -> None:
    list(phrase_runs(_TEXT, frozen(join_chunks(_TEXT)), Rules.of(TrainConfig())))


def _pieces() -> None:
    text, rules = join_chunks(_TEXT), Rules.of(TrainConfig())
    list(find_ranges(_TEXT, text, sort_roughly(text, False), rules))
    list(runs_of_ranges(frozen(text), frozen(np.ones(1, np.int64)), rules))


REHEARSALS: dict[str, Callable[[], None]] = {
    "savings": _savings,
    "usage": _usage,
    "sums": _sums,
    "places": _places,
    "matching": _matching,
    "sieves": _sieves,
    "phrases": _phrases,
    "pieces": _pieces,
}


def rehearsals_for(config: TrainConfig) -> list[str]:
    rules = Rules.of(config)
    needed = {
        "savings": config.score == "savings",
        "places": most_places(config) > 1,
        "phrases": rules.phrases and not rules.phrases_start_anywhere,
        "pieces": not rules.phrases_start_anywhere,
    }
    return [name for name in REHEARSALS if needed.get(name, True)]


class _Helpers(event.Listener):
    """They start when this process first has to compile."""

    def __init__(self, shares: list[list[str]]) -> None:
        self._shares = shares
        self.processes: list[subprocess.Popen[bytes]] = []

    def on_start(self, event: Any) -> None:
        # From the folder of this very package, which need not be the one that is installed.
        folder, quiet = Path(__file__).parents[2], subprocess.DEVNULL
        environment = os.environ | {"THUNDERTOK_CACHE": str(cache_home())}
        while self._shares:
            command = [sys.executable, "-m", __name__, *self._shares.pop()]
            with suppress(OSError):  # The run then compiles them itself.
                self.processes.append(
                    subprocess.Popen(
                        command, cwd=folder, env=environment, stdin=quiet, stdout=quiet, stderr=quiet
                    )
                )

    def on_end(self, event: Any) -> None:
        """Only the start matters."""


@contextmanager
def compiling_ahead(config: TrainConfig, processes: int) -> Iterator[None]:
    names = rehearsals_for(config) if cache_home() else []
    helpers = _Helpers([names[first::processes] for first in range(min(processes, len(names)))])
    try:
        with event.install_listener("numba:compile", helpers):
            yield
    finally:
        for process in helpers.processes:
            process.kill()
            process.wait()


if __name__ == "__main__":
    gc.disable()
    sys.modules["scipy"] = None  # type: ignore[assignment]  # Numba would load it, for nothing.
    for name in sys.argv[1:]:
        REHEARSALS[name]()
