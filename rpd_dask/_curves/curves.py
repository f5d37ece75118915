"""Curves as one matrix, and results back in the kind of the input."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias, cast

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._dask.blocks import Array, chunked_like, hstack, is_lazy, take_rows
from .._dask.execution import compute, persist
from .._dask.resources import memory_budget
from .._dask.shuffle import Part
from .._errors import InputError, warn_of_input
from .._io.location import PathLike
from .._text import suggest
from . import containers
from .containers import ArrayContainer
from .grid import Grid

# A value for each curve, or one curve, in the kind of the input.
PerCurve: TypeAlias = np.ndarray | da.Array | pd.Series | xr.DataArray
OneCurve: TypeAlias = np.ndarray | pd.Series | xr.DataArray
SomeCurves: TypeAlias = np.ndarray | pd.DataFrame | xr.DataArray
Labels: TypeAlias = str | ArrayLike  # A coordinate's name, or a label for each curve.


@dataclass(frozen=True)
class Curves:
    """Curves as one matrix, with their grid and their labels.

    ``values`` has a row for each curve, in C order, with its channels end to end.
    """

    values: Array
    grid: Grid
    shape: tuple[int, ...]  # Of the dimensions that count curves.
    point_shape: tuple[int, ...]  # Of one curve: (points,) or (channels, points).
    source: pd.DataFrame | xr.DataArray | None = None  # Transposed to shape + point_shape.
    container: ArrayContainer | None = None  # Of results, unless that is an array or a DataArray.
    held_keys: dict[str, Array] = field(default_factory=dict)  # See ``id_keys_of``.
    # A model that was just fitted to these, with the parts into which it sorted them by id.
    held_parts: list[tuple[object, Sequence[Part]]] = field(default_factory=list)
    # Whether these are a user's input, of whose gaps no warning has told yet. Copies share it.
    unchecked: list[bool] = field(default_factory=lambda: [True])
    chunks: tuple[tuple[int, ...], ...] | None = None  # Of a lazy input, along ``shape``.

    @classmethod
    def from_matrix(cls, values: Array, grid: Grid) -> "Curves":
        point_shape = (grid.n_channels, grid.points) if grid.n_channels > 1 else (grid.points,)
        return cls(values, grid, (len(values),), point_shape, unchecked=[])

    def __len__(self) -> int:
        return len(self.values)

    def subset(self, wanted: np.ndarray) -> "Curves":
        """Return the curves of a flat mask, or at ascending positions, without their labels."""
        return Curves.from_matrix(take_rows(self.values, wanted), self.grid)

    def persist_if_small(self) -> "Curves":
        """Read lazy curves once and keep them in memory, if they fit the memory budget."""
        if not is_lazy(self.values) or self.values.nbytes > memory_budget():
            return self
        return replace(self, values=persist("Loading curves", self.values)[0])

    def compute(self) -> "Curves":
        return replace(self, values=compute("Reading curves", self.values)[0])

    def like_values(self, flat: Array) -> Array:
        """Chunk an array of one value for each curve like the curves, if those are lazy."""
        return chunked_like(self.values, flat)

    def flat(self, per_curve: ArrayLike) -> Array:
        """Turn a value for each curve into a flat array. This is the inverse of ``per_curve``."""
        values = per_curve.data if isinstance(per_curve, xr.DataArray) else per_curve
        return self.like_values((values if is_lazy(values) else np.asarray(values)).reshape(-1))

    def in_shape(self, result: Array, *tail: int) -> Array:
        """Give a result with a row for each curve the input's shape, and its chunks if lazy."""
        shaped = result.reshape((*self.shape, *tail))
        if is_lazy(shaped) and self.chunks:
            return shaped.rechunk((*self.chunks, *shaped.chunks[len(self.shape) :]))
        return shaped

    def per_curve(self, result: Array, name: str) -> PerCurve:
        """Return a result of one value for each curve, labelled like the input."""
        if self.container is not None:
            return self.container.per_curve(result, name)
        result = self.in_shape(result)
        if not isinstance(self.source, xr.DataArray):
            return result
        dims = self.source.dims[: len(self.shape)]
        # The constructor would copy every label, text by text.
        attrs = containers.result_attrs(name, self.source.attrs)
        return xr.DataArray(result, dims=dims, name=name, attrs=attrs).assign_coords(
            _coords_on(self.source, dims)
        )

    def per_column(
        self, values: Array, columns: np.ndarray, name: str, dim: str
    ) -> PerCurve | pd.DataFrame:
        """Label several values for each curve like the input.

        In a DataArray, they lie along ``dim``.
        """
        if self.container is not None:
            return self.container.per_column(values, columns)
        shaped = self.in_shape(values, len(columns))
        if not isinstance(like := self.per_curve(values[:, 0], name), xr.DataArray):
            return shaped
        dim = f"in_{dim}" if dim in {*like.coords, *like.dims} else dim
        labelled = xr.DataArray(shaped, like.coords, (*like.dims, dim), name, like.attrs)
        return labelled.assign_coords({dim: columns})

    def one_curve(self, row: np.ndarray, name: Hashable) -> OneCurve:
        """Return a row as a curve on this grid, labelled like the input."""
        if self.container is not None:
            return self.container.one_curve(row, name)
        row = row.reshape(self.point_shape)
        if not isinstance(self.source, xr.DataArray):
            return row
        dims = self.source.dims[len(self.shape) :]
        attrs = containers.curve_attrs(self.source.attrs)
        return xr.DataArray(row, _coords_on(self.source, dims), dims, name, attrs).compute()

    def several_curves(self, rows: np.ndarray, index: pd.Index, name: Hashable) -> SomeCurves:
        """Label rows like the input's curves, with one for each item of a named index."""
        if self.container is not None:
            return self.container.several_curves(rows, index)
        if not isinstance(self.source, xr.DataArray):
            return rows.reshape((-1, *self.point_shape))
        like = cast("xr.DataArray", self.one_curve(rows[0], name))
        like = like.drop_vars(index.name, errors="ignore")
        stacked = like.expand_dims({index.name: index})
        return stacked.copy(data=rows.reshape(stacked.shape))

    def as_xarray(self) -> "Curves":
        """Return the same curves, with results as DataArrays."""
        return replace(self, source=self.template(), container=None)

    def with_flat_results(self) -> "Curves":
        """Return the same curves, with results as plain arrays."""
        return replace(self, container=ArrayContainer(self.container and self.container.columns))

    def across_leap_day(self, model: Grid) -> "Curves":
        """Return the curves with 29 February dropped or added, to suit the model.

        An added one is the mean of the days beside it.
        """
        ours, theirs = model.dates, self.grid.dates
        if not (ours and theirs) or model.points == self.grid.points:
            return self
        if (sides := ours.leap_day_mended(theirs)) is None:
            return self
        if model.points > self.grid.points:
            warn_of_input(
                "The model has 29 February, but the curves do not. "
                "It was filled with the mean of the days on either side."
            )
        starts = np.arange(self.grid.n_channels)[:, None] * self.grid.points
        before, after = (self.values[:, (starts + side).ravel()] for side in sides)
        values = hstack([before / 2 + after / 2])
        source = self.source
        if isinstance(source, xr.DataArray):
            source = source.isel({source.dims[-1]: sides[0]})
        grid = replace(model, n_channels=self.grid.n_channels, channels=self.grid.channels)
        point_shape = (*self.point_shape[:-1], model.points)
        return Curves(
            values, grid, self.shape, point_shape, source, self.container, chunks=self.chunks
        )

    def template(self) -> xr.DataArray:
        """Return the input as a DataArray, with dimensions made up where it had none."""
        if isinstance(self.source, xr.DataArray):
            return self.source
        leading = (
            ["curve"] if len(self.shape) == 1 else [f"dim_{i}" for i in range(len(self.shape))]
        )
        dims = [*leading, *("channel", "t")[-len(self.point_shape) :]]
        coords: dict[str, ArrayLike] = {} if self.grid.labels is None else {"t": self.grid.labels}
        if self.source is not None:
            coords["curve"] = self.source.index.to_flat_index().rename("curve")
        return xr.DataArray(self.values.reshape(self.shape + self.point_shape), coords, dims)

    def labels_at(self, position: int) -> dict[str, object]:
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

    def labels(self, labels: Labels, what: str) -> Array:
        """Return each curve's label, flat and maybe lazy, from an array or a coordinate's name."""
        given = self._coordinate(labels) if isinstance(labels, str) else labels
        own = getattr(self.container, "index", None)
        labels = self._broadcast(given) if isinstance(given, xr.DataArray) else given
        if isinstance(labels, pd.Series) and _is_reordered(labels.index, own):
            warn_of_input(
                f"{what} is matched to the curves by position, but its index has another order. "
                "Use .reindex to match by index."
            )
        flat = labels if is_lazy(labels) else np.asarray(labels)
        if flat.shape not in (self.shape, (len(self),), (len(self), 1)):
            raise InputError(
                f"There are {len(self)} curves, but {what} has shape {flat.shape}. "
                "Give one label for each curve."
            )
        return flat.reshape(-1)

    def _broadcast(self, labels: xr.DataArray) -> Array:
        sizes = dict(zip(getattr(self.source, "dims", ()), self.shape, strict=False))
        if not (isinstance(self.source, xr.DataArray) and set(labels.dims) <= set(sizes)):
            return labels.data
        try:
            xr.align(labels, self.source, join="exact", copy=False)
        except ValueError:
            raise InputError(
                "The labels and the curves differ in their coordinates, or in the order of those. "
                "Match them with labels.reindex_like(curves)."
            ) from None
        plain = labels.data if is_lazy(labels.data) else np.asarray(labels)
        return xr.Variable(labels.dims, plain).set_dims(sizes).data

    def coordinates(self) -> list[Hashable]:
        """Return the names of the coordinates or index levels that ``labels`` takes."""
        if isinstance(self.source, xr.DataArray):
            dims = self.source.dims[: len(self.shape)]
            return list(dict.fromkeys([*_coords_on(self.source, dims), *dims]))
        names = [] if self.source is None else self.source.index.names
        return [name for name in names if name is not None]

    def _coordinate(self, name: str) -> xr.DataArray | pd.Index:
        if self.source is None or name not in self.coordinates():
            hint = suggest(name, self.coordinates())
            raise InputError(f"The curves have no coordinate {name!r}. {hint}")
        if isinstance(self.source, xr.DataArray):
            return self.source[name]
        return self.source.index.get_level_values(name)


@dataclass(frozen=True)
class InputWithGrid:
    """An input, with the dimension to read it along, and the grid of a model that will score it."""

    data: object
    dim: Hashable | None = None
    onto: Grid | None = None


CurvesLike: TypeAlias = ArrayLike | xr.Dataset | PathLike | Curves | InputWithGrid


def _is_reordered(index: pd.Index, own: pd.Index | None) -> bool:
    if own is None or index.equals(own):
        return False
    return index.nlevels == own.nlevels and bool(index.isin(own).all())


def _coords_on(array: xr.DataArray, dims: tuple[Hashable, ...]) -> xr.Coordinates:
    return array.drop_vars(
        [n for n, c in array.coords.items() if not set(c.dims) <= set(dims)]
    ).coords
