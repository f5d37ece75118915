"""Going through stored values for each curve, a stretch at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._chunked.blocks import shared, task
from .._chunked.execute import compute
from .._chunked.ordering import most_scores_held
from .._chunked.resources import Result, slices, thread_map

_STORED_CHUNK = 2**16


def _flat_call(
    function: Callable[..., Result], start: int, *variables: xr.Variable | None
) -> Result:
    sizes = next(each.sizes for each in variables if each is not None)
    flat = (v if v is None else v.compute().set_dims(sizes).to_numpy().ravel() for v in variables)
    return function(start, *flat)


def scan(
    function: Callable[..., Result], like: xr.Variable, *more: xr.Variable | None
) -> list[Result]:
    """``function(start, *values)`` for each stretch, on the workers if the curves are many.

    The variables are read on demand. Each is spread over the first one's dimensions, and made flat.
    """
    dim, inner = like.dims[0], math.prod(like.shape[1:])
    most = max(1, most_scores_held() // 4 // max(1, inner))
    jobs: list[Any] = [
        (
            part.start * inner,
            *(
                v if v is None else v.isel({dim: part}, missing_dims="ignore")
                for v in (like, *more)
            ),
        )
        for part in slices(len(like), most, _STORED_CHUNK if most > _STORED_CHUNK else 1)
        or [slice(0, 0)]
    ]
    if like.size <= most_scores_held():
        return thread_map(lambda job: _flat_call(function, *job), jobs)
    common = shared(function)
    return list(compute("Reading scores", *(task(_flat_call, common, *job) for job in jobs)))


def _where(test: Callable[..., np.ndarray], start: int, *values: np.ndarray) -> np.ndarray:
    return start + np.flatnonzero(test(*values))


def positions_where(test: Callable[..., np.ndarray], *variables: xr.Variable) -> np.ndarray:
    """The flat positions at which ``test(*values)`` holds."""
    return np.concatenate(scan(partial(_where, test), *variables))
