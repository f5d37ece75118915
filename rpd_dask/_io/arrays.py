"""Opening arrays of curves: Zarr, NetCDF and .npy."""

import json
import math
import uuid
from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from .._chunked.blocks import block_rows
from .._chunked.resources import memory_budget
from .._errors import InputError
from .._text import listing, suggest
from .location import Location, PathLike
from .stores import is_ours, open_store, store_kind, zarr_store

_NPY = b"\x93NUMPY"
_NETCDF_ENGINES = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}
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
    source : path, URL or xarray object
        A Zarr store (version 2 or 3), a NetCDF file or a ``.npy`` array.
    variable : str, optional
        The variable that holds the curves, where there are several.
    along : str, optional
        The dimension that each curve runs along, where that is not clear.

    Returns
    -------
    xarray.DataArray
        Backed by Dask, with dimensions ``("curve", "t")``. Several leading dimensions keep
        their names.
    """
    return _chunked(open_unchunked(source, variable, along))


def open_unchunked(
    source: PathLike | Location | xr.Dataset | xr.DataArray, variable: str | None, along: str | None
) -> xr.DataArray:
    """The curves with our names for their dimensions, and no Dask unless they had it."""
    is_open = isinstance(source, xr.Dataset | xr.DataArray)
    opened: Any = source if is_open else open_array_file(Location.of(source))  # type: ignore[arg-type]
    array: xr.DataArray = (
        _choose_variable(opened, variable) if isinstance(opened, xr.Dataset) else opened
    )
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


def is_array_file(location: Location) -> bool:
    """Whether this is for ``open_curves``, as opposed to a table."""
    if location.is_folder() or location.name.endswith(".zarr"):
        marks = ("zarr.json", ".zgroup", ".zarray")
        return location.name.endswith(".zarr") or any((location / m).exists() for m in marks)
    return location.exists() and _magic(location).startswith((_NPY, *_NETCDF_ENGINES))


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
        curves = dataset["value"]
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
    room = block_rows(array.sizes["t"], memory_budget())
    chunks: dict[Hashable, int] = {}
    for dim in reversed(array.dims[:-1]):
        unit = array.encoding["preferred_chunks"][dim]
        # A large chunk is decoded once and split later, unless it is one of many across a row.
        size = room if unit > room and chunks else max(1, room // unit) * unit
        chunks[dim] = max(1, min(size, array.sizes[dim]))
        room = max(1, room // chunks[dim])
    # A name of its own spares Dask from hashing the data.
    return array.chunk(chunks | {"t": -1}, token=uuid.uuid4().hex)


def _magic(location: Location) -> bytes:
    with location.open() as file:
        return bytes(file.read(8))


def open_array_file(location: Location) -> xr.Dataset | xr.DataArray:
    if location.is_folder():
        return open_store(location, "curves") if store_kind(location) else _open_zarr(location)
    if not location.exists():
        raise FileNotFoundError(f"{location} does not exist.")
    magic = _magic(location)
    if magic.startswith(_NPY):
        return _open_npy(location)
    if magic[:4] not in _NETCDF_ENGINES:
        raise InputError(f"{location} is not Zarr, NetCDF or .npy. For a table, use ingest or run.")
    file = location.path if location.is_local else location.open()
    return xr.open_dataset(file, engine=_NETCDF_ENGINES[magic[:4]], cache=False)


def _unlabelled(values: Any) -> xr.DataArray:
    leading = ["curve"] if values.ndim == 2 else [f"dim_{i}" for i in range(values.ndim - 1)]
    return xr.DataArray(values, dims=[*leading, "t"][: values.ndim], name="values")


def _open_zarr(location: Location) -> xr.Dataset | xr.DataArray:
    store = zarr_store(location)
    try:
        if _is_bare(location):
            return _bare_array(zarr.open_array(store, mode="r"))
        # Consolidated metadata may be stale, and would hide appended curves.
        node = zarr.open_group(store, mode="r", use_consolidated=False)
    except (FileNotFoundError, ValueError):
        raise InputError(f"{location} is a folder, but not a Zarr store.") from None
    try:
        return xr.open_dataset(store, engine="zarr", consolidated=False, cache=False)
    except KeyError:  # Not written by xarray: the arrays do not name their dimensions.
        arrays = {name: _bare_array(array) for name, array in node.arrays() if array.ndim >= 2}
        if len(arrays) == 1:
            return xr.Dataset(arrays)
        raise InputError(
            f"The arrays in {location} do not name their dimensions. Open one by its own path: "
            f"{listing(arrays)}."
        ) from None


def _is_bare(location: Location) -> bool:
    if (location / "zarr.json").exists():
        return bool(json.loads((location / "zarr.json").read()).get("node_type") == "array")
    return (location / ".zarray").exists()


def _bare_array(array: Any) -> xr.DataArray:
    rows = block_rows(math.prod(array.shape[1:]), memory_budget())
    chunks = (max(1, rows // array.chunks[0]) * array.chunks[0], *array.shape[1:])
    values = da.from_array(array, chunks=chunks, name=False, inline_array=True)
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return xr.DataArray(values, dims=names) if names and all(names) else _unlabelled(values)


class _NpyFile:
    """Reads slices of a .npy file, on whichever worker asks."""

    def __init__(self, location: Location) -> None:
        self.location = location
        with location.open() as file:
            version = np.lib.format.read_magic(file)
            read = np.lib.format.read_array_header_1_0
            header = (read if version == (1, 0) else np.lib.format.read_array_header_2_0)(file)
            self.offset = file.tell()
        shape, self.transposed, self.dtype = header
        self.shape, self.ndim = shape, len(shape)
        if self.dtype.kind not in "fiub":
            raise InputError(f"{location} holds values of type {self.dtype}, not plain numbers.")
        if location.fs.size(location.path) < self.offset + math.prod(shape) * self.dtype.itemsize:
            raise InputError(f"{location} is cut short: it has fewer values than its header says.")

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        if self.location.is_local:
            return np.array(np.load(self.location.path, mmap_mode="r")[index])
        if self.transposed:
            with self.location.open() as file:
                return np.array(np.load(file)[index])
        start, stop, stride = index[0].indices(self.shape[0])
        size = math.prod(self.shape[1:]) * self.dtype.itemsize
        span = self.offset + start * size, self.offset + stop * size
        raw = self.location.fs.cat_file(self.location.path, *span) if stop > start else b""
        rows = np.frombuffer(raw, self.dtype).reshape(-1, *self.shape[1:])
        return rows[(slice(None, None, stride), *index[1:])]


def _open_npy(location: Location) -> xr.DataArray:
    file = _NpyFile(location)
    chunks = (block_rows(math.prod(file.shape[1:]), memory_budget()), *file.shape[1:])[: file.ndim]
    meta = np.empty((0,) * file.ndim, file.dtype)
    return _unlabelled(da.from_array(file, chunks, name=False, fancy=False, meta=meta))
