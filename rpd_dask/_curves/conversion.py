"""Any accepted input as one matrix of curves."""

import math
import os
from collections.abc import Hashable
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_array

from .._chunked.blocks import Array, is_lazy, lazy_block_rows, plan_chunks, whole_rows
from .._errors import InputError
from .._io.arrays import find_grid_dim, open_curves
from .._parameters import MOST_POINTS
from .._text import listing, suggest
from .curves import Curves, CurvesLike
from .grid import Grid, as_labels


def as_curves(
    data: CurvesLike, *, channel: Hashable | None = None, grid: ArrayLike | None = None
) -> Curves:
    if isinstance(data, Curves):
        return data
    if isinstance(data, str | os.PathLike | xr.Dataset):
        data = open_curves(data)
    source: pd.DataFrame | xr.DataArray | None = None
    labels = channels = None
    given: object = data
    if isinstance(data, xr.DataArray):
        source = _transposed(data, channel)
        given, grid_dim = source.data, source.dims[-1]
        labels = as_labels(source[grid_dim].to_numpy()) if grid_dim in source.coords else None
        if channel is not None and channel in source.coords:
            channels = source[channel].to_numpy().astype(object).astype(str)
    elif isinstance(data, pd.DataFrame):
        source, given = data, _frame_values(data)
        labels = (
            None if data.columns.equals(pd.RangeIndex(data.shape[1])) else as_labels(data.columns)
        )
    elif hasattr(data, "to_dask_array") and hasattr(data, "columns"):
        given, labels = data.to_dask_array(lengths=True), as_labels(data.columns)
    values = _numbers(given)
    if channel is not None and not isinstance(source, xr.DataArray):
        values = _channel_before_points(values, channel)
    point_shape = values.shape[-1 if channel is None else -2 :]
    shape = values.shape[: -len(point_shape)]
    if not 0 < math.prod(point_shape) <= MOST_POINTS:
        raise InputError(
            f"A curve has {math.prod(point_shape):,} points; the limits are 1 and {MOST_POINTS:,}. "
            "Curves are rows: transpose the array, or use a coarser grid."
        )
    found = Grid(point_shape[-1], labels, math.prod(point_shape[:-1]), channels)
    if grid is not None:
        found = _with_stated_labels(found, as_labels(grid))
    return Curves(_matrix(values, shape, point_shape), found, shape, point_shape, source)


def _with_stated_labels(found: Grid, labels: np.ndarray) -> Grid:
    stated = replace(found, points=len(labels), labels=labels)
    has_positions = found.labels is not None and found.labels.dtype.kind != "U"
    stated.require_same(found if has_positions else replace(found, labels=None), "grid=")
    return stated


def _transposed(array: xr.DataArray, channel: Hashable | None) -> xr.DataArray:
    if channel is not None and channel not in array.dims:
        raise InputError(f"There is no dimension {channel!r}. {suggest(channel, array.dims)}")
    channels = [] if channel is None else [channel]
    if array.ndim < 2 + len(channels):
        raise InputError(
            f"The array has dimensions {array.dims}, none of which counts curves. "
            "For a single curve, use .expand_dims('curve')."
        )
    grid_dim = find_grid_dim(array.isel(dict.fromkeys(channels, 0)))
    return array.transpose(..., *channels, grid_dim)


def _channel_before_points(values: Array, channel: Hashable) -> Array:
    if (
        not isinstance(channel, int | np.integer)
        or values.ndim < 3
        or not -values.ndim <= channel < values.ndim
    ):
        raise InputError(
            f"channel={channel!r} is not an axis of curves with shape {values.shape}. Give a "
            "dimension's name for xarray input, and an axis of a 3-D array for other input."
        )
    axes = [axis for axis in range(values.ndim) if axis != channel % values.ndim]
    return values.transpose([*axes[:-1], int(channel) % values.ndim, axes[-1]])


def _frame_values(frame: pd.DataFrame) -> np.ndarray:
    frame = frame.infer_objects()
    text = [name for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
    if text:
        raise InputError(
            f"These columns do not hold numbers: {listing(text)}. Move labels to the index."
        )
    return frame.to_numpy(np.float64, na_value=np.nan)


def _numbers(values: object) -> Array:
    if is_lazy(values):
        if values.dtype.kind not in "fiub" or values.ndim < 2:
            raise InputError(
                "Curves are real numbers on two or more dimensions, not "
                f"{values.dtype} with shape {values.shape}."
            )
        masked = isinstance(values._meta, np.ma.MaskedArray)
        lazy = da.ma.filled(values.astype(np.float64), np.nan) if masked else values
        return lazy.compute_chunk_sizes() if np.isnan(lazy.shape).any() else lazy
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    if getattr(dtype := getattr(values, "dtype", None), "kind", None) in ("m", "M"):
        raise InputError(f"Curves are real numbers, not {dtype}.")
    rules = {"ensure_all_finite": False, "allow_nd": True, "ensure_min_samples": 0}
    try:
        return check_array(values, dtype=[np.float64, np.float32], **rules)
    except ValueError as error:
        raise InputError(str(error)) from None


def _matrix(values: Array, shape: tuple[int, ...], point_shape: tuple[int, ...]) -> Array:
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
    return whole_rows(da.reshape(values.rechunk(tuple(chunks)), (math.prod(shape), length)))
