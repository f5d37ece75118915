"""Finding the curves in one or several arrays: their variable, dimensions and chunks."""

from __future__ import annotations

import json
import math
import os
import uuid
from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import TypeAlias

import pandas as pd
import xarray as xr

from ..._dask.blocks import lazy_block_rows
from ..._errors import InputError, WrongTypeError, warn_of_input
from ..._text import format_names, redact, suggest
from ..interop import functional_array, is_functional_data
from ..location import Location, PathLike, warning_of_strays
from ..store.format import is_own_store
from .dimensions import find_grid_dim, is_cftime, resolve_dim
from .files import ZarrObject, open_array_file

# How curves were resampled from a table. As text in an attribute, it survives filtering and saving.
RECIPE_ATTRIBUTE = "rpd_dask_folding"
READINGS = "readings"  # A coordinate of the curves' shape, which is 0 at a point that was filled.
_READABLE = (
    "a path, a URL, a Zarr store, an xarray object or a list of them; for a table, use ingest"
)

_OneArray: TypeAlias = PathLike | Location | xr.Dataset | xr.DataArray | ZarrObject
ArraySource: TypeAlias = _OneArray | Sequence[_OneArray]


def open_curves(
    source: ArraySource,
    *,
    variable: str | None = None,
    along: Hashable | None = None,
    dim: Hashable | None = None,
) -> xr.DataArray:
    """Open curves lazily.

    Parameters
    ----------
    source : str, path-like, Zarr store, xarray object, or a list of them
        The path or URL of a Zarr store (version 2 or 3), a NetCDF file or a ``.npy`` array; a
        Zarr store, group or array, such as an Icechunk session's ``store``; or an xarray object
        that is open already. A list or a glob names files that each hold a stretch of one time
        axis, and they are joined in order of time.
    variable : str, default=None
        The variable that holds the curves, where there are several; ``"data/x"`` in a group.
    along, dim : str, default=None
        Two names for one thing: the dimension that each curve runs along, where that is not
        clear. By default it is ``t``, or else the last one.

    Returns
    -------
    curves : xarray.DataArray
        Backed by Dask, with dimensions ``("curve", "t")``. Several leading dimensions keep
        their names. From a store whose gaps are interpolated, the coordinate ``readings`` is 0 at
        each point that has no reading.

    See Also
    --------
    ingest : Make curves from tables.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from rpd_dask import open_curves
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/curves.npy", np.arange(12.0).reshape(3, 4))
    ...     curves = open_curves(f"{folder}/curves.npy")
    ...     mean = curves.mean("curve").to_numpy()
    >>> dict(curves.sizes)
    {'curve': 3, 't': 4}
    >>> mean
    array([4., 5., 6., 7.])
    """
    return _chunked(open_unchunked(source, variable, resolve_dim(along, dim)))


def open_array(source: ArraySource, variable: str | None = None) -> xr.DataArray:
    """Open the variable that holds the curves, with its dimensions as they are."""
    if isinstance(source, str | os.PathLike):
        with warning_of_strays() as strays:
            source = Location.parse(source).matches(strays) or source
    if isinstance(source, list | tuple) and source:
        names = [
            str(each if isinstance(each, str | os.PathLike | Location) else f"array {number + 1}")
            for number, each in enumerate(source)
        ]
        return concat_along_time(
            [open_array(each, variable) for each in source], list(map(redact, names))
        )
    if is_functional_data(source):
        return functional_array(source)
    if not isinstance(source, xr.Dataset | xr.DataArray):
        if not isinstance(source, str | os.PathLike | Location | ZarrObject):
            raise WrongTypeError.for_value(source, _READABLE)
        place = source if isinstance(source, ZarrObject) else Location.parse(source)
        source = open_array_file(place, variable)
        if variable and variable not in getattr(source, "data_vars", ()):
            variable = variable.rpartition("/")[2]
    return _choose_variable(source, variable) if isinstance(source, xr.Dataset) else source


def open_unchunked(
    source: ArraySource, variable: str | None, along: Hashable | None
) -> xr.DataArray:
    """Open the curves with our names for their dimensions, and no Dask unless they had it."""
    array = open_array(source, variable)
    if array.ndim < 2:
        raise InputError(
            f"{array.name or 'The array'} has dimensions {array.dims}, but curves need two: one "
            "for the curves and one along them. To fold a time axis, ingest it with --time."
        )
    grid_dim = find_grid_dim(array, along)
    stored = dict(array.encoding.get("preferred_chunks", {}))
    array = array.transpose(..., grid_dim)
    sizes = [stored.get(dim, 1) for dim in array.dims]
    if grid_dim != "t":
        if "t" in array.dims or "t" in array.coords:
            raise InputError(
                f"Curves cannot run along {grid_dim!r} while 't' names something else."
            )
        array = array.rename({grid_dim: "t"})
    if array.ndim == 2 and array.dims[0] != "curve":
        array = array.swap_dims({array.dims[0]: "curve"})
    array.encoding = {
        "preferred_chunks": dict(zip(array.dims, sizes, strict=True)),
        "along": array.encoding.get("along", "t") if grid_dim == "t" else grid_dim,
    }
    return array


