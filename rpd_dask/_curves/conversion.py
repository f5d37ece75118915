"""Any accepted input as one matrix of curves."""

import math
import os
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from fsspec import FSMap
from numpy.typing import ArrayLike
from zarr import Group
from zarr.abc.store import Store

from .._chunked.blocks import Array
from .._errors import InputError
from .._io.arrays import open_array, open_curves
from .._io.dimensions import along_last_axis, find_grid_dim, one_dim
from .._io.objects import (
    arrow_frame,
    functional_array,
    is_arrow_table,
    is_dask_frame,
    is_functional_data,
)
from .._parameters import MOST_POINTS
from .._text import suggest
from .containers import Container, Frame, FunctionalData
from .curves import Curves, CurvesLike, Stated
from .frames import days_of_series, of_dask_frame, of_frame, turned
from .grid import Grid
from .matrices import as_matrix, as_numbers
from .ragged import on_one_grid, own_grids


def stated(data: CurvesLike, dim: Hashable | None = None, onto: Grid | None = None) -> CurvesLike:
    """The input, with what a wrapper or a function knows of it."""
    if isinstance(data, Stated):
        dim = "t" if data.dim == "t" else one_dim(data.dim, dim)  # Which is in order already.
        return Stated(data.data, dim, data.onto or onto)
    return data if dim is None and onto is None else Stated(data, dim, onto)


def as_curves(
    data: CurvesLike, *, channel: Hashable | None = None, grid: ArrayLike | None = None
) -> Curves:
    given = data if isinstance(data, Stated) else Stated(data)
    if isinstance(given.data, Curves):
        return given.data
    asked = None if grid is None else Grid.at(grid)
    curves = _read(given, channel, asked or given.onto)
    if asked is not None:
        curves = replace(curves, grid=_with_stated_labels(curves.grid, asked))
    if given.onto is None:
        return curves
    given.onto.doubt_units(curves.grid)
    return curves.across_leap_day(given.onto)


def _is_to_open(data: object) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and all(isinstance(each, str | os.PathLike) for each in data)
    return isinstance(data, str | os.PathLike | xr.Dataset | Store | FSMap | Group)


def _read(given: Stated, channel: Hashable | None, grid: Grid | None) -> Curves:
    data: Any = given.data
    dim, is_query = given.dim, given.onto is not None
    if _is_to_open(data):
        array = open_array(data)
        data, dim = open_curves(array, along=_dim_in(array, dim, is_query)), None
    if isinstance(data, xr.DataArray):
        return _of_labelled(data, _dim_in(data, dim, is_query), channel)
    if (ragged := own_grids(data, pairs=channel is None)) is not None:
        places = grid.labels if grid and grid.kind() == "numbers" else None
        curves = _of_labelled(
            on_one_grid(ragged, places, grid.points if grid else None), None, None
        )
        index = data.index if isinstance(data, pd.Series) else None
        return replace(curves, container=Container() if index is None else Frame(None, index))
    if is_functional_data(data):
        array = functional_array(data)
        curves = _of_labelled(array, None, "channel" if array.ndim > 2 else None)
        return replace(curves, container=FunctionalData(sample=data))
    if isinstance(data, pd.Series):
        data, dim = days_of_series(data), None
    if is_dask_frame(data):
        return _of_table(*of_dask_frame(data, dim), channel)
    if (indexed := isinstance(data, pd.DataFrame)) or is_arrow_table(data):
        frame = turned(data if indexed else arrow_frame(data), dim, lenient=is_query)
        return _of_table(*of_frame(frame, indexed=indexed), channel)
    values = as_numbers(data)
    if dim == "t" or (is_query and isinstance(dim, str) and values.ndim == 2):
        dim = -1
    return _shaped(_points_last(values, dim, channel), channel is not None)


def _dim_in(array: xr.DataArray, dim: Hashable | None, is_query: bool) -> Hashable | None:
    """A model that was fitted along a named dimension also scores our own stores."""
    return "t" if is_query and "t" in array.dims and dim not in array.dims else dim


def _shaped(values: Array, has_channels: bool) -> Curves:
    point_shape = values.shape[-1 - has_channels :]
    shape = values.shape[: -len(point_shape)]
    if not 0 < math.prod(point_shape) <= MOST_POINTS:
        raise InputError(
            f"A curve has {math.prod(point_shape):,} points; the limits are 1 and {MOST_POINTS:,}. "
            "Curves are rows: transpose the array, or use a coarser grid."
        )
    grid = Grid(point_shape[-1], n_channels=math.prod(point_shape[:-1]))
    return Curves(as_matrix(values, shape, point_shape), grid, shape, point_shape)


def _of_table(
    values: Array,
    source: pd.DataFrame | xr.DataArray,
    container: Container,
    channel: Hashable | None,
) -> Curves:
    curves = _shaped(_points_last(as_numbers(values), -1, channel), False)
    columns = container.columns
    if columns is not None and not columns.equals(pd.RangeIndex(len(columns))):
        curves = replace(curves, grid=Grid.at(columns))
    return replace(curves, source=source, container=container)


def _of_labelled(array: xr.DataArray, dim: Hashable | None, channel: Hashable | None) -> Curves:
    source = _without_fill(_transposed(array, dim, channel))
    curves, axis = _shaped(as_numbers(source.data), channel is not None), source[source.dims[-1]]
    grid = curves.grid
    if axis.name in source.coords:
        at = Grid.at(axis.to_numpy(), axis.attrs.get("calendar"))
        grid = replace(at, n_channels=grid.n_channels)
    if channel is not None and channel in source.coords:
        grid = replace(grid, channels=source[channel].to_numpy().astype(object).astype(str))
    units = source.attrs.get("units")
    grid = replace(grid, units=units if isinstance(units, str) else None)
    return replace(curves, grid=grid, source=source)


def _without_fill(array: xr.DataArray) -> xr.DataArray:
    """An array that was opened without decoding still holds its code for no reading."""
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
    """With any channels just before the points."""
    if dim is None and channel is None:
        return along_last_axis(values)
    channels = [] if channel is None else [_axis("channel", channel, values, 3)]
    others = [axis for axis in range(values.ndim) if axis not in channels]
    if (points := others[-1] if dim is None else _axis("dim", dim, values, 2)) in channels:
        raise InputError(f"dim= and channel= both name the axis {points}.")
    return values.transpose([*(axis for axis in others if axis != points), *channels, points])
