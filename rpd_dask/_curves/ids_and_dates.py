"""Each curve's id and date as numbers, and its kind of day. Days are counted from 1970."""

import datetime
import hashlib
import re
from collections.abc import Hashable, Mapping
from functools import cache, lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from .._dask.blocks import Array
from .._dask.execution import persist
from .._dask.resources import can_persist
from .._errors import InputError
from .._io.arrays.dimensions import is_cftime
from .._io.periods import weekday_numbers
from .._text import label_text, suggest
from .curves import Curves
from .labels import factorize_block, map_labels

if TYPE_CHECKING:
    from holidays import HolidayBase

WORKDAY, SATURDAY, SUNDAY = range(3)


def _dated(name: object, dtype: object) -> bool:
    kind = getattr(dtype, "kind", None)
    return kind == "M" or (str(name).casefold() == "date" and kind in ("O", "U", "T"))


def _on_model_calendar(labels: xr.DataArray) -> bool:
    if labels.dtype != object or labels.chunks or not labels.size:
        return False
    return is_cftime(labels[(0,) * labels.ndim].to_numpy())


def date_coordinate(coords: Mapping[Hashable, xr.DataArray]) -> Hashable | None:
    """Return the name of the coordinate ``date``, or else of the only one that holds dates."""
    found = [name for name, each in coords.items() if _dated(name, each.dtype)]
    found = found or [name for name, each in coords.items() if _on_model_calendar(each)]
    found = [name for name in found if name == "date" or coords[name].dtype.kind == "M"] or found
    return "date" if "date" in found else found[0] if len(found) == 1 else None


def _date_labels(curves: Curves) -> Array | None:
    source = curves.source
    if isinstance(source, xr.DataArray):
        if (name := date_coordinate({n: source[n] for n in curves.coordinates()})) is None:
            return None
        stamps = source[name]
        if isinstance(stamps.dtype, pd.DatetimeTZDtype):
            stamps = stamps.copy(data=stamps.to_index().tz_localize(None))
        return curves.labels(stamps, "dates")
    if source is None:
        return None
    levels = [source.index.get_level_values(level) for level in range(source.index.nlevels)]
    levels = [x for x in levels if _dated(x.name, x.dtype) or x.inferred_type == "date"]
    levels = [level for level in levels if level.name == "date"] or levels
    if len(levels) != 1:
        return None
    return np.asarray(levels[0].tz_localize(None) if levels[0].dtype.kind == "M" else levels[0])


def as_dates(labels: np.ndarray) -> np.ndarray:
    """Convert labels to ``datetime64[D]``, with NaT for what is no date."""
    if is_cftime(labels):  # A day that the real month lacks becomes its last.
        codes, names = factorize_block(labels)
        months = np.array([12 * (x.year - 1970) + x.month - 1 for x in names]).astype("M8[M]")
        days = months.astype("M8[D]") + np.array([x.day - 1 for x in names], "m8[D]")
        last_days = (months + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
        return np.minimum(days, last_days)[codes]
    if labels.dtype.kind != "M":  # Only the year-first spelling is beyond doubt.
        codes, names = factorize_block(labels)
        texts = [str(x)[:10] if isinstance(x, str | datetime.date) else "" for x in names]
        parsed = pd.to_datetime(texts, format="%Y-%m-%d", errors="coerce").to_numpy("M8[D]")
        labels = np.append(parsed, np.datetime64("NaT", "D"))[codes]
    return labels.astype("M8[D]")


def run_starts(labels: np.ndarray) -> np.ndarray:
    """Return where each run of equal labels begins.

    Stores keep dates together, so the runs are few.
    """
    return np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))


def day_numbers(labels: np.ndarray) -> np.ndarray:
    dates = as_dates(labels)
    return np.where(np.isnat(dates), np.nan, dates.astype(np.int64))


@lru_cache(2**17, typed=True)  # Every block of a fleet has the same ids.
def _key(name: object) -> int:
    """Return the number that stands for an id. Saved models hold these, so they never change."""
    digest = hashlib.blake2b(label_text(name).encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 12  # Exact in a float64.


def id_keys(labels: np.ndarray) -> np.ndarray:
    codes, names = factorize_block(labels)
    return np.array([*map(_key, names.to_numpy(object)), _key("")], np.float64)[codes]


def days_of(curves: Curves) -> Array | None:
    """Return each curve's day since 1970, or NaN if it has none; None if there are no dates."""
    labels = _date_labels(curves)
    return None if labels is None else map_labels(day_numbers, labels, np.float64)


def id_keys_of(curves: Curves, name: str | None = None, *, hold: bool = False) -> Array | None:
    """Return a number for each curve's id, or None if they have no ids and none is named.

    ``hold`` computes them for later calls too, where there is room, as text is slow to decode.
    """
    if name is None and "id" not in curves.coordinates():
        return None
    if (name := name or "id") in curves.held_keys:
        return curves.held_keys[name]
    keys = map_labels(id_keys, curves.labels(name, "id"), np.float64)
    if hold and can_persist(keys.nbytes):
        curves.held_keys[name] = keys = persist("Reading labels", keys)[0]
    return keys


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


def regional_holidays(region: str, year: int) -> dict[str, list[str]]:
    """Return, by part of a country, the holidays that are workdays in the country's calendar."""
    whole = _calendar(region, year)
    lacking = {}
    for part in () if whole.subdiv else whole.subdivisions:
        calendar = _calendar(name := f"{whole.country}-{part}", year)
        if names := [calendar[date] for date in sorted(calendar) if whole.is_working_day(date)]:
            lacking[name] = names
    return lacking


@cache
def _kinds_in_year(region: str, year: int) -> dict[datetime.date, int]:
    """Return the kind of each day of a year in a region.

    A holiday, and the last day of the region's weekend, are like a Sunday.
    """
    calendar, first = _calendar(region, year), datetime.date(year, 1, 1).toordinal()
    dates = map(datetime.date.fromordinal, range(first, first + 366))
    return {
        date: WORKDAY
        if calendar.is_working_day(date)
        else SATURDAY
        if date not in calendar and calendar.is_weekend(date + datetime.timedelta(1))
        else SUNDAY
        for date in dates
    }


def day_kinds(days: np.ndarray, region: str | None) -> np.ndarray:
    """Tell for each day whether it is a ``WORKDAY``, a ``SATURDAY`` or a ``SUNDAY``.

    A curve without a date counts as a workday's.
    """
    if region is None:
        return np.maximum(weekday_numbers(np.nan_to_num(days).astype(np.int64)) - 4, WORKDAY)
    codes, distinct = pd.factorize(days)
    dates = distinct.astype(np.int64).astype("M8[D]").tolist()
    kinds = [_kinds_in_year(str(region), date.year)[date] for date in dates]
    return np.array([*kinds, WORKDAY])[codes]
