"""The JIT options of every kernel.

Kernels are serial and release the GIL: the caller owns the threads, and ``parallel=True``
can abort a process that enters it from several. ``fastmath`` stays off, since NaN marks
absent curves and the order of each sum is part of the result.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .._version import source_digest

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {"nogil": True, "error_model": "numpy"}
_INLINED = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_SOURCE = source_digest(Path(__file__).parent)


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where that is possible."""
    if os.environ.get("RPD_DASK_JIT_CACHE", "1") != "0":
        with suppress(RuntimeError):  # No folder is writable.
            cached = numba.njit(cache=True, **_OPTIONS)(function)
            if _key_on_all_source(cached):
                return cast(Function, cached)
    return cast(Function, numba.njit(**_OPTIONS)(function))


def _key_on_all_source(dispatcher: Any) -> bool:
    """Tie a kernel's cache to the source of all the kernels, and tell whether that worked.

    numba watches only a kernel's own file, though it compiles in helpers from the others. Its one
    public way to say so, ``NUMBA_CACHE_LOCATOR_CLASSES``, would change the cache of every library
    in the process. So this sets a private stamp: an index with another one is ignored, and written
    over. Returns False if this numba has no such stamp. Its cache could then be stale, and must not
    be used.
    """
    try:
        index = dispatcher._cache._cache_file
        index._source_stamp = (index._source_stamp, _SOURCE)
    except AttributeError:
        return False
    return True


def writable(array: np.ndarray) -> np.ndarray:
    """Return the array, or a copy if it is not writable, aligned and C-contiguous.

    An array that a worker received may be read-only, for which numba would compile afresh.
    """
    return np.require(array, requirements=["C", "W", "A"])


def inlined(function: Function) -> Function:
    """Compile a helper into each kernel that calls it."""
    return cast(Function, numba.njit(**_INLINED, **_OPTIONS)(function))


def borrowing(function: Function) -> Function:
    """Inline a helper that neither makes nor returns an array, and count no references in it.

    Each count is an atomic operation, which shows in a helper that takes many arrays.
    """
    return cast(Function, numba.njit(_nrt=False, **_INLINED, **_OPTIONS)(function))
