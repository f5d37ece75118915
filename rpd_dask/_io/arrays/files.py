"""Zarr, NetCDF and .npy files, opened as they are."""

import base64
import io
import json
import math
import struct
from contextlib import suppress
from tokenize import TokenError
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from fsspec import FSMap
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.abc.store import Store

from ..._dask.blocks import block_rows
from ..._dask.resources import memory_budget
from ..._errors import InputError, StoreError
from ..._text import format_names
from ..location import Location, naming_damage
from ..store.format import is_own_store, open_checked, open_store, store_kind, zarr_store
from .cf import ZARR_FILL, decode
from .dimensions import along_last_axis

if TYPE_CHECKING:
    from zarr.types import AnyArray

ZarrObject: TypeAlias = Store | FSMap | zarr.Group | zarr.Array

_NETCDF_ENGINES = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}
_CDF_5 = b"CDF\x05"
# open_groups ignores decode_cf=False.
_UNDECODED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords"),
    False,
)
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")

_NPY_MAGIC = b"\x93NUMPY"
# The readers of arrays check little, and stumble over damage in many ways.
_STUMBLES = (ValueError, LookupError, TypeError, ArithmeticError, RuntimeError, TokenError)


def is_array_file(location: Location) -> bool:
    """Tell whether a location holds arrays for ``open_curves``, as opposed to a table."""
    if location.is_folder() or location.name.endswith(".zarr"):
        return location.name.endswith(".zarr") or any((location / m).exists() for m in _ZARR_MARKS)
    return location.exists() and _magic(location).startswith((_NPY_MAGIC, _CDF_5, *_NETCDF_ENGINES))


def _magic(location: Location) -> bytes:
    with location.open() as file:
        return bytes(file.read(8))


def open_array_file(
    location: Location | ZarrObject, variable: str | None = None
) -> xr.Dataset | xr.DataArray:
    """Open the group or bare array that holds ``variable``, which may be a path like ``data/x``."""
    with naming_damage(name_of(location), *_STUMBLES):
        return _open_group(location, variable)


def _open_group(location: Location | ZarrObject, variable: str | None) -> xr.Dataset | xr.DataArray:
    if not isinstance(location, Location):
        if isinstance(node := _zarr_node(location), zarr.Array):
            return _bare_array(node, name_of(location))
    elif location.is_folder():
        if _is_bare(location):
            return _open_bare(location)
    elif not location.exists():
        raise location.absence()
    elif _magic(location).startswith(_NPY_MAGIC):
        return _open_npy(location)
    path, _, name = (variable or "").strip("/").rpartition("/")
    groups = {key.strip("/"): group for key, group in open_groups(location, name).items()}
    holding = [key for key, group in groups.items() if (name in group if name else len(group))]
    chosen = [path] if path else [""] if "" in holding or len(groups) == 1 else holding
    if len(chosen) != 1 or chosen[0] not in groups:
        paths = [f"{key}/{each}".lstrip("/") for key, group in groups.items() for each in group]
        raise InputError(
            f"{name_of(location)} has several groups. "
            f"Name the variable with its group: {format_names(paths)}."
        )
    # A group sees the coordinates of those above it.
    group, parts = groups[chosen[0]], chosen[0].split("/")
    for depth in reversed(range(len(parts))):
        above = groups.get("/".join(parts[:depth]), group).coords.items()
        fitting = {k: c for k, c in above if c.sizes.items() <= group.sizes.items()}
        group = group.assign_coords({k: c for k, c in fitting.items() if k not in group.variables})
    return group


def name_of(source: object) -> str:
    return str(source) if isinstance(source, Location) else f"<{type(source).__name__}>"


def _zarr_node(source: ZarrObject) -> "zarr.Group | AnyArray":
    if isinstance(source, zarr.Group | zarr.Array):
        return source
    try:
        return zarr.open(source, mode="r", use_consolidated=False)
    except (FileNotFoundError, ValueError):
        raise InputError(f"The {type(source).__name__} holds no Zarr group or array.") from None


