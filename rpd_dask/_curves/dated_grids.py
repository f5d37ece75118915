"""Grids of dates, on any calendar, and when a later one stands for an earlier one."""

import re
from dataclasses import dataclass

import cftime
import numpy as np
import pandas as pd

_DAY = 86_400
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_WRITTEN = re.compile(r"(-?\d+)-(\d\d)-(\d\d)[ T](\d\d):(\d\d):(\d\d(?:\.\d+)?)")
_TOLERANCE = 1e-3  # Of one step; covers times that were stored in float32.


@dataclass(frozen=True)
class Dates:
    year: np.ndarray
    month: np.ndarray
    day: np.ndarray
    clock: np.ndarray  # Seconds since midnight.
    elapsed: np.ndarray  # Seconds since 1970, in their own calendar.

    @classmethod
    def of(cls, labels: np.ndarray | None, calendar: str | None) -> "Dates | None":
        """From ``datetime64``, or from the text of dates on a calendar that NumPy lacks."""
        if labels is not None and labels.dtype.kind == "M" and not np.isnat(labels).any():
            index = pd.DatetimeIndex(labels)
            elapsed = (labels.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
            fields = (part.to_numpy(np.int64) for part in (index.year, index.month, index.day))
            return cls(next(fields), next(fields), next(fields), elapsed % _DAY, elapsed)
        if labels is None or calendar is None:
            return None
        if len(parts := [m.groups() for m in map(_WRITTEN.match, labels) if m]) < len(labels):
            return None
        table = np.array(parts, np.float64)
        dates, clock = table[:, :3].astype(np.int64), table[:, 3:] @ [3600, 60, 1]
        days = [cftime.datetime(y, m, d, calendar=calendar) for y, m, d in dates.tolist()]
        midnights = cftime.date2num(days, "seconds since 1970-01-01", calendar)
        return cls(dates[:, 0], dates[:, 1], dates[:, 2], clock, midnights + clock)

    def take(self, points: np.ndarray) -> "Dates":
        return Dates(*(field[points] for field in vars(self).values()))

    def on(self, month: int, day: int) -> np.ndarray:
        return np.asarray((self.month == month) & (self.day == day))

    def in_year(self) -> np.ndarray:
        """Seconds since the first date's New Year, as if every year had 365 days."""
        days = (self.year - self.year[0]) * 365 + _MONTH_STARTS[self.month - 1] + self.day - 1
        return np.asarray(days * _DAY + self.clock)

    def recurs_in(self, other: "Dates") -> bool:
        """Whether the other dates are these in any year, or another day, week or month."""
        step = np.abs(np.diff(self.elapsed)).min() if len(self.year) > 1 else _DAY
        slack = _TOLERANCE * step
        apart = np.abs(self.in_year() - other.in_year())
        # Weeks fall on other dates each year, and the middle of February moves.
        if (apart <= (step / 2 if step > 2 * _DAY else slack)).all():
            return True
        shifts, span = other.elapsed - self.elapsed, np.ptp(self.elapsed)
        if np.ptp(shifts) > slack or abs(self.clock[0] - other.clock[0]) > slack:
            return False
        same_weekday = not round(shifts[0] / _DAY) % 7
        return bool(
            apart[0] <= slack
            or span <= _DAY
            or (span <= 7 * _DAY and same_weekday)
            or (span < 31 * _DAY and self.day[0] == other.day[0])
        )

    def leap_day_mended(self, other: "Dates") -> tuple[np.ndarray, np.ndarray] | None:
        """If only 29 February keeps the other dates from these: the two of them for each point.

        Those are one and the same point, except for a leap day that the other dates lack.
        """
        ours, theirs = ~self.on(2, 29), np.flatnonzero(~other.on(2, 29))
        if not len(theirs) or ours.sum() != len(theirs):
            return None
        if not self.take(ours).recurs_in(other.take(theirs)):
            return None
        points = np.zeros(len(ours), np.intp)
        points[ours] = theirs
        before, after = points.copy(), points.copy()
        for point in np.flatnonzero(~ours):
            moment = self.elapsed[point]
            sides = [np.abs(self.elapsed - moment - days * _DAY) < 1 for days in (-1, 1)]
            if not (near := points[sides[0] | sides[1]]).size:
                return None
            before[point], after[point] = near[0], near[-1]
        return before, after
