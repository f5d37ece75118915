"""Any accepted input as one matrix of curves."""

import math
import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from fsspec import FSMap
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.utils.validation import check_array
from zarr import Group
from zarr.abc.store import Store

from .._dask.blocks import Array, is_lazy, lazy_block_rows, plan_chunks, rechunk_rows
from .._errors import InputError, WrongTypeError
from .._io.arrays.dimensions import along_last_axis, find_grid_dim, resolve_dim
from .._io.arrays.open_curves import open_array, open_curves
from .._io.interop import (
    arrow_frame,
    functional_array,
    is_arrow_table,
    is_dask_frame,
    is_functional_data,
)
from .._text import suggest, type_name
from .._validation import MAX_POINTS
from .containers import ArrayContainer, FDataContainer, PandasContainer
from .curves import Curves, CurvesLike, InputWithGrid
from .dataframes import curves_as_rows, days_of_series, from_dask_dataframe, from_dataframe
from .grid import Grid
from .ragged import as_ragged, on_one_grid

_READABLE = (
    "a NumPy or Dask array; a table of pandas, polars, pyarrow or Dask; an xarray object; "
    "a Series with a time index; a list of curves; an FDataGrid; or a path or a Zarr store"
)


def with_hints(
    data: CurvesLike, dim: Hashable | None = None, onto: Grid | None = None
) -> CurvesLike:
    """Return the input, with any dimension or grid that a wrapper or a function knows for it."""
    if isinstance(data, InputWithGrid):
        dim = "t" if data.dim == "t" else resolve_dim(data.dim, dim)  # Which is in order already.
        return InputWithGrid(data.data, dim, data.onto or onto)
    return data if dim is None and onto is None else InputWithGrid(data, dim, onto)


def as_curves(
    data: CurvesLike,
    *,
    channel: Hashable | None = None,
    grid: ArrayLike | None = None,
    imputes: bool = False,
) -> Curves:
    """Read any input. For a model that ``imputes``, curves on their own grids keep their gaps."""
    given = data if isinstance(data, InputWithGrid) else InputWithGrid(data)
    if isinstance(given.data, Curves):
        return given.data
    asked = None if grid is None else Grid.from_labels(grid)
    curves = _read(given, channel, asked or given.onto, imputes)
    if asked is not None:
        curves = replace(curves, grid=_with_stated_labels(curves.grid, asked))
    if given.onto is None:
        return curves
    given.onto.warn_of_units(curves.grid)
    return curves.across_leap_day(given.onto)


def _is_to_open(data: object) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and all(isinstance(each, str | os.PathLike) for each in data)
    return isinstance(data, str | os.PathLike | xr.Dataset | Store | FSMap | Group)


def _read(
    given: InputWithGrid, channel: Hashable | None, grid: Grid | None, imputes: bool
) -> Curves:
    data: Any = given.data
    dim, is_query = given.dim, given.onto is not None
    if _is_to_open(data):
        array = open_array(data)
        data, dim = open_curves(array, along=_dim_in(array, dim, is_query)), None
    if isinstance(data, xr.DataArray):
        return _from_dataarray(data, _dim_in(data, dim, is_query), channel)
    if (ragged := as_ragged(data, pairs=channel is None)) is not None:
        places = grid.labels if grid and grid.kind() == "numbers" else None
        curves = _from_dataarray(
            on_one_grid(ragged, places, grid.points if grid else None, imputes), None, None
        )
        index = data.index if isinstance(data, pd.Series) else None
        return replace(
            curves, container=ArrayContainer() if index is None else PandasContainer(None, index)
        )
    if is_functional_data(data):
        array = functional_array(data)
        curves = _from_dataarray(array, None, "channel" if array.ndim > 2 else None)
        return replace(curves, container=FDataContainer(sample=data))
    if isinstance(data, pd.Series):
        data, dim = days_of_series(data), None
    if is_dask_frame(data):
        return _from_table(*from_dask_dataframe(data, dim), channel)
    if (indexed := isinstance(data, pd.DataFrame)) or is_arrow_table(data):
        frame = curves_as_rows(data if indexed else arrow_frame(data), dim, lenient=is_query)
        return _from_table(*from_dataframe(frame, indexed=indexed), channel)
    values = _as_numbers(data)
    if dim == "t" or (is_query and isinstance(dim, str) and values.ndim == 2):
        dim = -1
    return _from_array(_points_last(values, dim, channel), channel is not None)


def _dim_in(array: xr.DataArray, dim: Hashable | None, is_query: bool) -> Hashable | None:
    """Return the dimension to read along: ``dim``, or ``t`` if a query has that in its place.

    So a model that was fitted along a named dimension also scores our own stores.
    """
    return "t" if is_query and "t" in array.dims and dim not in array.dims else dim


def _from_array(values: Array, has_channels: bool) -> Curves:
    point_shape = values.shape[-1 - has_channels :]
    shape = values.shape[: -len(point_shape)]
    if not 0 < math.prod(point_shape) <= MAX_POINTS:
        raise InputError(
            f"A curve has {math.prod(point_shape):,} points; the limits are 1 and {MAX_POINTS:,}. "
            "Curves are rows: transpose the array, or use a coarser grid."
        )
    grid = Grid(point_shape[-1], n_channels=math.prod(point_shape[:-1]))
    chunks = values.chunks[: len(shape)] if is_lazy(values) else None
    return Curves(_as_matrix(values, shape, point_shape), grid, shape, point_shape, chunks=chunks)


def _from_table(
    values: Array,
    source: pd.DataFrame | xr.DataArray,
    container: ArrayContainer,
    channel: Hashable | None,
) -> Curves:
    curves = _from_array(_points_last(_as_numbers(values), -1, channel), False)
    columns = container.columns
    if columns is not None and not columns.equals(pd.RangeIndex(len(columns))):
        curves = replace(curves, grid=Grid.from_labels(columns))
    return replace(curves, source=source, container=container)


