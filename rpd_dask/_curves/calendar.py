"""Which kind of day a date is, in a region's calendar. Days are counted from 1970."""

import datetime
import re
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._errors import InputError
from .._io.tables.timing import weekday_numbers
from .._text import suggest

if TYPE_CHECKING:
    from holidays import HolidayBase

WORKDAY, SATURDAY, SUNDAY = range(3)


def _calendar(region: object, year: int) -> "HolidayBase":
    import holidays  # Slow to load, and few runs need it.

    country, *parts = re.split(r"[-_/]", str(region).strip().upper(), maxsplit=1)
    try:
        whole = holidays.country_holidays(country, years=year)
    except NotImplementedError:
        raise InputError(
            f"There is no calendar of holidays for {region!r}. Give a country's ISO code, "
            "such as US or CZ, or a part of one, such as DE-BY."
        ) from None
    if not parts:
        return whole
    known = {name.upper(): name for name in (*whole.subdivisions, *whole.subdivisions_aliases)}
    if parts[0] not in known:
        raise InputError(f"{country} has no region {parts[0]!r}. {suggest(parts[0], known)}")
    return holidays.country_holidays(country, known[parts[0]], years=year)


def require_region(region: str | None) -> None:
    if region is not None:
        _kinds_in_year(str(region), 2000)


@cache
def _kinds_in_year(region: str, year: int) -> dict[datetime.date, int]:
    """A holiday, and the last day of the region's weekend, are like a Sunday."""
    calendar, first = _calendar(region, year), datetime.date(year, 1, 1).toordinal()
    dates = map(datetime.date.fromordinal, range(first, first + 366))
    return {
        date: WORKDAY
        if calendar.is_working_day(date)
        else SATURDAY
        if date not in calendar and (date.weekday() + 1) % 7 in calendar.weekend
        else SUNDAY
        for date in dates
    }


def day_kinds(days: np.ndarray, region: str | None) -> np.ndarray:
    """``WORKDAY``, ``SATURDAY`` or ``SUNDAY``. A curve without a date counts as a workday's."""
    if region is None:
        return np.maximum(weekday_numbers(np.nan_to_num(days).astype(np.int64)) - 4, WORKDAY)
    codes, distinct = pd.factorize(days)
    dates = distinct.astype(np.int64).astype("M8[D]").tolist()
    kinds = [_kinds_in_year(str(region), date.year)[date] for date in dates]
    return np.array([*kinds, WORKDAY])[codes]
