"""Zarr, NetCDF and .npy files, opened as they are."""

import json
import math
from typing import TYPE_CHECKING, cast

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from .._chunked.blocks import block_rows
from .._chunked.resources import memory_budget
from .._errors import InputError
from .._text import listing
from .location import Location
from .stores import open_store, store_kind, zarr_store

if TYPE_CHECKING:
    from zarr.types import AnyArray

_NPY = b"\x93NUMPY"
_NETCDF_ENGINES = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}


def is_array_file(location: Location) -> bool:
    """Whether this is for ``open_curves``, as opposed to a table."""
    if location.is_folder() or location.name.endswith(".zarr"):
        marks = ("zarr.json", ".zgroup", ".zarray")
        return location.name.endswith(".zarr") or any((location / m).exists() for m in marks)
    return location.exists() and _magic(location).startswith((_NPY, *_NETCDF_ENGINES))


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


def _unlabelled(values: da.Array) -> xr.DataArray:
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
        # xarray takes a Zarr store here, though its hints leave that out.
        return xr.open_dataset(store, engine="zarr", consolidated=False, cache=False)  # type: ignore[arg-type]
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


def _bare_array(array: "AnyArray") -> xr.DataArray:
    rows = block_rows(math.prod(array.shape[1:]), memory_budget())
    chunks = (max(1, rows // array.chunks[0]) * array.chunks[0], *array.shape[1:])
    values = da.from_array(array, chunks=chunks, name=False, inline_array=True)
    in_attributes = cast("list[str] | None", array.attrs.get("_ARRAY_DIMENSIONS"))
    names = getattr(array.metadata, "dimension_names", None) or in_attributes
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
