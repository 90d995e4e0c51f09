"""Where compiled kernels are kept.

Numba files its cache by the path of the source, and `ray job submit --working-dir` unpacks the source
to a new path for every job. Ours is filed by the source's content, in a folder of the user's, so a
machine compiles once whatever the path, and a read-only install works.
"""

import hashlib
import os
import re
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

_PACKAGE = Path(__file__).parents[1]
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


def keep_in_cache_home(dispatcher: Any) -> bool:
    """Have a kernel kept in `cache_home`. False if this Numba lacks the unpublished hooks for that."""
    try:
        if not hasattr(dispatcher._cache, "load_overload") or not hasattr(_cache_class(), "_load_overload"):
            return False
        dispatcher._cache = _cache_class()(dispatcher.py_func)
    except (ImportError, AttributeError, TypeError, RuntimeError):
        return False
    return True


@cache
def _cache_class() -> Any:
    from numba.core import caching
    from numba.core.runtime import rtsys

    class Locator(caching.InTreeCacheLocator):
        def get_cache_path(self) -> str:
            # Two releases of Numba in one folder would overwrite each other's files.
            name = f"{Path(self._py_file).stem}-{self.get_source_stamp()}"
            return f"{cache_home()}/numba-{numba.__version__}/{name}"

        def get_source_stamp(self) -> Any:
            """Older releases of Numba go by the time of modification, which unpacking changes."""
            return _source_digest(Path(self._py_file))

    class Storage(caching.CompileResultCacheImpl):
        _locator_classes = (Locator,)  # type: ignore[assignment]

    class Cache(caching.FunctionCache):
        _impl_class = Storage

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            """Numba's own first sets up all of its compiler, which takes a second and imports SciPy."""
            rtsys.initialize(target_context)
            with suppress(OSError):  # Windows refuses a file that another process is replacing.
                return self._load_overload(sig, target_context)

    return Cache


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
