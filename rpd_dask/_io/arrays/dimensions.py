"""Telling which dimension of an array its curves run along."""

import re
from collections.abc import Hashable

import cftime
import numpy as np
import xarray as xr

from ..._dask.blocks import SameArray
from ..._errors import InputError, warn_of_input
from ..._text import format_names, suggest

_GRID_NAMES = {
    *("time", "hour", "hr", "minute", "second", "step", "lag", "time_of_day", "dayofyear"),
    *("wavelength", "wavenumber", "frequency", "freq"),
}
# These count curves as often as they are the grid, as in (year, month) and (month, lat, lon).
_LIKE_TIME = re.compile(
    r"time|date|(^|[\W_])(t|mon|month|year|yr|day|doy|week|season|lead|tstep|period)s?($|[\W_\d])"
)
_LIKE_GRID = re.compile(
    r"(age|depth|p?lev|level|height|alt|altitude|pressure|[sxz]|pos|position|point|band)s?"
)
_LIKE_PLACE = re.compile(
    r"(.*_|[rx])?(lat|lon|latitude|longitude)(_.*)?|south_north|west_east|n?cells?|ncol|realization"
    r"|(.*_)?(station|site|location|region|meter|sensor|subject|member|ensemble|id)s?"
)
_PLANES = ({"x", "y"}, {"i", "j"}, {"nx", "ny"}, {"ni", "nj"}, {"xc", "yc"}, {"row", "col"})
_MAX_CHANNELS = 4
_CURE = "Name the right one with dim= (--along)."


def is_cftime(values: np.ndarray) -> bool:
    """Tell whether the values are cftime's dates, as on a climate model's calendar."""
    return values.dtype == object and isinstance(next(values.flat, None), cftime.datetime)


def _is_surely_grid(array: xr.DataArray, dim: Hashable) -> bool:
    return str(dim).lower() in _GRID_NAMES or array[dim].dtype.kind in "mM"


def _is_like_time(array: xr.DataArray, dim: Hashable) -> bool:
    axis = array[dim]
    stated = axis.attrs.get("axis") == "T" or " since " in str(axis.attrs.get("units"))
    return stated or is_cftime(axis.to_numpy()) or bool(_LIKE_TIME.search(str(dim).lower()))


def _ends_in_places(array: xr.DataArray) -> bool:
    names, axis = [str(dim).lower() for dim in array.dims], array[array.dims[-1]]
    stated = re.match(r"degrees?_?[NEne]", str(axis.attrs.get("units")))
    return bool(stated or _LIKE_PLACE.fullmatch(names[-1])) or set(names[-2:]) in _PLANES


def _ends_in_channels(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and shape[-1] <= _MAX_CHANNELS and shape[-2] > 2 * _MAX_CHANNELS


def find_grid_dim(array: xr.DataArray, along: Hashable | None = None) -> Hashable:
    """Return the dimension that the curves run along.

    Unless ``along`` names it, it is ``t``, or else the last one, if nothing contradicts that.
    """
    if along is not None:
        return _stated_dim(array, along)
    if "t" in array.dims:
        return "t"
    *others, last = array.dims
    if _is_surely_grid(array, last):
        return last
    if len(others) > 1 and array.sizes[last] == 1:
        chosen = find_grid_dim(array.isel({last: 0}))
        warn_of_input(f"{last!r} has one point, so curves were read along {chosen!r}. {_CURE}")
        return chosen
    timed = [dim for dim in others if _is_like_time(array, dim)]
    places = _ends_in_places(array)
    if last == "curve" or (timed and places) or any(_is_surely_grid(array, d) for d in others):
        raise InputError(
            f"It is ambiguous which of the dimensions {format_names(array.dims)} the curves run "
            f"along. {_CURE}"
        )
    plausible = _is_like_time(array, last) or _LIKE_GRID.fullmatch(str(last).lower())
    if places or (not plausible and (timed or _ends_in_channels(array.shape))):
        warn_of_input(
            f"Curves were read along {last!r}, only because it is the last of the dimensions "
            f"{format_names(array.dims)}. {_CURE}"
        )
    return last


def resolve_dim(first: Hashable | None, second: Hashable | None) -> Hashable | None:
    """Return the dimension that either argument names, and refuse two that differ."""
    if first is not None and second is not None and first != second:
        raise InputError(f"Curves cannot run along both {first!r} and {second!r}. Name one.")
    return second if first is None else first


def _stated_dim(array: xr.DataArray, along: Hashable) -> Hashable:
    if along in array.dims:
        return along
    if along in array.coords and array[along].ndim == 1:
        return array[along].dims[0]
    if along == array.encoding.get("along") and "t" in array.dims:  # open_curves renamed it.
        return "t"
    if isinstance(along, int) and -array.ndim <= along < array.ndim:
        return array.dims[along]
    raise InputError(f"There is no dimension {along!r}. {suggest(along, array.dims)}")


def along_last_axis(values: SameArray) -> SameArray:
    """Return an array without names as curves, dropping a last axis that has one point.

    Other libraries put a curve's channels last, so a shape that suggests this gets a warning.
    """
    if values.ndim > 2 and values.shape[-1] == 1:
        warn_of_input(
            f"The array has shape {values.shape}. Its last axis has one point, so it was dropped. "
            "To say so, pass X[..., 0]."
        )
        return values[..., 0]
    if _ends_in_channels(values.shape):
        warn_of_input(
            f"The array has shape {values.shape}, and was read as curves of {values.shape[-1]} "
            "points. If the last axis lists channels, give channel=-1; if not, dim=-1."
        )
    return values
