"""A plain long CSV as one curve a day."""

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError
from .._text import suggest
from .location import Location


def read_long_csv(
    location: Location, time: str, hour: str | None, value: str, missing: str
) -> xr.DataArray:
    with location.open() as file:
        table = pd.read_csv(file, dtype=str).dropna(how="all")
    for name in filter(None, (time, hour, value)):
        if name not in table:
            raise InputError(f"{location} has no column {name!r}. {suggest(name, table)}")
    try:
        stamps = pd.to_datetime(table[time].str.strip(), format="ISO8601")
        stamps += pd.to_timedelta(pd.to_numeric(table[hour]) if hour else 0, unit="h")
        values = pd.to_numeric(table[value])
    except ValueError as error:
        raise InputError(f"Cannot read {location}: {str(error).splitlines()[0]}") from None
    days = values.groupby([stamps.dt.normalize(), stamps.dt.hour]).mean().unstack()
    days = days.reindex(columns=range(24))
    days = days.fillna(0) if missing == "zero" else days
    dates = pd.DatetimeIndex(days.index).as_unit("s")
    coords = {
        "t": np.arange(24),
        "date": ("curve", dates.to_numpy()),
        "weekday": ("curve", dates.day_name().to_numpy(object)),
    }
    return xr.DataArray(days.to_numpy(float), coords, ("curve", "t"), name=value)
