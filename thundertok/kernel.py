"""How hot loops are compiled, and where the compiled code is kept.

Numba files its cache by the path of the source, and `ray job submit --working-dir` unpacks the source
to a new path for every job. Ours is filed by the source's content, in a folder of the user's, so a
machine compiles once whatever the path, and a read-only install works.
"""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_OWN_IMPORT = re.compile(rb"^from thundertok\.([\w.]+) import", re.MULTILINE)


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
        imported = _PACKAGE.joinpath(*module.decode().split(".")).with_suffix(".py")
        if imported.exists():
            digest.update(_source_digest(imported).encode())
    return digest.hexdigest()[:16]


class _Locator(caching.InTreeCacheLocator):
    def get_cache_path(self) -> str:
        source = Path(self._py_file)
        return f"{cache_home()}/{source.stem}-{_source_digest(source)}"


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)  # type: ignore[assignment]


class _Cache(caching.FunctionCache):
    _impl_class = _CacheImpl


def kernel(function: Function) -> Function:
    """Compile `function` on first use, to run without the GIL, and keep the result on disk."""
    options: Any = {"no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if cache_home():
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """A helper that only kernels call. It cannot allocate, and in return counts no references."""
    options: Any = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", forceinline=True, **options)(function))
