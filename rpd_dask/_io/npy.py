"""NumPy's .npy files, read a slice at a time."""

import io
import math

import dask.array as da
import numpy as np
import xarray as xr

from .._chunked.blocks import block_rows
from .._chunked.resources import memory_budget
from .._errors import InputError
from .dimensions import along_last_axis
from .location import Location

MAGIC = b"\x93NUMPY"


def unlabelled(values: da.Array) -> xr.DataArray:
    values = along_last_axis(values)
    leading = ["curve"] if values.ndim == 2 else [f"dim_{i}" for i in range(values.ndim - 1)]
    return xr.DataArray(values, dims=[*leading, "t"][: values.ndim], name="values")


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

    def _bytes(self, start: int, end: int) -> bytes:
        raw = bytes(self.location.fs.cat_file(self.location.path, start=start, end=end))
        if raw.startswith(MAGIC) and len(raw) >= end:  # The host ignores ranges.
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


def open_npy(location: Location) -> xr.DataArray:
    file = _NpyFile(location)
    chunks = (block_rows(math.prod(file.shape[1:]), memory_budget()), *file.shape[1:])[: file.ndim]
    meta = np.empty((0,) * file.ndim, file.dtype)
    return unlabelled(da.from_array(file, chunks, name=False, fancy=False, meta=meta))
