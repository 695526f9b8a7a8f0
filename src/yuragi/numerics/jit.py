"""How hot loops are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable)


def kernel(function: Function, **more: bool) -> Function:
    """Compile on first use, free of the GIL, cached on disk. Sums may be reordered; NaN and ∞ keep their meaning."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}} | more
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))  # type: ignore[call-overload]
    except RuntimeError:  # no folder is writable, so compile in every process
        return cast(Function, numba.njit(**options)(function))  # type: ignore[call-overload]


def bare_kernel(function: Function) -> Function:
    """A kernel that allocates nothing. It counts no references, which costs dearly where arrays come in a tuple."""
    return kernel(function, _nrt=False)
