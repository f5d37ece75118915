"""Curves that were each observed at positions of their own, on one grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import InputError
from .._parameters import MOST_POINTS

_SLACK = 0.25  # Of the usual span: how much one curve may take off each end of the grid.


@dataclass(frozen=True)
class Readings:
    """In order of curve, then position, with no position twice in a curve."""

    curves: np.ndarray  # From 0 up to ``count``.
    positions: np.ndarray
    values: np.ndarray
    count: int
    repeats: int = 0

    @classmethod
    def of(
        cls, curves: np.ndarray, positions: np.ndarray, values: np.ndarray, count: int
    ) -> "Readings":
        """Gaps are left out, and the readings that share a position are averaged."""
        (kept,) = np.nonzero(np.isfinite(positions) & np.isfinite(values))
        kept = kept[np.lexsort([positions[kept], curves[kept]])]
        curves, positions = curves[kept], positions[kept]
        first = (np.diff(curves, prepend=-1) != 0) | (np.diff(positions, prepend=-np.inf) != 0)
        slots = first.cumsum() - 1
        means = np.bincount(slots, values[kept]) / np.bincount(slots)
        return cls(curves[first], positions[first], means, count, int((~first).sum()))

    @cached_property
    def _edges(self) -> np.ndarray:
        return np.searchsorted(self.curves, np.arange(self.count + 1))

    def common_grid(self) -> np.ndarray:
        """It spans what all curves cover, but for those that are far shorter than is usual."""
        (present,) = np.nonzero(np.diff(self._edges) > 1)
        starts = self.positions[self._edges[present]]
        ends = self.positions[self._edges[present + 1] - 1]
        if not len(present) or (slack := _SLACK * (np.median(ends) - np.median(starts))) <= 0:
            raise InputError("No curve has readings at two positions, so there is no grid.")
        usual = (starts <= np.median(starts) + slack) & (ends >= np.median(ends) - slack)
        if usual.mean() < 0.25:
            raise InputError(
                "The curves cover different ranges, and have too little in common for one grid. "
                "Measure each one's positions from its own start."
            )
        start, end = starts[usual].max(), ends[usual].min()
        within = (self.positions >= start) & (self.positions <= end)
        points = np.median(np.bincount(self.curves[within], minlength=self.count)[present[usual]])
        if len(shared := np.unique(self.positions[within])) <= min(2 * points, MOST_POINTS):
            return shared
        return np.linspace(start, end, int(np.clip(np.ceil(points), 2, MOST_POINTS)))

    def on(self, grid: np.ndarray, rows: slice) -> np.ndarray:
        """These curves by straight lines between their readings, and NaN beyond their ends."""
        wanted = range(self.count)[rows]
        values = np.full((len(wanted), len(grid)), np.nan)
        for row, curve in zip(values, wanted, strict=True):
            own = slice(self._edges[curve], self._edges[curve + 1])
            if own.stop > own.start:
                row[:] = np.interp(grid, self.positions[own], self.values[own], np.nan, np.nan)
        return values

    def report(self, grid: np.ndarray, warn: Callable[[str], None]) -> None:
        """Tell what the grid costs."""
        low, high = grid.min(), grid.max()
        reach = [self.curves[side] for side in (self.positions <= low, self.positions >= high)]
        span = f"The common grid runs from {low:.6g} to {high:.6g}"
        if short := self.count - len(np.intersect1d(*reach)):
            gaps = "Curves that do not cover it have gaps, and cannot be scored"
            warn(f"{span}. {gaps}: {short:,} of {self.count:,}.")
        if (outside := ((self.positions < low) | (self.positions > high)).mean()) > _SLACK:
            warn(f"{span}, which leaves out {outside:.0%} of the readings.")
        if self.repeats:
            warn(f"Readings that repeat a position in their curve were averaged: {self.repeats:,}.")