def _choose_variable(dataset: xr.Dataset, variable: str | None) -> xr.DataArray:
    if is_own_store(dataset.attrs) and variable in (None, *dataset.attrs["recipe"]["value"]):
        curves, recipe = dataset["value"], dataset.attrs.get("folded_by", dataset.attrs["recipe"])
        if recipe["missing"] == "interpolate":  # So that a filled point is known as one.
            curves = curves.assign_coords({READINGS: dataset[READINGS].variable})
        if recipe["time"] is not None:
            inherited = {"recipe": recipe, "conventions": dataset.attrs["conventions"]}
            curves = curves.assign_attrs({RECIPE_ATTRIBUTE: json.dumps(inherited)})
        return (
            curves.sel(channel=variable, drop=True)
            if variable and "channel" in curves.dims
            else curves
        )
    if variable is not None:
        if variable not in dataset.data_vars:
            raise InputError(f"There is no variable {variable!r}. {suggest(variable, dataset)}")
        return dataset[variable]
    bounds = {array.attrs.get("bounds") for array in dataset.variables.values()}
    names = [
        name
        for name, array in dataset.items()
        if array.ndim >= 2 and array.dtype.kind in "fiu" and name not in bounds
    ]
    if len(names) != 1:
        problem = "Several variables could hold" if names else "No variable holds"
        raise InputError(
            f"{problem} curves (numbers on two or more dimensions): "
            f"{format_names(names or dataset)}. Name one with variable= or --variable."
        )
    array = dataset[names[0]]
    # Labels stored as plain variables, such as a class or a station's name, are labels too.
    labels = {n: a for n, a in dataset.items() if n != names[0] and set(a.dims) < set(array.dims)}
    return array.assign_coords(labels)


def _chunked(array: xr.DataArray) -> xr.DataArray:
    """Chunk an array into runs of whole curves, on the boundaries of the stored chunks."""
    if array.chunks is not None:
        return array
    room = lazy_block_rows(math.prod(array.shape[:-1]), array.sizes["t"])
    chunks: dict[Hashable, int] = {}
    for dim in reversed(array.dims[:-1]):
        unit = array.encoding["preferred_chunks"][dim]
        # A large chunk is decoded once and split later, unless it is one of many across a row.
        size = room if unit > room and chunks else max(1, room // unit) * unit
        chunks[dim] = max(1, min(size, array.sizes[dim]))
        room = max(1, room // chunks[dim])
    # A name of its own spares Dask from hashing the data.
    return array.chunk(chunks | {"t": -1}, token=uuid.uuid4().hex)


def is_split_in_time(arrays: Sequence[xr.DataArray], dim: Hashable) -> bool:
    times = arrays[0][dim].to_numpy()
    return (times.dtype.kind == "M" or is_cftime(times)) and _split_dims(arrays) == [dim]


def _has_steps(index: pd.Index) -> bool:
    return index.dtype.kind in "mM" or is_cftime(index.to_numpy())


def _split_dims(arrays: Sequence[xr.DataArray]) -> list[Hashable]:
    """Return the dimensions on whose labels the arrays disagree."""
    first = arrays[0]
    return [
        dim
        for dim in first.dims
        if not all(dim in each.dims and _same_labels(each, first, dim) for each in arrays)
    ]


def _same_labels(one: xr.DataArray, other: xr.DataArray, dim: Hashable) -> bool:
    try:
        return bool(one[dim].variable.equals(other[dim].variable))
    except TypeError:  # Dates of two calendars.
        return False


def concat_along_time(arrays: Sequence[xr.DataArray], names: Sequence[str]) -> xr.DataArray:
    """Join arrays in order of time, whatever the order given. All else about them must agree."""
    if len(arrays) == 1:
        return arrays[0]
    dims = _split_dims(arrays)
    shared = all(set(each.dims) == set(arrays[0].dims) for each in arrays)
    if not shared or len(dims) != 1 or not all(dims[0] in each.indexes for each in arrays):
        raise InputError(
            "Several files must differ in the labels of one dimension, such as time, but "
            f"{format_names(names, 3)} differ in {format_names(dims)}."
        )
    (dim,) = dims
    require_same("units", [each.attrs.get("units") for each in arrays], names)
    require_same("variables", [each.name for each in arrays], names)
    calendars = [getattr(each.indexes[dim], "calendar", "standard") for each in arrays]
    require_same("calendars", calendars, names)
    order = sorted(range(len(arrays)), key=lambda i: arrays[i].indexes[dim].min())
    for i, j in pairwise(order):
        if arrays[i].indexes[dim].max() >= (start := arrays[j].indexes[dim].min()):
            raise InputError(f"{names[i]} and {names[j]} overlap in {dim!r}, from {start} on.")
        before = arrays[i].indexes[dim].sort_values()
        if len(before) > 1 and _has_steps(before):
            if start - before[-1] > 2 * (before[1:] - before[:-1]).max():
                warn_of_input(f"There is no file for {dim!r} between {before[-1]} and {start}.")
    lazy = [arrays[i] if arrays[i].chunks else arrays[i].chunk("auto") for i in order]
    try:
        return xr.concat(lazy, dim, coords="minimal", compat="equals", join="exact")
    except ValueError as error:
        raise InputError(f"The coordinates of {format_names(names, 3)} disagree: {error}") from None


def require_same(what: str, values: Sequence[object], names: Sequence[str]) -> None:
    for value, name in zip(values, names, strict=True):
        if value != values[0]:
            raise InputError(
                f"The files have different {what}: {values[0]!r} in {names[0]}, "
                f"and {value!r} in {name}."
            )