def open_groups(
    location: Location | ZarrObject, wanted: str | None = None
) -> dict[str, xr.Dataset]:
    """Open and decode all of a file's groups; or only a Zarr root that has what is ``wanted``."""
    if not isinstance(location, Location):
        if isinstance(node := _zarr_node(location), zarr.Array):
            return {"": _bare_array(node, name_of(location)).to_dataset(name="values")}
        if is_own_store(node.attrs) and not node.path:
            return {"": open_checked(node.store, dict(node.attrs), "curves", name_of(location))}
        return _zarr_groups(node, False, name_of(location), wanted)
    if not location.is_folder():
        return _netcdf_groups(location)
    if store_kind(location):
        return {"": open_store(location, "curves")}
    if _is_bare(location):
        return {"": _open_bare(location).to_dataset(name="values")}
    return _zarr_groups(*_zarr_root(location), str(location), wanted)


def _netcdf_groups(location: Location) -> dict[str, xr.Dataset]:
    magic = _magic(location)[:4]
    if magic == _CDF_5:
        raise InputError(
            f"{location} is NetCDF in the CDF-5 variant, which is not supported. "
            "Convert it: nccopy -k netCDF-4 IN OUT."
        )
    if magic not in _NETCDF_ENGINES:
        raise InputError(f"{location} is not Zarr, NetCDF or .npy. For a table, use ingest or run.")
    file = location.path if location.is_local else location.fs.open(location.path)
    if (engine := _NETCDF_ENGINES[magic]) == "scipy":
        groups = {"": xr.open_dataset(file, engine=engine, cache=False, decode_cf=False)}
    else:
        groups = xr.open_groups(file, engine=engine, cache=False, **_UNDECODED)
    return {key: _decoded(group, str(location), netcdf=True) for key, group in groups.items()}


class _FileArrayWrapper(BackendArray):
    """A lazy array that names its file if a chunk proves damaged.

    That may be much later, and on a worker.
    """

    def __init__(self, stored: "xr.Variable | AnyArray", where: str) -> None:
        self.stored, self.where = stored, where
        self.shape, self.dtype = stored.shape, stored.dtype

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, indexing.ExplicitIndexer):
            support = indexing.IndexingSupport.OUTER
            return indexing.explicit_indexing_adapter(key, self.shape, support, self.__getitem__)
        with naming_damage(self.where, *_STUMBLES):
            return np.asarray(self.stored[key])


def _decoded(stored: xr.Dataset, where: str, **kind: bool) -> xr.Dataset:
    for name, variable in stored.variables.items():
        if name not in stored.indexes:
            variable.data = indexing.LazilyIndexedArray(
                _FileArrayWrapper(variable.copy(False), where)
            )
    return decode(stored, where, **kind)


def _zarr_root(location: Location) -> tuple[zarr.Group, bool]:
    """Open the root group, and return it with whether its consolidated metadata was used.

    That may be stale, and hide appended curves, so it serves only where a host lists no files.
    """
    store = zarr_store(location)
    try:
        root = zarr.open_group(store, mode="r", use_consolidated=False)
    except (FileNotFoundError, ValueError):
        if location.is_http:
            raise location.absence() from None
        raise InputError(f"{location} is a folder, but not a Zarr store.") from None
    with suppress(FileNotFoundError):
        if not location.is_http or root.members():
            return root, False
    try:
        return zarr.open_group(store, mode="r", use_consolidated=True), True
    except ValueError:
        raise InputError(
            f"The host of {location} lists no files, and the store has no consolidated metadata. "
            "Add it with zarr.consolidate_metadata, or give an array's own URL."
        ) from None


def _zarr_groups(
    root: zarr.Group, consolidated: bool, where: str, wanted: str | None
) -> dict[str, xr.Dataset]:
    def opened(group: zarr.Group) -> xr.Dataset:
        try:
            stored = xr.open_dataset(
                root.store,  # type: ignore[arg-type]  # xarray takes it, though its hints do not.
                engine="zarr",
                group=group.path or None,
                consolidated=consolidated,
                cache=False,
                decode_cf=False,
            )
        except KeyError:  # Not written by xarray: the arrays do not name their dimensions.
            arrays = {name: _bare_array(a, where) for name, a in group.arrays() if a.ndim >= 2}
            if len(arrays) > 1:
                raise InputError(
                    f"The arrays in {where} do not name their dimensions. Open one by its own "
                    f"path: {format_names(arrays)}."
                ) from None
            return xr.Dataset(arrays)
        if root.metadata.zarr_format == 3:
            for name, array in group.arrays():
                if name in stored.data_vars:
                    stored[name].attrs[ZARR_FILL] = array.fill_value
        return _decoded(stored, where, zarr_2=root.metadata.zarr_format == 2)

    top = opened(root)
    if wanted is not None and (wanted in top if wanted else len(top)):
        return {"": top}
    below = sorted(root.members(max_depth=None), key=lambda member: member[0])
    return {"": top} | {key: opened(node) for key, node in below if isinstance(node, zarr.Group)}


