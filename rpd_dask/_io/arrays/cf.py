"""The Climate and Forecast (CF) conventions, also those that xarray leaves out."""

import re
import warnings
from collections.abc import Hashable, Mapping

import cftime
import numpy as np
import xarray as xr

from ..._errors import InputError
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

_DESCRIBING = ("long_name", "standard_name", "units", "axis", "calendar")
# xarray would read a variable with such units back as times.
_OF_TIME = re.compile(r" since |^(day|hour|minute|(milli|micro|nano)?second)s$")
_IN_MONTHS = re.compile(r"\s*(month|year)s?\s+since\s+(.+)", re.IGNORECASE)
_MONTH_ROUNDING = 1e-3  # Twelfths of a year are not exact in binary.


def _within_valid_range(stored: xr.Variable, decoded: xr.Variable) -> xr.Variable:
    limits = [stored.attrs.get("valid_min"), stored.attrs.get("valid_max")]
    if np.size(stored.attrs.get("valid_range", ())) == 2:
        limits = list(stored.attrs["valid_range"])
    limits = [None if isinstance(limit, str) else limit for limit in limits]
    if limits == [None, None] or decoded.dtype.kind not in "fiu":
        return decoded
    # Limits are of the stored numbers, unless their type shows that they were unpacked.
    unpacked = stored.dtype.kind != "f" and any(np.asarray(x).dtype.kind == "f" for x in limits)
    values = decoded = decoded.chunk("auto")
    if not unpacked:
        values = stored.chunk(dict(decoded.chunksizes))
        if stored.attrs.get("_Unsigned") == "true":
            values = values.astype(f"u{stored.dtype.itemsize}")
    for limit, compare in zip(limits, (np.greater_equal, np.less_equal), strict=True):
        if limit is not None:
            exact = values.dtype.kind == "f" or "_Unsigned" in stored.attrs
            decoded = decoded.where(
                compare(values, np.array(limit).astype(values.dtype) if exact else limit)
            )
    return decoded


def _in_days(stored: xr.Variable, attributes: Mapping[Hashable, object]) -> xr.Variable:
    """Months and years are the calendar's, as writers mean them; CF's mean lengths would drift."""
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
    """xarray's decoding, and months and years too."""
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
    for variable in stored.variables.values():
        # Zarr 2 gives every array a fill value, by default 0, and xarray takes it for a mask.
        if (
            zarr_2
            and variable.attrs.get("_FillValue") == 0
            and "scale_factor" not in variable.attrs
        ):
            del variable.attrs["_FillValue"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multiple fill values")
        decoded = decode_times(stored, where)
    return decoded.assign(
        {
            name: _within_valid_range(stored[name].variable, decoded[name].variable)
            for name in decoded
        }
    )


def descriptive_attrs(attributes: Mapping[Hashable, object]) -> dict[str, str]:
    """What a store keeps of them."""
    texts = {key: text for key in _DESCRIBING if isinstance(text := attributes.get(key), str)}
    if _OF_TIME.search(units := texts.get("units", "")):
        del texts["units"]
        texts |= {} if " " in units else {"units": units.removesuffix("s")}
    return texts
