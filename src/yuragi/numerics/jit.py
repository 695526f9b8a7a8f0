"""How hot loops are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable)


def kernel(function: Function) -> Function:
    """Compile on first use, free of the GIL, cached on disk. Sums may be reordered; NaN and ∞ keep their meaning."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))  # type: ignore[call-overload]
    except RuntimeError:  # no folder is writable, so compile in every process
        return cast(Function, numba.njit(**options)(function))  # type: ignore[call-overload]
