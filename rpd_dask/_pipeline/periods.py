"""The days, weeks, months or years of dated curves: which is the last, and whether it has ended."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._curves.ids_and_dates import as_dates, last_reached, run_starts
from .._curves.measured import UnfinishedPeriod
from .._io.periods import ResampleSpec
from .._io.store.read import positions_where, scan_variables, values_at

SILENT_PERIODS = 7  # An id is silent for so many periods after its last curve, and then gone.
NO_PERIOD = np.iinfo(np.int64).min
_WHOLE_STEP = 0.9  # Of the time into a step at which its last reading usually comes.


def period_numbers(spec: ResampleSpec, labels: np.ndarray) -> np.ndarray:
    """Of each date; NO_PERIOD where there is none."""
    if not len(labels):
        return np.empty(0, np.int64)
    starts = run_starts(labels)
    days = as_dates(labels[starts])
    numbers = np.where(np.isnat(days), NO_PERIOD, spec.periods_of(days))
    return numbers.repeat(np.diff(starts, append=len(labels)))


@dataclass(frozen=True)
class PeriodNumbering:
    """Days, weeks, months or years, as numbers that rise by 1 from one to the next."""

    spec: ResampleSpec
    counts: pd.Series  # Of curves, by period, in order.

    @classmethod
    def from_days(cls, counts: pd.Series, period: str | None) -> "PeriodNumbering":
        """``counts`` has the number of curves on each day, in order."""
        days = counts.index.to_numpy("M8[D]")
        spec = ResampleSpec(period or _evident_period(days), 0)
        return cls(spec, counts.groupby(spec.periods_of(days)).sum())

    def dates(self, numbers: np.ndarray) -> np.ndarray:
        return self.spec.dates(np.asarray(numbers, np.int64)).astype("M8[D]")

    def last(self, without: "pd.Series | None" = None) -> int | None:
        """The latest period, but for the curves that ``without`` counts."""
        counts = self.counts if without is None else self.counts.sub(without, fill_value=0)
        return last_reached(counts[counts > 0], self.spec.days)


def _evident_period(days: np.ndarray) -> str:
    if len(days) > 2:
        for period, unit in (("year", "M8[Y]"), ("month", "M8[M]")):
            if (days.astype(unit) == days).all():
                return period
        if not (np.diff(days).astype(np.int64) % 7).any():
            return "week"
    return "day"


def _count_by_day(start: int, labels: np.ndarray) -> pd.Series:
    starts = run_starts(labels)
    return pd.Series(np.diff(starts, append=len(labels)), as_dates(labels[starts]))


def rows_on(store: xr.Dataset, date: np.ndarray | np.datetime64) -> np.ndarray:
    return positions_where(partial(np.equal, date), store.date.variable)


def unfinished_period(store: xr.Dataset, recipe: Mapping[str, Any]) -> UnfinishedPeriod | None:
    """The last period of a store of timed readings, unless they have reached its end."""
    counts = pd.concat(scan_variables(_count_by_day, store.date.variable)).groupby(level=0).sum()
    periods = PeriodNumbering.from_days(counts, recipe["period"])
    if (last := periods.last()) is None:
        return None
    date, end = periods.dates(np.array(last)), store.sizes["t"]
    rows = rows_on(store, date)
    if recipe["missing"] != "zero":  # By most of the ids, as one may have a clock that is ahead.
        elapsed = int(np.quantile(_reached(store, rows), 0.5, method="higher"))
    else:
        elapsed = _elapsed_of_events(store, rows)
        # No reading is a count of 0 here, and a shop's day ends when it ended a week before.
        earlier = [last - lag for lag in (7, 1) if last - lag in periods.counts.index]
        if earlier:
            end = _reached(store, rows_on(store, periods.dates(np.array(earlier[0])))).max()
    return (
        UnfinishedPeriod(day=int(date.astype(np.int64)), elapsed=elapsed) if elapsed < end else None
    )


def _reached(store: xr.Dataset, rows: np.ndarray) -> np.ndarray:
    """For each curve, the number of points up to its last reading."""
    has_reading = values_at(store.readings.variable, rows) > 0
    places = has_reading * np.arange(1, store.sizes["t"] + 1)
    return np.asarray(places.reshape(len(rows), -1).max(axis=1))


def _elapsed_of_events(store: xr.Dataset, rows: np.ndarray) -> int:
    """Up to the latest reading of any id; less its step, if that has only begun to add up."""
    reached = int(_reached(store, rows).max())
    if reached < 2 or reached == store.sizes["t"] or "last" not in store:
        return reached
    times = values_at(store["last"].variable, rows)[..., reached - 2 : reached]
    before, latest = times.reshape(-1, 2).max(axis=0)
    return reached - int(latest < _WHOLE_STEP * before)
