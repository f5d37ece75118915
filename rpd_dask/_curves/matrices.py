"""Arrays of any kind as real numbers, and as one matrix."""

import math
from collections.abc import Sequence

import dask.array as da
import numpy as np
from scipy.sparse import issparse
from sklearn.utils.validation import check_array

from .._chunked.blocks import Array, is_lazy, lazy_block_rows, plan_chunks, whole_rows
from .._errors import InputError, WrongTypeError
from .._text import type_name

_READABLE = (
    "a NumPy or Dask array; a table of pandas, polars, pyarrow or Dask; an xarray object; "
    "a Series with a time index; a list of curves; an FDataGrid; or a path or a Zarr store"
)


def as_numbers(values: object) -> Array:
    if is_lazy(values):
        if values.dtype.kind not in "fiub" or values.ndim < 2:
            raise InputError(
                "Curves are real numbers on two or more dimensions, not "
                f"{values.dtype} with shape {values.shape}."
            )
        masked = isinstance(values._meta, np.ma.MaskedArray)
        lazy = da.ma.filled(values.astype(np.float64), np.nan) if masked else values
        return lazy.compute_chunk_sizes() if np.isnan(lazy.shape).any() else lazy
    is_array = hasattr(values, "__array__") or hasattr(values, "__array_interface__")
    if not (is_array or isinstance(values, Sequence) or issparse(values)):
        raise WrongTypeError.of(values, _READABLE)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    if getattr(dtype := getattr(values, "dtype", None), "kind", None) in ("m", "M"):
        raise InputError(f"Curves are real numbers, not {dtype}.")
    rules = {"ensure_all_finite": False, "allow_nd": True, "ensure_min_samples": 0}
    try:
        return check_array(values, dtype=[np.float64, np.float32], **rules)
    except ValueError as error:
        is_plain = isinstance(values, np.ndarray | list | tuple)
        what = "" if is_plain else f"Cannot read the {type_name(values)} as curves. "
        raise InputError(f"{what}{error}") from None


def as_matrix(values: Array, shape: tuple[int, ...], point_shape: tuple[int, ...]) -> Array:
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
