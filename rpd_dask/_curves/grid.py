"""The points that curves are observed on: numbers, text, or dates on any calendar."""

import re
from dataclasses import dataclass
from functools import cached_property

import cftime
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import InputError, warn_of_input
from .._io.arrays.dimensions import is_cftime
from .._text import format_names

_DAY = 86_400
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_WRITTEN = re.compile(r"(-?\d+)-(\d\d)-(\d\d)[ T](\d\d):(\d\d):(\d\d(?:\.\d+)?)")
_DATE_TOLERANCE = 1e-3  # Of one step; covers times that were stored in float32.

_SPACING_TOLERANCE = 1e-3  # Of one step; covers grids that were stored in float32.


@dataclass(frozen=True)
class GridDates:
    year: np.ndarray
    month: np.ndarray
    day: np.ndarray
    clock: np.ndarray  # Seconds since midnight.
    elapsed: np.ndarray  # Seconds since 1970, in their own calendar.

    @classmethod
    def from_labels(cls, labels: np.ndarray | None, calendar: str | None) -> "GridDates | None":
        """Read dates from ``datetime64``, or from text on a calendar that NumPy lacks.

        Return None if the labels are not dates.
        """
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

    def take(self, points: np.ndarray) -> "GridDates":
        return GridDates(*(field[points] for field in vars(self).values()))

    def on(self, month: int, day: int) -> np.ndarray:
        return np.asarray((self.month == month) & (self.day == day))

    def in_year(self) -> np.ndarray:
        """Return the seconds since the first date's New Year, as if every year had 365 days."""
        days = (self.year - self.year[0]) * 365 + _MONTH_STARTS[self.month - 1] + self.day - 1
        return np.asarray(days * _DAY + self.clock)

    def recurs_in(self, other: "GridDates") -> bool:
        """Tell whether the other dates are these in any year, or another day, week or month."""
        step = np.abs(np.diff(self.elapsed)).min() if len(self.year) > 1 else _DAY
        slack = _DATE_TOLERANCE * step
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

    def leap_day_mended(self, other: "GridDates") -> tuple[np.ndarray, np.ndarray] | None:
        """Match each point to two of the other dates; return None unless only 29 February differs.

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


def _as_labels(values: ArrayLike) -> np.ndarray:
    """Return labels as numbers or times where they are that, and otherwise as text.

    Numbers count even if they are written as text.
    """
    index = pd.Index(values)
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_convert(None).to_numpy() if index.tz else index.to_numpy()
    labels = np.asarray(index.to_flat_index())
    if labels.dtype.kind in "fium":
        return labels
    text = np.array([str(label) for label in labels])
    try:
        return text.astype(np.float64)
    except ValueError:
        return text


@dataclass(frozen=True)
class Grid:
    """A curve is ``n_channels`` runs of ``points`` values. Labels are None where unknown."""

    points: int
    labels: np.ndarray | None = None
    n_channels: int = 1
    channels: np.ndarray | None = None
    calendar: str | None = None  # If the labels are the text of a climate model's dates.
    units: str | None = None  # Of the readings.

    @classmethod
    def from_labels(cls, values: ArrayLike, calendar: str | None = None) -> "Grid":
        if is_cftime(dates := np.asarray(values)):
            return cls(len(dates), dates.astype(str), calendar=dates[0].calendar)
        labels = _as_labels(values)
        return cls(len(labels), labels, calendar=calendar if labels.dtype.kind == "U" else None)

    @cached_property
    def dates(self) -> GridDates | None:
        return GridDates.from_labels(self.labels, self.calendar)

    def kind(self) -> str | None:
        if self.labels is None or self.dates is not None:
            return None if self.labels is None else "dates"
        return {"m": "durations", **dict.fromkeys("fiu", "numbers")}.get(
            self.labels.dtype.kind, "text"
        )

    def _positions(self) -> np.ndarray | None:
        """Return the points' positions as numbers, or None if the labels give none.

        Times are in seconds, and dates count from the first.
        """
        if self.dates is not None and self.calendar:
            return self.dates.elapsed - self.dates.elapsed[0]
        if self.labels is None or self.kind() == "text":
            return None
        if self.kind() == "numbers":
            return self.labels.astype(np.float64)
        return np.asarray((self.labels - self.labels[0]) / np.timedelta64(1, "s"))

    def quadrature(self) -> np.ndarray:
        """Return each value's weight, with mean 1: equal on an even grid, else the trapezoid's."""
        weights, steps = np.ones(self.points), np.abs(np.diff(self.places()))
        if self.points > 2 and np.ptp(steps) > _SPACING_TOLERANCE * steps.min():
            weights = np.convolve(steps, [0.5, 0.5])
        return np.tile(weights / weights.mean(), self.n_channels)

    def places(self) -> np.ndarray:
        """Return where the points lie, if that is known and in order; else 0, 1, 2 and so on."""
        positions = self._positions()
        if positions is not None and ((steps := np.diff(positions)) > 0).all() | (steps < 0).all():
            return positions
        return np.arange(self.points, dtype=np.float64)

    def span(self) -> float:
        """Return the length of the domain, or 1 if the points have no positions."""
        positions = self._positions()
        return 1.0 if positions is None else float(np.ptp(positions)) or 1.0

    def require_same(self, other: "Grid", model: str) -> None:
        """Refuse curves on another grid than this, the model's."""
        problem = self._difference(other, model)
        if problem:
            raise InputError(f"The curves are on another grid than the model's: {problem}.")

    def warn_of_units(self, other: "Grid") -> None:
        """Warn if the other grid's readings are in other units.

        It is only a warning, as one unit has many spellings.
        """
        if self.units and other.units and self.units != other.units:
            warn_of_input(
                f"The curves are in {other.units!r}, but the model was fitted to {self.units!r}. "
                "Nothing is converted."
            )

    def _difference(self, other: "Grid", model: str) -> str | None:
        if other.points != self.points:
            return (
                f"they have {other.points} points, not {self.points} (X has {other.points} "
                f"features, but {model} is expecting {self.points} features as input)"
            )
        if other.n_channels != self.n_channels:
            return f"they have {other.n_channels} channels, not {self.n_channels}"
        if not (self.channels is None or other.channels is None):
            if list(self.channels) != list(other.channels):
                found, wanted = format_names(other.channels), format_names(self.channels)
                return f"their channels are {found}, not {wanted}"
        if self.labels is None or other.labels is None:
            return None
        if self.dates and other.dates and self.dates.recurs_in(other.dates):
            return None
        if (same := _match(self.labels, other.labels)).all():
            return None
        i = int(np.argmin(same))
        rule = ", and only the year may differ" if self.dates and other.dates else ""
        return f"point {i} is at {other.labels[i]}, not at {self.labels[i]}{rule}"


def _match(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    kinds = {"f" if labels.dtype.kind in "iu" else labels.dtype.kind for labels in (ours, theirs)}
    if len(kinds) > 1:
        return np.zeros(len(ours), bool)
    if kinds == {"f"}:
        here, there = ours.astype(np.float64), theirs.astype(np.float64)
    elif kinds <= {"m", "M"}:
        here, there = ((each - ours[0]) / np.timedelta64(1, "s") for each in (ours, theirs))
    else:
        return np.asarray(ours == theirs)
    step = np.abs(np.diff(here)).min() if len(here) > 1 else 0.0
    return np.asarray(np.abs(here - there) <= _SPACING_TOLERANCE * step)
