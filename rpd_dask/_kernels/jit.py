"""The JIT options of every kernel.

Kernels are serial and release the GIL: the caller owns the threads, and ``parallel=True``
can abort a process that enters it from several. ``fastmath`` stays off, since NaN marks
absent curves and the order of each sum is part of the result.
"""

import os
from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where that is possible."""
    if os.environ.get("RPD_DASK_JIT_CACHE", "1") != "0":
        try:
            return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
        except RuntimeError:  # No cache folder is writable.
            pass
    return cast(Function, numba.njit(**_OPTIONS)(function))


def writable(array: np.ndarray) -> np.ndarray:
    """An array that a worker received may be read-only, for which numba would compile afresh."""
    return np.require(array, requirements=["C", "W", "A"])


def inlined(function: Function) -> Function:
    """Compile a helper into each kernel that calls it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))
