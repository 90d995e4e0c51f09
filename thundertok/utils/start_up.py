"""Shortens the start of a command. It cannot be undone, so it is not for a library user's process."""

import atexit
import gc
import os
import sys
from functools import cache


@cache
def start_quickly() -> None:
    """To be called before the heavy imports."""
    # Loading Numba makes many objects that live to the end, and walking them takes a second of each run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # On one heap, NumPy reuses the pages that Arrow has freed. Fresh ones take a tenth of a run.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    _spare_arrow_the_import_of_pandas()


def _spare_arrow_the_import_of_pandas() -> None:
    """Arrow imports pandas to ask whether a list is a Series, which takes up to a second.

    If that fails once, it goes without, until it is asked for something that needs pandas.
    """
    import pyarrow as pa

    sys.meta_path.insert(0, finder := _WithoutPandas())
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(finder)


class _WithoutPandas:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)
