"""Arrays that each hold a stretch of one time axis, as one array."""

from collections.abc import Hashable, Sequence
from itertools import pairwise

import pandas as pd
import xarray as xr

from .._errors import InputError, warn_of_input
from .._text import listing
from .dimensions import holds_model_dates


def is_split_in_time(arrays: Sequence[xr.DataArray], dim: Hashable) -> bool:
    times = arrays[0][dim].to_numpy()
    return (times.dtype.kind == "M" or holds_model_dates(times)) and _split_dims(arrays) == [dim]


def _has_steps(index: pd.Index) -> bool:
    return index.dtype.kind in "mM" or holds_model_dates(index.to_numpy())


def _split_dims(arrays: Sequence[xr.DataArray]) -> list[Hashable]:
    """The dimensions on whose labels the arrays disagree."""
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


def joined(arrays: Sequence[xr.DataArray], names: Sequence[str]) -> xr.DataArray:
    """In order of time, whatever the order given. All else about them must agree."""
    if len(arrays) == 1:
        return arrays[0]
    dims = _split_dims(arrays)
    shared = all(set(each.dims) == set(arrays[0].dims) for each in arrays)
    if not shared or len(dims) != 1 or not all(dims[0] in each.indexes for each in arrays):
        raise InputError(
            "Several files must differ in the labels of one dimension, such as time, but "
            f"{listing(names, 3)} differ in {listing(dims)}."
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
        raise InputError(f"The coordinates of {listing(names, 3)} disagree: {error}") from None


def require_same(what: str, values: Sequence[object], names: Sequence[str]) -> None:
    for value, name in zip(values, names, strict=True):
        if value != values[0]:
            raise InputError(
                f"The files have different {what}: {values[0]!r} in {names[0]}, "
                f"and {value!r} in {name}."
            )
