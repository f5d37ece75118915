"""The Climate and Forecast (CF) conventions, also those that xarray leaves out."""

import re
import warnings
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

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


def decode(stored: xr.Dataset, *, netcdf: bool = False, zarr_2: bool = False) -> xr.Dataset:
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
        decoded = xr.decode_cf(stored)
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
