"""The Climate and Forecast (CF) conventions, also those that xarray leaves out."""

import math
import re
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import cftime
import numpy as np
import xarray as xr

from ..._errors import InputError, warn_of_input
from ..._text import format_names

# What NetCDF puts in a cell that was never written. Bytes have none, by convention.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}

ZARR_FILL = "rpd_dask_zarr_fill"  # An attribute: what an unwritten chunk of Zarr 3 reads as.
_LIMITS = ("valid_range", "valid_min", "valid_max")
_SAMPLED, _MAX_SIDE, _MAX_CODES = 2**16, 2**10, 10

_DESCRIBING = ("long_name", "standard_name", "units", "axis", "calendar")
# xarray would read a variable with such units back as times.
_OF_TIME = re.compile(r" since |^(day|hour|minute|(milli|micro|nano)?second)s$")
_IN_MONTHS = re.compile(r"\s*(month|year)s?\s+since\s+(.+)", re.IGNORECASE)
_MONTH_ROUNDING = 1e-3  # Twelfths of a year are not exact in binary.


def _limits(stored: xr.Variable) -> list[Any]:
    limits = [stored.attrs.get("valid_min"), stored.attrs.get("valid_max")]
    if np.size(stored.attrs.get("valid_range", ())) == 2:
        limits = list(stored.attrs["valid_range"])
    return [None if isinstance(limit, str) else limit for limit in limits]


def _masked(stored: xr.Variable, decoded: xr.Variable) -> xr.Variable:
    """Return the decoded values that lie within the limits."""
    limits = _limits(stored)
    # Limits are of the stored numbers, unless their type shows that they were unpacked.
    unpacked = stored.dtype.kind != "f" and any(np.asarray(x).dtype.kind == "f" for x in limits)
    values = decoded
    if not unpacked:
        values = stored
        if stored.attrs.get("_Unsigned") == "true":
            values = values.astype(f"u{stored.dtype.itemsize}")
    for limit, compare in zip(limits, (np.greater_equal, np.less_equal), strict=True):
        if limit is not None:
            exact = values.dtype.kind == "f" or "_Unsigned" in stored.attrs
            decoded = decoded.where(
                compare(values, np.array(limit).astype(values.dtype) if exact else limit)
            )
    return decoded


