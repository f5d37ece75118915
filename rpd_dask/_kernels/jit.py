"""The JIT options of every kernel.

Kernels are serial and release the GIL: the caller owns the threads, and ``parallel=True``
can abort a process that enters it from several. ``fastmath`` stays off, since NaN marks
absent curves and the order of each sum is part of the result.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .._version import source_digest

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {"nogil": True, "error_model": "numpy"}
_SOURCE = source_digest(Path(__file__).parent)


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where that is possible."""
    if os.environ.get("RPD_DASK_JIT_CACHE", "1") != "0":
        try:
            return cast(
                Function, _keyed_on_all_source(numba.njit(cache=True, **_OPTIONS)(function))
            )
        except (RuntimeError, AttributeError):  # No folder is writable, or numba has changed.
            pass
    return cast(Function, numba.njit(**_OPTIONS)(function))


def _keyed_on_all_source(dispatcher: Any) -> Any:
    """numba watches only a kernel's own file, though it compiles in helpers from the others.

    It offers no way to say so. An index with another stamp is ignored, and written over.
    """
    index = dispatcher._cache._cache_file
    index._source_stamp = (index._source_stamp, _SOURCE)
    return dispatcher


def writable(array: np.ndarray) -> np.ndarray:
    """An array that a worker received may be read-only, for which numba would compile afresh."""
    return np.require(array, requirements=["C", "W", "A"])


def inlined(function: Function) -> Function:
    """Compile a helper into each kernel that calls it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))
