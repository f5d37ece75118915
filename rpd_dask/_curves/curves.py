"""Any accepted input as one matrix of curves, and results back in the input's own kind."""

import math
import os
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils.validation import check_array

from .._chunked.blocks import Array, is_lazy, lazy_block_rows, plan_chunks, take_rows, whole_rows
from .._chunked.execute import compute, persist
from .._chunked.resources import memory_budget
from .._errors import InputError, InputWarning
from .._io.arrays import find_grid_dim, open_curves
from .._parameters import MOST_POINTS
from .._text import listing, suggest
from .grid import Grid, as_labels


@dataclass(frozen=True)
class Curves:
    """``values`` has a row for each curve, in C order, with its channels end to end."""

    values: Array
    grid: Grid
    shape: tuple[int, ...]  # Of the dimensions that count curves.
    point_shape: tuple[int, ...]  # Of one curve: (points,) or (channels, points).
    source: pd.DataFrame | xr.DataArray | None = None  # Transposed to shape + point_shape.

    @classmethod
    def bare(cls, values: Array, grid: Grid) -> "Curves":
        point_shape = (grid.n_channels, grid.points) if grid.n_channels > 1 else (grid.points,)
        return cls(values, grid, (len(values),), point_shape)

    def __len__(self) -> int:
        return len(self.values)

    def subset(self, wanted: np.ndarray) -> "Curves":
        """The curves that a flat mask selects, on the same grid but without their labels."""
        return Curves.bare(take_rows(self.values, wanted), self.grid)

    def held(self) -> "Curves":
        """Lazy curves that fit the memory budget are read once, and then stay in memory."""
        if not is_lazy(self.values) or self.values.nbytes > memory_budget():
            return self
        return replace(self, values=persist("Loading curves", self.values)[0])

    def computed(self) -> "Curves":
        return replace(self, values=compute("Reading curves", self.values)[0])

    def like_values(self, flat: Array) -> Array:
        """A value for each curve, chunked like the curves if those are lazy."""
        if not is_lazy(self.values):
            return flat
        chunks = self.values.chunks[:1]
        return flat.rechunk(chunks) if is_lazy(flat) else da.from_array(flat, chunks, name=False)

    def flat(self, per_curve: Any) -> Array:
        """The inverse of ``per_curve``."""
        values = per_curve.data if isinstance(per_curve, xr.DataArray) else per_curve
        return self.like_values((values if is_lazy(values) else np.asarray(values)).reshape(-1))

    def per_curve(self, result: Array, name: str) -> Any:
        """One value for each curve, labelled like the input."""
        if isinstance(self.source, pd.DataFrame):
            return pd.Series(result, index=self.source.index, name=name)
        result = result.reshape(self.shape)
        if self.source is None:
            return result
        dims = self.source.dims[: len(self.shape)]
        return xr.DataArray(result, _coords_on(self.source, dims), dims, name=name)

    def one_curve(self, row: np.ndarray, name: Hashable) -> Any:
        """A curve on this grid, labelled like the input."""
        if isinstance(self.source, pd.DataFrame):
            return pd.Series(row, index=self.source.columns, name=name)
        row = row.reshape(self.point_shape)
        if self.source is None:
            return row
        dims = self.source.dims[len(self.shape) :]
        return xr.DataArray(row, _coords_on(self.source, dims), dims, name=name).compute()

    def template(self) -> xr.DataArray:
        """The input as a DataArray, with dimensions made up where it had none."""
        if isinstance(self.source, xr.DataArray):
            return self.source
        leading = (
            ["curve"] if len(self.shape) == 1 else [f"dim_{i}" for i in range(len(self.shape))]
        )
        dims = [*leading, *("channel", "t")[-len(self.point_shape) :]]
        coords: dict[str, Any] = {} if self.grid.labels is None else {"t": self.grid.labels}
        if self.source is not None:
            coords["curve"] = self.source.index.to_flat_index().rename("curve")
        return xr.DataArray(self.values.reshape(self.shape + self.point_shape), coords, dims)

    def labels_at(self, position: int) -> dict[str, Any]:
        if isinstance(self.source, pd.DataFrame):
            return {str(self.source.index.name or "label"): self.source.index[position]}
        if self.source is None:
            return {}
        place = dict(zip(self.source.dims, np.unravel_index(position, self.shape), strict=False))
        coords = self.source.isel(place).coords
        return {str(name): coord.to_numpy()[()] for name, coord in coords.items() if not coord.ndim}

    def describe(self, position: int) -> str:
        index = tuple(map(int, np.unravel_index(position, self.shape)))
        labels = ", ".join(f"{name}={value}" for name, value in self.labels_at(position).items())
        return f"curve {index if len(index) > 1 else position}" + (f" ({labels})" if labels else "")

    def labels(self, labels: Any, what: str) -> Array:
        """One label for each curve, flat and maybe lazy: from an array or a coordinate's name."""
        source = self.source
        if isinstance(labels, str):
            labels = self._coordinate(labels)
        if isinstance(labels, xr.DataArray):
            sizes = dict(zip(getattr(source, "dims", ()), self.shape, strict=False))
            if isinstance(source, xr.DataArray) and set(labels.dims) <= set(sizes):
                xr.align(labels, source, join="exact", copy=False)
                plain = labels.data if is_lazy(labels.data) else np.asarray(labels)
                labels = xr.Variable(labels.dims, plain).set_dims(sizes)
            labels = labels.data
        if isinstance(labels, pd.Series) and _is_reordered(labels.index, source):
            message = f"{what} is matched to the curves by position, but its index has another "
            warnings.warn(f"{message}order. Use .reindex to match by index.", InputWarning, 4)
        flat = labels if is_lazy(labels) else np.asarray(labels)
        if flat.shape not in (self.shape, (len(self),), (len(self), 1)):
            raise InputError(
                f"There are {len(self)} curves, but {what} has shape {flat.shape}. "
                "Give one label for each curve."
            )
        return flat.reshape(-1)

    def _coordinate(self, name: str) -> Any:
        names: list[Any] = []
        if isinstance(self.source, xr.DataArray):
            dims = self.source.dims[: len(self.shape)]
            names = [*_coords_on(self.source, dims), *dims]
            if name in names:
                return self.source[name]
        elif self.source is not None:
            names = [level for level in self.source.index.names if level is not None]
            if name in names:
                return self.source.index.get_level_values(name)
        raise InputError(f"The curves have no coordinate {name!r}. {suggest(name, names)}")


