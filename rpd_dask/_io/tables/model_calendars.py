"""Times on a climate model's calendar, moved onto real dates."""

import numpy as np
import xarray as xr

from ..._errors import InputError
from ..._options.table import ReadingOptions
from .times import FIRST_YEAR, LAST_YEAR
from .timing import Timing

_WITH_OTHER_DAYS = ("360_day", "all_leap", "366_day")


def on_real_dates(
    dataset: xr.Dataset, time: str, name: str, options: ReadingOptions
) -> tuple[xr.Dataset, str | None]:
    """The data along the dimension ``time``, and a warning if dates were moved or lost."""
    times = dataset[time]
    first, last, calendar = int(times.dt.year.min()), int(times.dt.year.max()), times.dt.calendar
    if first < FIRST_YEAR or last > LAST_YEAR:
        raise InputError(
            f"{name} runs from the year {first} to {last}; the limits are {FIRST_YEAR} and "
            f"{LAST_YEAR}. Shift its times, or read it whole with --along {time}."
        )
    dataset, doubt = dataset.swap_dims({times.dims[0]: time}), None
    if Timing.of(options).monthly and calendar in _WITH_OTHER_DAYS:
        real = dataset.assign_coords({time: _within_their_months(times)})
    elif options["period"] == "month":  # Its days, 1 to 28, are in every calendar.
        real = dataset.convert_calendar("standard", time, align_on="date", use_cftime=False)
    else:
        real = dataset.convert_calendar("standard", time, align_on="year", use_cftime=False)
        doubt = f"The {calendar} calendar of {name} was put on real dates: " + (
            "each year is spread over the real one."
            if calendar == "360_day"
            else "a 29 February that does not exist is left out."
        )
    real[time].encoding = times.encoding
    return real, doubt if calendar in _WITH_OTHER_DAYS else None


def _within_their_months(times: xr.DataArray) -> np.ndarray:
    """Every month is stretched or shrunk to fit the real one, so that none loses a reading."""
    parts = times.dt
    months = ((parts.year - 1970) * 12 + parts.month - 1).to_numpy().astype("M8[M]")
    seconds = ((parts.day - 1) * 24 + parts.hour) * 3600 + parts.minute * 60 + parts.second
    real_days = ((months + 1).astype("M8[D]") - months.astype("M8[D]")).astype(np.int64)
    scaled = seconds * real_days // parts.days_in_month
    return months.astype("M8[s]") + scaled.to_numpy().astype("m8[s]")
