"""Finding the curves in an array: their variable, their dimensions and their chunks."""

from __future__ import annotations

import json
import math
import uuid
from collections.abc import Hashable

import xarray as xr

from .._chunked.blocks import lazy_block_rows
from .._errors import InputError
from .._text import listing, suggest
from .array_files import open_array_file
from .location import Location, PathLike
from .stores import is_ours

# How curves were folded from a table. As text in an attribute, it survives filtering and saving.
FOLDING = "rpd_dask_folding"
_GRID_NAMES = {
    *("time", "hour", "hr", "minute", "second", "step", "lag", "time_of_day", "dayofyear"),
    *("wavelength", "wavenumber", "frequency", "freq"),
}


def open_curves(
    source: PathLike | Location | xr.Dataset | xr.DataArray,
    *,
    variable: str | None = None,
    along: str | None = None,
) -> xr.DataArray:
    """Open curves lazily.

    Parameters
    ----------
    source : str, path-like, xarray.Dataset or xarray.DataArray
        The path or URL of a Zarr store (version 2 or 3), a NetCDF file or a ``.npy`` array;
        or an xarray object that is open already.
    variable : str, default=None
        The variable that holds the curves, where there are several; ``"data/x"`` in a group.
    along : str, default=None
        The dimension that each curve runs along, where that is not clear. By default it is
        ``t``, or else the last one.

    Returns
    -------
    curves : xarray.DataArray
        Backed by Dask, with dimensions ``("curve", "t")``. Several leading dimensions keep
        their names.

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
    return _chunked(open_unchunked(source, variable, along))


def open_unchunked(
    source: PathLike | Location | xr.Dataset | xr.DataArray, variable: str | None, along: str | None
) -> xr.DataArray:
    """The curves with our names for their dimensions, and no Dask unless they had it."""
    if not isinstance(source, xr.Dataset | xr.DataArray):
        source = open_array_file(Location.of(source), variable)
        variable = (
            variable and variable.rpartition("/")[2]
            if variable not in getattr(source, "data_vars", ())
            else variable
        )
    array = _choose_variable(source, variable) if isinstance(source, xr.Dataset) else source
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
    array.encoding = {"preferred_chunks": dict(zip(array.dims, sizes, strict=True))}
    return array


def find_grid_dim(array: xr.DataArray, along: Hashable | None = None) -> Hashable:
    """The dimension that curves run along: ``t``, or else the last one, if nothing contradicts."""
    if along is not None:
        if along not in array.dims:
            raise InputError(f"There is no dimension {along!r}. {suggest(along, array.dims)}")
        return along
    if "t" in array.dims:
        return "t"

    def is_dated(dim: Hashable) -> bool:
        return dim in array.coords and array[dim].dtype.kind in "mM"

    *others, last = array.dims
    if str(last).lower() in _GRID_NAMES or is_dated(last):
        return last
    if any(str(dim).lower() in _GRID_NAMES or is_dated(dim) for dim in others) or last == "curve":
        raise InputError(
            f"It is ambiguous which of the dimensions {listing(array.dims)} the curves run along. "
            "Rename it to t, or name it with open_curves(..., along=) or --along."
        )
    return last


def _choose_variable(dataset: xr.Dataset, variable: str | None) -> xr.DataArray:
    if is_ours(dataset.attrs) and variable in (None, *dataset.attrs["recipe"]["value"]):
        curves, recipe = dataset["value"], dataset.attrs.get("folded_by", dataset.attrs["recipe"])
        if recipe["time"] is not None:
            folding = {"recipe": recipe, "conventions": dataset.attrs["conventions"]}
            curves = curves.assign_attrs({FOLDING: json.dumps(folding)})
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
            f"{problem} curves (numbers on two or more dimensions): {listing(names or dataset)}. "
            "Name one with variable= or --variable."
        )
    array = dataset[names[0]]
    # Labels stored as plain variables, such as a class or a station's name, are labels too.
    labels = {n: a for n, a in dataset.items() if n != names[0] and set(a.dims) < set(array.dims)}
    return array.assign_coords(labels)


def _chunked(array: xr.DataArray) -> xr.DataArray:
    """Chunk into runs of whole curves, on the boundaries of the stored chunks."""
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