def _is_bare(location: Location) -> bool:
    if (location / "zarr.json").exists():
        return bool(json.loads((location / "zarr.json").read()).get("node_type") == "array")
    return (location / ".zarray").exists()


def _open_bare(location: Location) -> xr.DataArray:
    """Open a Zarr array by its own path, as its group shows it if it has one."""
    # A group may be closed to us. After an outage, though, the labels would be lost unnoticed.
    closed = (OSError,) if location.is_http else (FileNotFoundError, PermissionError, StoreError)
    with suppress(InputError, KeyError, *closed):
        if any((location.parent / mark).exists() for mark in _ZARR_MARKS):
            return open_groups(location.parent, location.name)[""][location.name]
    return _bare_array(zarr.open_array(zarr_store(location), mode="r"), str(location))


def _bare_array(array: "AnyArray", where: str) -> xr.DataArray:
    rows = block_rows(math.prod(array.shape[1:]), memory_budget())
    chunks = (max(1, rows // array.chunks[0]) * array.chunks[0], *array.shape[1:])
    meta = np.empty((0,) * array.ndim, array.dtype)
    values = da.from_array(
        _FileArrayWrapper(array, where), chunks, False, meta=meta, inline_array=True
    )
    attributes = dict(array.attrs)
    in_attributes = cast("list[str] | None", attributes.pop("_ARRAY_DIMENSIONS", None))
    names = getattr(array.metadata, "dimension_names", None) or in_attributes
    stored = (
        xr.DataArray(values, dims=names) if names and all(names) else _with_default_dims(values)
    )
    if zarr_2 := array.metadata.zarr_format == 2:
        attributes |= {} if array.fill_value is None else {"_FillValue": array.fill_value.item()}  # type: ignore[union-attr]
    elif isinstance(coded := attributes.get("_FillValue"), str):  # How xarray writes a float.
        attributes["_FillValue"] = struct.unpack("<d", base64.b64decode(coded))[0]
    if not zarr_2:
        attributes[ZARR_FILL] = array.fill_value
    dataset = stored.assign_attrs(attributes).to_dataset(name="values")
    return decode(dataset, where, zarr_2=zarr_2)["values"]


def _with_default_dims(values: da.Array) -> xr.DataArray:
    values = along_last_axis(values)
    leading = ["curve"] if values.ndim == 2 else [f"dim_{i}" for i in range(values.ndim - 1)]
    return xr.DataArray(values, dims=[*leading, "t"][: values.ndim], name="values")


class _NpyFile:
    """A .npy file whose slices are read on whichever worker asks."""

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

    def _bytes(self, start: int, end: int) -> bytes:
        raw = bytes(self.location.fs.cat_file(self.location.path, start=start, end=end))
        if raw.startswith(_NPY_MAGIC) and len(raw) >= end:  # The host ignores ranges.
            return raw[start:end]
        if len(raw) != end - start:
            raise OSError(
                f"{self.location} gave {len(raw)} bytes where {end - start} were asked for."
            )
        return raw

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        if self.location.is_local:
            return np.array(np.load(self.location.path, mmap_mode="r")[index])
        if self.transposed:
            return np.array(np.load(io.BytesIO(self.location.read()))[index])
        start, stop, stride = index[0].indices(self.shape[0])
        size = math.prod(self.shape[1:]) * self.dtype.itemsize
        span = self.offset + start * size, self.offset + stop * size
        raw = self._bytes(*span) if stop > start else b""
        rows = np.frombuffer(raw, self.dtype).reshape(-1, *self.shape[1:])
        return rows[(slice(None, None, stride), *index[1:])]


def _open_npy(location: Location) -> xr.DataArray:
    file = _NpyFile(location)
    chunks = (block_rows(math.prod(file.shape[1:]), memory_budget()), *file.shape[1:])[: file.ndim]
    meta = np.empty((0,) * file.ndim, file.dtype)
    return _with_default_dims(da.from_array(file, chunks, name=False, fancy=False, meta=meta))


# A Dask DataFrame passes for a DataFrame, as to name its class would import it.
Source: TypeAlias = Location | ZarrObject | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray


def is_array(source: Source) -> bool:
    if isinstance(source, Location):
        return is_array_file(source)
    return isinstance(source, ZarrObject | xr.Dataset | xr.DataArray)
