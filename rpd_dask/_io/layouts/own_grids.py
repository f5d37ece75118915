"""Curves that were each observed at positions of their own, put on one grid."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._errors import InputError
from ..._validation import MAX_POINTS
from ..log import InferredConventions

_SLACK = 0.25  # Of the usual span: how much one curve may take off each end of the grid.
_LEAST_REACHING = 0.25  # Of the curves: where gaps are imputed, the grid goes as far as these do.
_HOLE = 4  # Readings this many times as far apart as is usual there have a gap between them.
_SAMPLED = 500  # Curves that show what is usual.
_NOTABLE_LOSS = 0.05  # Of the readings.
_IMPUTE = "--missing impute, or missing='impute', scores each curve on what it has."


@dataclass(frozen=True)
class IrregularCurves:
    """The readings of curves that each have positions of their own.

    They are in order of curve, then position, with no position twice in a curve.
    """

    curves: np.ndarray  # From 0 up to ``count``.
    positions: np.ndarray
    values: np.ndarray
    count: int
    repeats: int = 0

    @classmethod
    def from_readings(
        cls, curves: np.ndarray, positions: np.ndarray, values: np.ndarray, count: int
    ) -> "IrregularCurves":
        """Build curves from readings, leaving out gaps and averaging those at one position."""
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

    def common_grid(self, imputes: bool) -> np.ndarray:
        """Return a grid on what all curves cover, but for those that are far shorter than is usual.

        For a model that ``imputes``, it spans what a quarter of them cover.
        """
        (present,) = np.nonzero(np.diff(self._edges) > 1)
        starts = self.positions[self._edges[present]]
        ends = self.positions[self._edges[present + 1] - 1]
        if not len(present) or (slack := _SLACK * (np.median(ends) - np.median(starts))) <= 0:
            raise InputError("No curve has readings at two positions, so there is no grid.")
        if imputes:
            start = np.quantile(starts, _LEAST_REACHING, method="higher")
            end = np.quantile(ends, 1 - _LEAST_REACHING, method="lower")
            usual = ends - starts >= np.quantile(ends - starts, 1 - _LEAST_REACHING)
        else:
            usual = (starts <= np.median(starts) + slack) & (ends >= np.median(ends) - slack)
            if usual.mean() < 0.25:
                raise InputError(
                    "The curves cover different ranges, and have too little in common for one "
                    "grid. Measure each one's positions from its own start."
                )
            start = starts[usual].max()
            end = ends[usual].min()
        within = (self.positions >= start) & (self.positions <= end)
        points = np.median(np.bincount(self.curves[within], minlength=self.count)[present[usual]])
        if len(shared := np.unique(self.positions[within])) <= min(2 * points, MAX_POINTS):
            return shared
        return np.linspace(start, end, int(np.clip(np.ceil(points), 2, MAX_POINTS)))

    def _readings_of(self, curve: int) -> tuple[np.ndarray, np.ndarray]:
        readings = slice(self._edges[curve], self._edges[curve + 1])
        return self.positions[readings], self.values[readings]

    def usual_spacings(self, grid: np.ndarray) -> np.ndarray:
        """Return how far apart a curve's readings usually are, around each point of the grid."""
        spacings = [np.abs(np.gradient(grid)) if len(grid) > 1 else np.ones(1)]
        for curve in range(0, self.count, -(-self.count // _SAMPLED)):
            positions = self._readings_of(curve)[0]
            if len(positions) > 1:
                covered = (grid >= positions[0]) & (grid <= positions[-1])
                spacings.append(np.where(covered, _spacings_around(positions, grid), np.nan))
        return np.maximum(spacings[0], np.nanmedian(spacings, axis=0))

    def on(self, grid: np.ndarray, rows: slice, spacings: np.ndarray | None) -> np.ndarray:
        """Return these curves by straight lines between their readings, and NaN beyond their ends.

        Given the usual spacings, the points in a long hole are NaN too.
        """
        wanted = range(self.count)[rows]
        result = np.full((len(wanted), len(grid)), np.nan)
        for row, curve in zip(result, wanted, strict=True):
            positions, values = self._readings_of(curve)
            if len(positions):
                row[:] = np.interp(grid, positions, values, np.nan, np.nan)
            if len(positions) > 1 and spacings is not None:
                in_hole = _spacings_around(positions, grid) > _HOLE * spacings
                if in_hole.any():
                    row[in_hole & ~np.isin(grid, positions)] = np.nan
        return result

    def losses(self, grid: np.ndarray) -> Counter[str]:
        """Count the curves that fall short of the grid, and the readings outside it or repeated.

        The counts are for ``report_losses``.
        """
        low = grid.min()
        high = grid.max()
        reach = [self.curves[side] for side in (self.positions <= low, self.positions >= high)]
        return Counter(
            curves=self.count,
            short=self.count - len(np.intersect1d(*reach)),
            readings=len(self.positions),
            outside=int(((self.positions < low) | (self.positions > high)).sum()),
            repeats=self.repeats,
        )


def stored_spacings(
    sample: IrregularCurves, grid: np.ndarray, known: InferredConventions
) -> np.ndarray:
    """Return the usual spacings. A store keeps them, as a few new curves would not show them."""
    if "spacings" not in known:
        known["spacings"] = sample.usual_spacings(grid).tolist()
    return np.array(known["spacings"])


def _spacings_around(positions: np.ndarray, grid: np.ndarray) -> np.ndarray:
    after = np.searchsorted(positions, grid).clip(1, len(positions) - 1)
    return positions[after] - positions[after - 1]


def report_losses(
    losses: Counter[str], grid: np.ndarray, imputes: bool, warn: Callable[[str], None]
) -> None:
    span = f"The common grid runs from {grid.min():.6g} to {grid.max():.6g}"
    advice = "" if imputes else f" {_IMPUTE}"
    if losses["short"] and not imputes:
        gaps = "Curves that do not cover it have gaps, and cannot be scored"
        warn(f"{span}. {gaps}: {losses['short']:,} of {losses['curves']:,}.{advice}")
        advice = ""
    if (share := losses["outside"] / max(1, losses["readings"])) > _NOTABLE_LOSS:
        warn(f"{span}, which leaves out {share:.0%} of the readings.{advice}")
    if repeats := losses["repeats"]:
        warn(f"Readings that repeat a position in their curve were averaged: {repeats:,}.")
