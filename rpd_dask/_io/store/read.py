"""Reading a store's values for each curve: at some positions, or all of them by stretches."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._dask.blocks import shared, task
from ..._dask.execution import compute
from ..._dask.resources import Result, slices, thread_map
from ..._dask.sorting import max_scores_in_memory
from .day_index import DayIndex

_STRETCH = 2**19

_STORED_CHUNK = 2**16


def values_at(variable: xr.Variable, rows: np.ndarray) -> np.ndarray:
    """Return a variable's values at these rows, which may come in any order.

    Zarr reads stretches of rows much faster than it picks single ones.
    """
    if not len(rows):
        return np.empty((0, *variable.shape[1:]), variable.dtype)
    if (np.diff(rows) < 0).any():
        ordered, places = np.unique(rows, return_inverse=True)
        return values_at(variable, ordered)[places]
    chunk = variable.encoding.get("chunks", (_STRETCH,))[0]
    starts = np.flatnonzero((np.diff(rows // chunk) > 1) | (np.diff(rows // _STRETCH) > 0)) + 1
    parts = [
        variable[some[0] : some[-1] + 1].to_numpy()[some - some[0]]
        for some in np.split(rows, starts)
    ]
    return np.concatenate([p.astype(object) if p.dtype.kind in "TU" else p for p in parts])


def column_of(dataset: xr.Dataset, name: Hashable, positions: np.ndarray, like: str) -> np.ndarray:
    """Return a label or a value at these flat positions of the variable ``like``."""
    places = np.unravel_index(positions, dataset[like].shape)
    by_dim, variable = dict(zip(dataset[like].dims, places, strict=True)), dataset[name].variable
    if variable.ndim == 1:
        return values_at(variable, by_dim[variable.dims[0]])
    if not len(positions):
        return np.empty(0, object if variable.dtype.kind in "TU" else variable.dtype)
    values = variable.isel({dim: xr.Variable("row", by_dim[dim]) for dim in variable.dims}).data
    values = np.broadcast_to(values, len(positions))
    return values.astype(object) if values.dtype.kind in "TU" else values


def rows_of(dataset: xr.Dataset, positions: np.ndarray, like: str) -> pd.DataFrame:
    """Return a table of the curves at these flat positions of ``like``: labels, then values."""
    dims = dataset[like].dims
    names = [*(dim for dim in dims if dim not in dataset.coords), *dataset.coords, *dataset]
    names = [name for name in names if set(dataset[name].dims) <= set(dims)]
    return pd.DataFrame({name: column_of(dataset, name, positions, like) for name in names})


def _flat_call(
    function: Callable[..., Result], start: int, *variables: xr.Variable | None
) -> Result:
    sizes = next(each.sizes for each in variables if each is not None)
    flat = (v if v is None else v.compute().set_dims(sizes).to_numpy().ravel() for v in variables)
    return function(start, *flat)


def scan_variables(
    function: Callable[..., Result], like: xr.Variable, *more: xr.Variable | None
) -> list[Result]:
    """Return ``function(start, *values)`` for each stretch, from workers if the curves are many.

    The variables are read on demand. Each is spread over the first one's dimensions, and made flat.
    """
    dim, inner = like.dims[0], math.prod(like.shape[1:])
    most = max(1, max_scores_in_memory() // 4 // max(1, inner))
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
    if like.size <= max_scores_in_memory():
        return thread_map(lambda job: _flat_call(function, *job), jobs)
    common = shared(function)
    return list(compute("Reading scores", *(task(_flat_call, common, *job) for job in jobs)))


def _where(test: Callable[..., np.ndarray], start: int, *values: np.ndarray) -> np.ndarray:
    return start + np.flatnonzero(test(*values))


def positions_where(test: Callable[..., np.ndarray], *variables: xr.Variable) -> np.ndarray:
    """Return the flat positions at which ``test(*values)`` holds."""
    return np.concatenate(scan_variables(partial(_where, test), *variables))


def rows_on_days(store: xr.Dataset, days: np.ndarray) -> np.ndarray:
    """Return the rows of one of our stores that have these days, counted from 1970."""
    if index := DayIndex.of_store(store.attrs):
        return index.rows(np.isin(index.days, days))
    return positions_where(partial(_is_on, days), store.date.variable)


def _is_on(days: np.ndarray, dates: np.ndarray) -> np.ndarray:
    return np.isin(dates.astype("M8[D]").astype(np.int64), days)


def rows_changed_since(store: xr.Dataset, revision: int) -> np.ndarray:
    """Return the rows of one of our stores that a later append has added or changed."""
    if index := DayIndex.of_store(store.attrs):
        rows = index.rows(index.revisions > revision)
        return rows[values_at(store.revision.variable, rows) > revision]
    return positions_where(partial(np.less, revision), store.revision.variable)