def _has_stale_limits(stored: xr.Variable, decoded: xr.Variable) -> bool:
    """Tell whether most readings lie outside the limits, as after a change of units.

    Codes for clouds or land may be most of an array too, but there are few distinct ones.
    """
    sizes: list[int] = []
    for length in reversed(stored.shape):
        sizes.append(min(length, _MAX_SIDE, max(1, _SAMPLED // math.prod(sizes))))
    for share in (0.5, 0, 1):
        starts = (np.subtract(stored.shape, sizes[::-1]) * share).astype(int)
        block = tuple(map(slice, starts.tolist(), (starts + sizes[::-1]).tolist()))
        values = decoded[block].compute(scheduler="threads")
        kept = _masked(stored[block].compute(scheduler="threads"), values)
        if values.count():
            erased = values.to_numpy()[(values.notnull() & kept.isnull()).to_numpy()]
            return len(erased) > int(kept.count()) and len(np.unique(erased)) > _MAX_CODES
    return False


def _within_valid_range(stored: xr.DataArray, decoded: xr.Variable, where: str) -> xr.Variable:
    if _limits(stored.variable) == [None, None] or decoded.dtype.kind not in "fiu":
        return decoded
    if stored.size and _has_stale_limits(stored.variable, decoded):
        stated = (f"{key} {stored.attrs[key]}" for key in _LIMITS if key in stored.attrs)
        warn_of_input(
            f"Most of {stored.name!r} in {where} lies outside its {' and '.join(stated)}. "
            "Such a valid_range is probably left over from other units, and was ignored."
        )
        decoded.attrs = {key: text for key, text in decoded.attrs.items() if key not in _LIMITS}
        return decoded
    decoded = decoded.chunk("auto")
    return _masked(stored.variable.chunk(dict(decoded.chunksizes)), decoded)


def _stored_codes(array: xr.DataArray, given: object) -> list[float]:
    """Return the stored numbers that a code for gaps may mean, whatever its own type is."""
    try:
        texts = [str(code) for code in np.ravel(np.asarray(given))]  # -99.9 in any precision.
        codes = [*np.ravel(np.asarray(given, float)), *map(float, texts)]
    except ValueError:
        return []
    if array.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return list(np.array(codes).astype(array.dtype))
    scale, offset = array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0)
    limits = np.iinfo(array.dtype)

    def is_stored(code: float) -> bool:
        return limits.min <= code <= limits.max and abs(code - round(code)) < 1e-3

    packed = [code if is_stored(code) else (code - offset) / scale for code in codes]
    return [array.dtype.type(round(code)) for code in packed if is_stored(code)]


def _unify_codes(array: xr.DataArray) -> None:
    """Put the codes for gaps into the array's own type, as xarray compares them exactly."""
    codes: list[Any] = []
    for key in ("missing_value", "_FillValue", ZARR_FILL):
        given = array.attrs.get(key)
        is_exact = np.asarray(given).dtype.kind in "iu" and array.dtype.kind in "iu"
        is_exact |= np.asarray(given).dtype.str[1:] == array.dtype.str[1:]
        if given is not None and (key == ZARR_FILL or not is_exact):
            del array.attrs[key]
            codes += list(np.ravel(given)) if is_exact else _stored_codes(array, given)
    if codes:
        codes = list(dict.fromkeys([*np.ravel(array.attrs.get("missing_value", [])), *codes]))
        array.attrs["missing_value"] = codes[0] if len(codes) == 1 else np.array(codes)


def _in_days(stored: xr.Variable, attributes: Mapping[Hashable, object]) -> xr.Variable:
    """Return times that are counted in months or years as days, and others as they are.

    Months and years are the calendar's, as writers mean them; CF's mean lengths would drift.
    """
    if not (found := _IN_MONTHS.fullmatch(str(attributes.get("units")))):
        return stored
    calendar = str(attributes.get("calendar", "standard")).lower()
    calendar = f"{calendar}_day" if calendar.isdigit() else calendar
    # An origin may leave out its day, and its month.
    origin = re.sub(r"^\d+(-\d+)?$", lambda m: m[0] + ("-1" if m[1] else "-1-1"), found[2].strip())
    units = f"days since {origin}"
    local = cftime.num2date(0, f"days since {re.split('[ T]', origin)[0]}", calendar)

    def days_to(months: int) -> int:
        year, month = divmod(12 * local.year + local.month - 1 + months, 12)
        first = local.replace(year=year, month=month + 1, day=1)
        return int((first.replace(day=min(local.day, first.daysinmonth)) - local).days)

    numbers = xr.decode_cf(xr.Dataset({"x": stored.to_base_variable()}), decode_times=False).x
    months = numbers.to_numpy().astype(float) * (12 if found[1].lower() == "year" else 1)
    months = np.where(abs(months - months.round()) < _MONTH_ROUNDING, months.round(), months)
    whole = np.floor(months[np.isfinite(months)])
    edges = np.unique([0, *whole, *(whole + 1)])
    days = np.interp(months, edges, [days_to(int(edge)) for edge in edges])
    return xr.Variable(stored.dims, days, numbers.attrs | {"units": units, "calendar": calendar})


def decode_times(stored: xr.Dataset, where: str) -> xr.Dataset:
    """Decode a dataset as xarray does, and also its times that count months or years."""
    times = {k: v for k, v in stored.variables.items() if "since" in str(v.attrs.get("units"))}
    bounds = {v.attrs.get("bounds"): v.attrs for v in times.values()}
    try:
        for name in times.keys() | (bounds.keys() & stored.variables.keys()):
            variable = stored.variables[name]
            counted = _in_days(variable, bounds.get(name, {}) | variable.attrs)
            stored = stored if counted is variable else stored.assign({name: counted})
        return xr.decode_cf(stored)
    except (ValueError, OverflowError) as error:
        if isinstance(error, InputError) or not times:
            raise
        units = format_names(f"{name}: {each.attrs['units']}" for name, each in times.items())
        raise InputError(
            f"The times in {where} cannot be read as dates: {units}. "
            "Check their units, calendar and values."
        ) from error


def decode(
    stored: xr.Dataset, where: str, *, netcdf: bool = False, zarr_2: bool = False
) -> xr.Dataset:
    most = max((array.ndim for array in stored.values() if array.dtype.kind in "fiu"), default=0)
    for array in stored.values():
        attributes, default = array.attrs, _DEFAULT_FILLS.get(array.dtype.str[1:])
        # Only for readings: a mask would turn whole-numbered labels into floats.
        if netcdf and default and array.ndim == most and "_Unsigned" not in attributes:
            attributes.setdefault("_FillValue", array.dtype.type(default))
        # Zarr 3 does not say whether its fill marks gaps. Those of zeros and ones do not.
        fill = attributes.pop(ZARR_FILL, 0)
        if array.dtype.kind in "fiu" and array.ndim == most and fill not in (0, 1) and fill == fill:
            attributes[ZARR_FILL] = fill
    for variable in stored.variables.values():
        # Zarr 2 gives every array a fill value, by default 0, and xarray takes it for a mask.
        if (
            zarr_2
            and variable.attrs.get("_FillValue") == 0
            and "scale_factor" not in variable.attrs
        ):
            del variable.attrs["_FillValue"]
    for array in stored.values():
        if array.dtype.kind in "fiu":
            _unify_codes(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multiple fill values")
        decoded = decode_times(stored, where)
    return decoded.assign(
        {name: _within_valid_range(stored[name], decoded[name].variable, where) for name in decoded}
    )


def descriptive_attrs(attributes: Mapping[Hashable, object]) -> dict[str, str]:
    """Return the attributes that a store keeps, such as the long name and the units."""
    texts = {key: text for key in _DESCRIBING if isinstance(text := attributes.get(key), str)}
    if _OF_TIME.search(units := texts.get("units", "")):
        del texts["units"]
        texts |= {} if " " in units else {"units": units.removesuffix("s")}
    return texts
