"""Which ids reported in which periods, and which fell silent."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..._curves.ids_and_dates import as_dates, run_starts
from ..._io.resample.spec import ResampleSpec

SILENT_PERIODS = (
    7  # An id is silent for this many periods after its last curve; then it is taken as gone.
)
_WEEKS_COMPARED = 3
NO_PERIOD = np.iinfo(np.int64).min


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
        """The latest period, but for the curves that ``without`` counts.

        A few curves that lie far ahead have a mistyped date.
        """
        counts = self.counts if without is None else self.counts.sub(without, fill_value=0)
        counts, last = counts[counts > 0], None
        for number, count in counts.items():
            if last is not None and number - last > SILENT_PERIODS:
                alone = not any(number + step in counts for step in range(1, SILENT_PERIODS + 1))
                years_on = (number - last) * self.spec.days > 366
                if alone and (years_on or 2 * count <= counts[last]):
                    continue
            last = number
        return None if last is None else int(last)


def _evident_period(days: np.ndarray) -> str:
    if len(days) > 2:
        for period, unit in (("year", "M8[Y]"), ("month", "M8[M]")):
            if (days.astype(unit) == days).all():
                return period
        if not (np.diff(days).astype(np.int64) % 7).any():
            return "week"
    return "day"


@dataclass(frozen=True)
class ReportingHistory:
    """The curves of the recent periods, by id."""

    rows: np.ndarray
    codes: np.ndarray  # Each row's place in ``ids``.
    ids: pd.Index
    periods: np.ndarray
    daily: bool

    LOOK_BACK = 7 * _WEEKS_COMPARED  # Periods that must come before the first that is asked about.

    @cached_property
    def _cells(self) -> np.ndarray:
        return np.sort(pd.unique(_cell(self.codes, self.periods)))

    def _has(self, cells: np.ndarray) -> np.ndarray:
        return np.asarray(self._cells.take(self._cells.searchsorted(cells), mode="clip") == cells)

    def is_fleet(self) -> bool:
        """Samples that happen to have a date, and an id each, are not expected back."""
        return len(self._cells) >= max(0.9 * len(self.rows), 2 * len(self.ids))

    def silences(self, first: int, last: int) -> pd.DataFrame:
        """Each ``code`` and ``period`` that lacks a curve, and the period ``heard`` last."""
        codes, periods = _split(self._cells)
        ends = np.append(codes[1:] != codes[:-1], True)
        following = np.where(ends, last + 1, np.roll(periods, -1)).clip(max=last + 1)
        counts = (following - periods - 1).clip(0, SILENT_PERIODS)
        before = np.arange(len(codes)).repeat(counts)
        steps = np.arange(len(before)) - (counts.cumsum() - counts)[before] + 1
        found = pd.DataFrame(
            {"code": codes[before], "period": periods[before] + steps, "heard": periods[before]}
        )
        found = found[found.period >= first]
        if not self.daily:
            return found
        # An id that never reports on a weekday, like a shop on Sundays, is not missed on it.
        code, period = found.code.to_numpy(), found.period.to_numpy()
        known_since = periods[np.searchsorted(codes, code)]
        weeks = range(1, _WEEKS_COMPARED + 1)
        came = [self._has(_cell(code, period - 7 * week)) for week in weeks]
        return found[np.any(came, axis=0) | (known_since > period - 14)]


def _cell(codes: np.ndarray, periods: np.ndarray) -> np.ndarray:
    return (codes.astype(np.int64) << 32) + (periods + 2**31)


def _split(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return cells >> 32, (cells & (2**32 - 1)) - 2**31
