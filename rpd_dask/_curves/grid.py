"""The points that curves are observed on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import InputError, warn_of_input
from .._io.dimensions import holds_model_dates
from .._text import listing
from .dated_grids import Dates

_SPACING_TOLERANCE = 1e-3  # Of one step; covers grids that were stored in float32.


def _as_labels(values: ArrayLike) -> np.ndarray:
    """Numbers or times where the labels are that, even if written as text; otherwise text."""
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
    def at(cls, values: ArrayLike, calendar: str | None = None) -> "Grid":
        if holds_model_dates(dates := np.asarray(values)):
            return cls(len(dates), dates.astype(str), calendar=dates[0].calendar)
        labels = _as_labels(values)
        return cls(len(labels), labels, calendar=calendar if labels.dtype.kind == "U" else None)

    @cached_property
    def dates(self) -> Dates | None:
        return Dates.of(self.labels, self.calendar)

    def kind(self) -> str | None:
        if self.labels is None or self.dates is not None:
            return None if self.labels is None else "dates"
        return {"m": "durations", **dict.fromkeys("fiu", "numbers")}.get(
            self.labels.dtype.kind, "text"
        )

    def _positions(self) -> np.ndarray | None:
        """Times are in seconds, and dates count from the first."""
        if self.dates is not None and self.calendar:
            return self.dates.elapsed - self.dates.elapsed[0]
        if self.labels is None or self.kind() == "text":
            return None
        if self.kind() == "numbers":
            return self.labels.astype(np.float64)
        return np.asarray((self.labels - self.labels[0]) / np.timedelta64(1, "s"))

    def quadrature(self) -> np.ndarray:
        """A weight for each value, with mean 1: equal on an even grid, else the trapezoid's."""
        weights, steps = np.ones(self.points), np.abs(np.diff(self.places()))
        if self.points > 2 and np.ptp(steps) > _SPACING_TOLERANCE * steps.min():
            weights = np.convolve(steps, [0.5, 0.5])
        return np.tile(weights / weights.mean(), self.n_channels)

    def places(self) -> np.ndarray:
        """Where the points lie, if that is known and in order; otherwise 0, 1, 2 and so on."""
        positions = self._positions()
        if positions is not None and ((steps := np.diff(positions)) > 0).all() | (steps < 0).all():
            return positions
        return np.arange(self.points, dtype=np.float64)

    def span(self) -> float:
        """The length of the domain; 1 if the points have no positions."""
        positions = self._positions()
        return 1.0 if positions is None else float(np.ptp(positions)) or 1.0

    def require_same(self, other: "Grid", model: str) -> None:
        """Refuse curves on another grid than this, the model's."""
        problem = self._difference(other, model)
        if problem:
            raise InputError(f"The curves are on another grid than the model's: {problem}.")

    def doubt_units(self, other: "Grid") -> None:
        """Only a warning, as one unit has many spellings."""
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
                return f"their channels are {listing(other.channels)}, not {listing(self.channels)}"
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
