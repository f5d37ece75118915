"""The days, weeks, months or years of dated curves: which is the last, and whether it has ended."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from .._curves.ids_and_dates import as_dates, run_starts
from .._curves.last_date import last_reached
from .._curves.measured import UnfinishedPeriod
from .._io.periods import ResampleSpec
from .._io.store.day_index import DayIndex
from .._io.store.read import rows_on_days, scan_variables, values_at

_TOTALS = {"curves": "sum", "reporting": "sum", "revision": "max"}
NO_PERIOD = np.iinfo(np.int64).min
_WHOLE_STEP = 0.9  # Of the time into a step at which its last reading usually comes.


def period_numbers(spec: ResampleSpec, labels: np.ndarray) -> np.ndarray:
    """Return the period of each date, or NO_PERIOD where there is none."""
    if not len(labels):
        return np.empty(0, np.int64)
    starts = run_starts(labels)
    days = as_dates(labels[starts])
    numbers = np.where(np.isnat(days), NO_PERIOD, spec.periods_of(days))
    return numbers.repeat(np.diff(starts, append=len(labels)))


@dataclass(frozen=True)
class Periods:
    """The periods that have curves, as numbers that rise by 1 from one period to the next."""

    spec: ResampleSpec
    # In order: the ``curves`` of each, how many are ``reporting``, and its latest ``revision``.
    table: pd.DataFrame
    as_of: int | None = None  # A day that should be complete, whatever the data shows.
    holds_back: bool = False  # Whether the periods after it are left for later.

    @classmethod
    def from_days(cls, days: pd.DataFrame, period: str | None) -> "Periods":
        """Make the periods from a table like ``table`` that has a row for each day."""
        dates = days.index.to_numpy("M8[D]")
        spec = ResampleSpec(period or _evident_period(dates), 0)
        return cls(spec, days.groupby(spec.periods_of(dates)).agg(_TOTALS))

    def dates(self, numbers: np.ndarray | int) -> np.ndarray:
        return self.spec.dates(np.asarray(numbers, np.int64)).astype("M8[D]")

    @cached_property
    def last(self) -> int:
        """The last period that the data has reached."""
        if self.complete is None:
            return self.evident
        return self.complete if self.holds_back else max(self.complete, self.evident)

    @cached_property
    def evident(self) -> int:
        """The last period, going by the data alone."""
        return cast("int", last_reached(self.table.reporting, self.table.revision))

    @property
    def complete(self) -> int | None:
        """The last period that has ended by ``as_of``."""
        if self.as_of is None:
            return None
        return int(self.spec.periods_of(np.array(self.as_of + 1, "M8[D]"))) - 1

    @property
    def is_last_complete(self) -> bool:
        return self.last == self.complete

    @property
    def end_day(self) -> int:
        """The day after the last period."""
        return int(self.dates(self.last + 1).astype(np.int64))

    @property
    def last_day(self) -> int:
        """The first day of the last period, counted from 1970."""
        return int(self.dates(self.last).astype(np.int64))

    def last_without(self, counts: pd.Series) -> int | None:
        """Return the last period, if so many curves of each had not come."""
        left = self.table.curves.sub(counts, fill_value=0).reindex(self.table.index)
        earlier = self.table[left > 0]
        return last_reached(earlier.reporting.clip(upper=left), earlier.revision)


def _evident_period(days: np.ndarray) -> str:
    if len(days) > 2:
        for period, unit in (("year", "M8[Y]"), ("month", "M8[M]")):
            if (days.astype(unit) == days).all():
                return period
        if not (np.diff(days).astype(np.int64) % 7).any():
            return "week"
    return "day"


def _count_by_day(
    points: int,
    start: int,
    labels: np.ndarray,
    gaps: np.ndarray | None,
    revisions: np.ndarray | None,
) -> pd.DataFrame:
    starts = run_starts(labels)
    curves = np.diff(starts, append=len(labels))
    columns = {"curves": curves, "reporting": curves, "revision": 0}
    if gaps is not None and revisions is not None:
        columns["reporting"] = np.add.reduceat(gaps < points, starts, dtype=np.int64)
        columns["revision"] = np.maximum.reduceat(revisions, starts)
    return pd.DataFrame(columns, as_dates(labels[starts])).groupby(level=0).agg(_TOTALS)


def count_days(dates: xr.Variable, store: xr.Dataset) -> pd.DataFrame:
    """Return the table of ``Periods`` for each day. A user's own array has an empty store."""
    if index := DayIndex.of_store(store.attrs):
        return index.table().groupby(level=0).agg(_TOTALS)
    gaps = store.variables.get("gaps")
    revisions = store.variables.get("revision")
    points = store.sizes.get("t", 0) * store.sizes.get("channel", 1)
    parts = scan_variables(partial(_count_by_day, points), dates, gaps, revisions)
    return pd.concat(parts).groupby(level=0).agg(_TOTALS)


def rows_on(store: xr.Dataset, date: np.ndarray | np.datetime64) -> np.ndarray:
    return rows_on_days(store, np.asarray(date, "M8[D]").astype(np.int64))


def unfinished_period(
    store: xr.Dataset, recipe: Mapping[str, Any], periods: Periods
) -> UnfinishedPeriod | None:
    """Return the last period of a store of timed readings, unless they have reached its end."""
    if periods.is_last_complete:
        return None
    last = periods.last
    date = periods.dates(last)
    end = store.sizes["t"]
    rows = rows_on(store, date)
    if recipe["missing"] != "zero":  # By most of the ids, as one may have a clock that is ahead.
        elapsed = int(np.quantile(_reached(store, rows), 0.5, method="higher"))
    else:
        elapsed = _elapsed_of_events(store, rows)
        # No reading is a count of 0 here, and a shop's day ends when it ended a week before.
        earlier = [last - lag for lag in (7, 1) if last - lag in periods.table.index]
        if earlier:
            end = _reached(store, rows_on(store, periods.dates(earlier[0]))).max()
    return (
        UnfinishedPeriod(day=int(date.astype(np.int64)), elapsed=elapsed) if elapsed < end else None
    )


def _reached(store: xr.Dataset, rows: np.ndarray) -> np.ndarray:
    """Return, for each curve, the number of points up to its last reading."""
    has_reading = values_at(store.readings.variable, rows) > 0
    places = has_reading * np.arange(1, store.sizes["t"] + 1)
    return np.asarray(places.reshape(len(rows), -1).max(axis=1))


def _elapsed_of_events(store: xr.Dataset, rows: np.ndarray) -> int:
    """Count the points up to the latest reading, less its step if that has only begun to add up."""
    reached = int(_reached(store, rows).max())
    if reached < 2 or reached == store.sizes["t"] or "last" not in store:
        return reached
    times = values_at(store["last"].variable, rows)[..., reached - 2 : reached]
    before, latest = times.reshape(-1, 2).max(axis=0)
    return reached - int(latest < _WHOLE_STEP * before)
