"""How hot loops are compiled.

A process that does compile logs so once, at the level INFO, which the command shows.
"""

import logging
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from thundertok.kernel.cache import cache_home, keep_in_cache_home
from thundertok.kernel.intrinsics import never_inline

Function = TypeVar("Function", bound=Callable[..., Any])

_announced = threading.Lock()  # Never released.
_fates: dict[Any, str] = {}  # For each kernel, what becomes of its compiled code.


def kernel(function: Function) -> Function:
    """Compile `function` on first use, to run without the GIL, and keep the result on disk."""
    options: Any = {"nogil": True, "error_model": "numpy"} | _if_known(no_cfunc_wrapper=True)
    dispatcher = numba.njit(**options)(function)
    if not cache_home():
        fate = "to keep them, set THUNDERTOK_CACHE to a writable folder"
    elif keep_in_cache_home(dispatcher):
        fate = f"they are kept in {cache_home()}"
    else:
        fate = f"Numba {numba.__version__} keeps them where it can, or in NUMBA_CACHE_DIR"
        with suppress(RuntimeError):  # It found no folder to write to.
            dispatcher = numba.njit(cache=True, **options)(function)
    _fates[dispatcher] = fate
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """A helper that only kernels call. It cannot allocate, and in return counts no references."""
    return _helper(function, forceinline=True)


def subroutine(function: Function) -> Function:
    """Like `inline`, for a long loop. In a function of its own it has all the registers to itself."""
    body = inline(function)

    def call(*arguments: Any) -> Any:
        never_inline()
        return body(*arguments)

    call.__module__, call.__qualname__ = function.__module__, f"{function.__qualname__}.call"  # Its symbol.
    return _helper(cast(Function, call), forceinline=False)


def _helper(function: Function, forceinline: bool) -> Function:
    options = _if_known(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
    helper: Any = numba.njit(error_model="numpy", forceinline=forceinline, **options)(function)
    if typed := getattr(helper, "get_call_template", None):
        helper.get_call_template = lambda kinds, named: typed(tuple(map(_general, kinds)), named)
    return cast(Function, helper)


def _general(kind: Any) -> Any:
    """Or a helper is compiled anew for each constant, and for arrays that are writable. `put` takes any."""
    return kind.copy(readonly=True) if isinstance(kind, numba.types.Array) else numba.types.unliteral(kind)


def _if_known(**options: bool) -> dict[str, Any]:
    """Those of these unpublished options that Numba still has. They save time, and change no result."""
    known = getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


def announce(notice: str) -> None:
    """What a Ray worker logs never reaches the user. So it is also left where the job's driver looks."""
    if _announced.acquire(blocking=False):
        logging.getLogger("thundertok.kernel").info(notice)
        ray: Any = sys.modules.get("ray")  # A process that has not loaded it is in no cluster.
        with suppress(AttributeError):  # Ray does not publish this store, and a run can do without.
            if ray.is_initialized():
                key = notice_key(ray.get_runtime_context().get_job_id())
                ray.experimental.internal_kv._internal_kv_put(key, notice)


def notice_key(job: str) -> str:
    """In the key-value store of a Ray cluster."""
    return f"thundertok/compiling/{job}"


class _Announcer(event.Listener):
    def on_start(self, event: Any) -> None:
        if fate := _fates.get(event.data["dispatcher"]):
            announce(f"compiling kernels, which takes up to a minute; {fate}")

    def on_end(self, event: Any) -> None:
        """Only the start is news."""


event.register("numba:compile", _Announcer())
