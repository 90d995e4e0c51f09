"""How hot loops are compiled, and where the compiled code is kept.

Numba files its cache by the path of the source, and `ray job submit --working-dir` unpacks the source
to a new path for every job. Ours is filed by the source's content, in a folder of the user's, so a
machine compiles once whatever the path, and a read-only install works.

A process that does compile logs so once, at the level INFO, which the command shows.
"""

import hashlib
import logging
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_OWN_IMPORT = re.compile(rb"^from thundertok\.([\w.]+) import", re.MULTILINE)
_announced = threading.Lock()  # Never released.


@cache
def cache_home() -> Path | None:
    """The folder for compiled kernels, or None where none can be written."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    home = Path(os.environ.get("THUNDERTOK_CACHE") or Path(user_cache, "thundertok")).absolute()
    try:
        home.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=home).close()
    except OSError:
        return None
    return home


@cache
def _source_digest(path: Path) -> str:
    """Covers the modules that `path` imports too, since their helpers are compiled into its kernels."""
    source = path.read_bytes()
    digest = hashlib.sha256(source)
    for module in _OWN_IMPORT.findall(source):
        stem = _PACKAGE.joinpath(*module.decode().split("."))
        imported = stem / "__init__.py" if stem.name == "kernel" else stem.with_suffix(".py")
        if imported.exists():
            digest.update(_source_digest(imported).encode())
    return digest.hexdigest()[:16]


class _Locator(caching.InTreeCacheLocator):
    def get_cache_path(self) -> str:
        source = Path(self._py_file)
        return f"{cache_home()}/{source.stem}-{_source_digest(source)}"


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)  # type: ignore[assignment]


def announce(notice: str) -> None:
    """What a Ray worker logs never reaches the user. So it is also left where the job's driver looks."""
    if _announced.acquire(blocking=False):
        logging.getLogger("thundertok.kernel").info(notice)
        ray: Any = sys.modules.get("ray")  # A process that has not loaded it is in no cluster.
        if hasattr(ray, "is_initialized") and ray.is_initialized():
            key = notice_key(ray.get_runtime_context().get_job_id())
            ray.experimental.internal_kv._internal_kv_put(key, notice)


def notice_key(job: str) -> str:
    """In the key-value store of a Ray cluster."""
    return f"thundertok/compiling/{job}"


def _announce_compiling() -> None:
    home = cache_home()
    fate = f"they are kept in {home}" if home else "to keep them, set THUNDERTOK_CACHE to a writable folder"
    announce(f"compiling kernels, which takes up to half a minute; {fate}")


class _Cache(caching.FunctionCache):
    _impl_class = _CacheImpl

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        compiled = super().load_overload(sig, target_context)
        if compiled is None:
            _announce_compiling()
        return compiled


class _NoCache(caching.NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce_compiling()


def kernel(function: Function) -> Function:
    """Compile `function` on first use, to run without the GIL, and keep the result on disk."""
    options: Any = {"no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    dispatcher._cache = _Cache(function) if cache_home() else _NoCache()
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """A helper that only kernels call. It cannot allocate, and in return counts no references."""
    options: Any = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", forceinline=True, **options)(function))