def _is_reordered(index: pd.Index, source: Any) -> bool:
    if not isinstance(source, pd.DataFrame) or index.equals(source.index):
        return False
    return index.nlevels == source.index.nlevels and bool(index.isin(source.index).all())


def _coords_on(array: xr.DataArray, dims: tuple[Hashable, ...]) -> xr.Coordinates:
    return array.drop_vars(
        [n for n, c in array.coords.items() if not set(c.dims) <= set(dims)]
    ).coords


def as_curves(data: Any, *, channel: Hashable | None = None, grid: Any = None) -> Curves:
    if isinstance(data, Curves):
        return data
    if isinstance(data, str | os.PathLike | xr.Dataset):
        data = open_curves(data)
    source: Any = None
    labels = channels = None
    if isinstance(data, xr.DataArray):
        source = _transposed(data, channel)
        values, grid_dim = source.data, source.dims[-1]
        labels = as_labels(source[grid_dim].to_numpy()) if grid_dim in source.coords else None
        if channel is not None and channel in source.coords:
            channels = source[channel].to_numpy().astype(object).astype(str)
    elif isinstance(data, pd.DataFrame):
        source, values = data, _frame_values(data)
        labels = (
            None if data.columns.equals(pd.RangeIndex(data.shape[1])) else as_labels(data.columns)
        )
    elif hasattr(data, "to_dask_array"):
        values, labels = data.to_dask_array(lengths=True), as_labels(data.columns)
    else:
        values = data
    values = _numbers(values)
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
    return np.moveaxis(values, channel, -2)


def _frame_values(frame: pd.DataFrame) -> np.ndarray:
    frame = frame.infer_objects()
    text = [name for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
    if text:
        raise InputError(
            f"These columns do not hold numbers: {listing(text)}. Move labels to the index."
        )
    return frame.to_numpy(np.float64, na_value=np.nan)


def _numbers(values: Any) -> Array:
    if is_lazy(values):
        if values.dtype.kind not in "fiub" or values.ndim < 2:
            raise InputError(
                "Curves are real numbers on two or more dimensions, not "
                f"{values.dtype} with shape {values.shape}."
            )
        if isinstance(values._meta, np.ma.MaskedArray):
            values = da.ma.filled(values.astype(np.float64), np.nan)
        return values.compute_chunk_sizes() if np.isnan(values.shape).any() else values
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    if getattr(getattr(values, "dtype", None), "kind", None) in ("m", "M"):
        raise InputError(f"Curves are real numbers, not {values.dtype}.")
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
    chunks: list[Any] = [-1] * len(point_shape)
    for axis in reversed(range(len(shape))):
        fits = 0 < shape[axis] <= room
        chunks.insert(0, -1 if fits else plan_chunks(values.chunks[axis], room))
        room = room // shape[axis] if fits else 1
    return whole_rows(da.reshape(values.rechunk(tuple(chunks)), (math.prod(shape), length)))
