"""What Numba kernels are written with."""

from thundertok.kernel.intrinsics import at, prefetch, put
from thundertok.kernel.jit import inline, kernel, subroutine

__all__ = ["at", "inline", "kernel", "prefetch", "put", "subroutine"]