def _from_dataarray(array: xr.DataArray, dim: Hashable | None, channel: Hashable | None) -> Curves:
    source = _without_fill(_transposed(array, dim, channel))
    curves, axis = (
        _from_array(_as_numbers(source.data), channel is not None),
        source[source.dims[-1]],
    )
    grid = curves.grid
    if axis.name in source.coords:
        at = Grid.from_labels(axis.to_numpy(), axis.attrs.get("calendar"))
        grid = replace(at, n_channels=grid.n_channels)
    if channel is not None and channel in source.coords:
        grid = replace(grid, channels=source[channel].to_numpy().astype(object).astype(str))
    units = source.attrs.get("units")
    grid = replace(grid, units=units if isinstance(units, str) else None)
    return replace(curves, grid=grid, source=source)


def _without_fill(array: xr.DataArray) -> xr.DataArray:
    """Return the array with NaN in place of its code for no reading.

    An array that was opened without decoding still holds that code.
    """
    for key in ("_FillValue", "missing_value"):
        fill = array.attrs.get(key)
        if isinstance(fill, int | float | np.number) and fill and not np.isnan(fill):
            code = np.float32(fill) if array.dtype == np.float32 else fill
            array = array.copy(deep=False, data=array.variable.where(array.variable != code).data)
    return array


def _with_stated_labels(found: Grid, asked: Grid) -> Grid:
    asked = replace(asked, n_channels=found.n_channels, channels=found.channels, units=found.units)
    has_positions = found.labels is not None and found.labels.dtype.kind != "U"
    asked.require_same(found if has_positions else replace(found, labels=None), "grid=")
    return asked


def _transposed(
    array: xr.DataArray, dim: Hashable | None, channel: Hashable | None
) -> xr.DataArray:
    if channel is not None and channel not in array.dims:
        raise InputError(f"There is no dimension {channel!r}. {suggest(channel, array.dims)}")
    channels = [] if channel is None else [channel]
    if array.ndim < 2 + len(channels):
        raise InputError(
            f"The array has dimensions {array.dims}, none of which counts curves. For a single "
            "curve, use .expand_dims('curve'); to cut a series into days, use rpd.ingest."
        )
    searched = array.isel(dict.fromkeys(channels, 0)) if dim is None else array
    if (grid_dim := find_grid_dim(searched, dim)) == channel:
        raise InputError(f"dim= and channel= both name {channel!r}.")
    return array.transpose(..., *channels, grid_dim)


def _axis(name: str, axis: Hashable, values: Array, least_ndim: int) -> int:
    ndim = values.ndim
    if not isinstance(axis, int | np.integer) or ndim < least_ndim or not -ndim <= axis < ndim:
        raise InputError(
            f"{name}={axis!r} is not an axis of curves with shape {values.shape}. Give a "
            f"dimension's name for xarray input, and an axis of a {least_ndim}-D array for "
            "other input."
        )
    return int(axis) % ndim


def _points_last(values: Array, dim: Hashable | None, channel: Hashable | None) -> Array:
    """Return the array with its points on the last axis, and any channels just before them."""
    if dim is None and channel is None:
        return along_last_axis(values)
    channels = [] if channel is None else [_axis("channel", channel, values, 3)]
    others = [axis for axis in range(values.ndim) if axis not in channels]
    if (points := others[-1] if dim is None else _axis("dim", dim, values, 2)) in channels:
        raise InputError(f"dim= and channel= both name the axis {points}.")
    return values.transpose([*(axis for axis in others if axis != points), *channels, points])


def _as_numbers(values: object) -> Array:
    if is_lazy(values):
        if values.dtype.kind not in "fiub" or values.ndim < 2:
            raise InputError(
                "Curves are real numbers on two or more dimensions, not "
                f"{values.dtype} with shape {values.shape}."
            )
        masked = isinstance(values._meta, np.ma.MaskedArray)
        lazy = da.ma.filled(values.astype(np.float64), np.nan) if masked else values
        return lazy.compute_chunk_sizes() if np.isnan(lazy.shape).any() else lazy
    is_array = hasattr(values, "__array__") or hasattr(values, "__array_interface__")
    if not (is_array or isinstance(values, Sequence) or issparse(values)):
        raise WrongTypeError.for_value(values, _READABLE)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    if getattr(dtype := getattr(values, "dtype", None), "kind", None) in ("m", "M"):
        raise InputError(f"Curves are real numbers, not {dtype}.")
    rules = {"ensure_all_finite": False, "allow_nd": True, "ensure_min_samples": 0}
    try:
        return check_array(values, dtype=[np.float64, np.float32], **rules)
    except ValueError as error:
        is_plain = isinstance(values, np.ndarray | list | tuple)
        what = "" if is_plain else f"Cannot read the {type_name(values)} as curves. "
        raise InputError(f"{what}{error}") from None


def _as_matrix(values: Array, shape: tuple[int, ...], point_shape: tuple[int, ...]) -> Array:
    length = math.prod(point_shape)
    if not is_lazy(values):
        return values.reshape(-1, length)
    # Merging dimensions keeps C order only if each block is one run of that order.
    room = lazy_block_rows(math.prod(shape), length)
    chunks: list[int | tuple[int, ...]] = [-1] * len(point_shape)
    for axis in reversed(range(len(shape))):
        fits = 0 < shape[axis] <= room
        chunks.insert(0, -1 if fits else plan_chunks(values.chunks[axis], room))
        room = room // shape[axis] if fits else 1
    return rechunk_rows(da.reshape(values.rechunk(tuple(chunks)), (math.prod(shape), length)))
