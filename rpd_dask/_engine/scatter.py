"""A fitted refined depth, which takes the supremum over all directions under a robust scatter.

For elliptical curves with scatter S, the MAD along a direction v is sqrt(v'Sv).
"""

from dataclasses import dataclass, replace

import numpy as np

from .._dask.disk_arrays import ArrayCache, MaybeOnDisk
from .._dask.resources import slices
from .._kernels.panels import PANEL, as_rows
from .._kernels.refined.worst_direction import (
    MIN_REST,
    at_pole,
    coordinates_on,
    normalize,
    supremum,
)
from .directions import undo_shrinkage
from .rescaling import Rescaling

MIN_VARIANCE = 1e-13  # Of the largest. Below, an eigenvalue is rounding noise.
_USUAL_LEVEL = 3  # In MADs of a point.
_MIN_ODDS = 1e-3  # Lower ones turn a direction toward noise, for a gain of under 0.1%.
_MAX_ODDS = 1e8  # Higher ones would magnify the rounding of the first coordinate.
_VALUES_PER_BATCH = 2**17


@dataclass(frozen=True)
class FittedScatter:
    """A centre and a scatter. Variances are squared MADs, in rescaled units, as beta is."""

    rescaling: Rescaling  # Its centre is the scatter's.
    axes: MaybeOnDisk  # Orthonormal rows, which may be fewer than the points.
    variances: np.ndarray  # Along each axis, and last along any direction at right angles to all.
    beta: float
    n_sample: int
    knots: np.ndarray  # Quantiles of the sample's outlyingness: as fitted, and as held out.

    def __len__(self) -> int:
        return len(self.axes)

    @property
    def directions(self) -> np.ndarray:
        return np.asarray(self.axes)

    @property
    def medians(self) -> np.ndarray:
        return np.zeros(len(self))

    @property
    def mads(self) -> np.ndarray:
        return np.sqrt(self.variances[:-1])

    @property
    def sides(self) -> np.ndarray:
        return np.column_stack([self.mads, self.mads])

    def with_cached_arrays(self, cache: ArrayCache) -> "FittedScatter":
        return replace(self, axes=cache.put(self.axes))

    def outlyingness(self, rows: np.ndarray) -> np.ndarray:
        """Return each curve's supremum. Its sums run in one order, whatever the other rows."""
        axes = self.directions
        floor = variance_floor(self.variances, self.beta)
        outlyingness = np.empty(len(rows))
        for part in slices(len(rows), _VALUES_PER_BATCH // rows.shape[1], PANEL):
            panels, shrinkage = self.rescaling.pack(rows[part])
            coordinates, peaks = coordinates_on(panels, axes)
            with np.errstate(over="ignore"):
                suprema = supremum(coordinates, self.variances, floor)[0] * peaks
            outlyingness[part] = undo_shrinkage(suprema, shrinkage)
        return outlyingness

    def held_out(self, outlyingness: np.ndarray, n: int) -> np.ndarray:
        """Return what the outlyingness of n reference curves would be, had none helped to fit."""
        fitted, held_out = self.knots.T
        within = np.minimum(outlyingness, fitted[-1])
        corrected = np.interp(within, fitted, held_out) + (outlyingness - within)
        return outlyingness + min(1, self.n_sample / n) * (corrected - outlyingness)

    def explain(self, rows: np.ndarray) -> np.ndarray:
        """Return each row's worst direction and each point's contribution, side by side."""
        panels, shrinkage = self.rescaling.pack(rows)
        coordinates, peaks = coordinates_on(panels, self.directions)
        floor = variance_floor(self.variances, self.beta)
        suprema, odds = supremum(coordinates, self.variances, floor)
        offsets = as_rows(panels)[: len(rows)]
        odds = odds[: len(rows), None].clip(_MIN_ODDS, _MAX_ODDS)
        divisors = self.variances + odds * at_pole(self.variances, floor)
        directions = self._with_least_mad(_unit(self._divided(offsets, divisors)))
        mean_variance = self.variances @ multiplicities(*self.axes.shape) / rows.shape[1]
        with np.errstate(over="ignore"):
            usual_level = _USUAL_LEVEL * np.sqrt(mean_variance) / peaks[: len(rows), None]
            outlyingness = undo_shrinkage(suprema * peaks, shrinkage)
        contributions = _shares(directions, offsets, usual_level) * outlyingness[:, None]
        return np.hstack([directions, contributions])

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """Return each row's offset as a unit vector, in units that make usual variation round."""
        panels = self.rescaling.panels(rows)
        normalize(panels)
        spreads = np.sqrt(self.variances + variance_floor(self.variances, self.beta))
        return _unit(self._divided(as_rows(panels)[: len(rows)], spreads))

    def _divided(self, offsets: np.ndarray, divisors: np.ndarray) -> np.ndarray:
        """Divide the part of each row along each axis, and the rest, by that row's divisors."""
        axes = self.directions
        coordinates = offsets @ axes.T
        divided = (coordinates / divisors[..., :-1]) @ axes
        if len(axes) < axes.shape[1]:
            rest = offsets - coordinates @ axes
            rest[np.linalg.norm(rest, axis=1) < MIN_REST * np.linalg.norm(offsets, axis=1)] = 0
            divided += rest / divisors[..., -1:]
        return divided

    def _with_least_mad(self, directions: np.ndarray) -> np.ndarray:
        """Turn toward the first axis any direction whose MAD falls short of beta.

        That happens to a curve with no part along that axis, for which no multiplier can add one.
        """
        axes = self.directions
        coordinates = coordinates_and_rest(directions, axes)
        floor = variance_floor(self.variances, self.beta)
        lack = np.maximum(floor - coordinates**2 @ self.variances, 0) / (self.variances[0] - floor)
        first = coordinates[:, 0]
        turn = np.copysign(np.sqrt(first**2 + lack), first) - first
        return _unit(directions + turn[:, None] * axes[0])


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)


def _shares(directions: np.ndarray, offsets: np.ndarray, usual_level: np.ndarray) -> np.ndarray:
    """Share out 1 among the points at which a curve departs the way that its direction points.

    The direction also sets a raised stretch against its neighbours, which are not to blame. Nor is
    a level at which the whole curve lies, as far as that is usual.
    """
    levels = np.median(offsets, axis=1, keepdims=True).clip(-usual_level, usual_level)
    parts = np.maximum(directions * (offsets - levels), 0)
    is_level = ~parts.any(axis=1)
    parts[is_level] = np.maximum(directions * offsets, 0)[is_level]
    return parts / parts.sum(axis=1, keepdims=True).clip(1e-300)


def multiplicities(axes: int, points: int) -> np.ndarray:
    """Return the number of dimensions that each of the variances holds for."""
    return np.append(np.ones(axes), points - axes)


def variance_floor(variances: np.ndarray, beta: float) -> float:
    """Return beta squared, kept clear of 0 and of the largest variance, which are poles."""
    return float(np.clip(beta**2, MIN_VARIANCE * variances[0], (1 - 1e-9) * variances[0]))


def coordinates_and_rest(rows: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return each row's coordinates on the axes, and last the length of what is left."""
    coordinates = rows @ axes.T
    return np.column_stack([coordinates, np.linalg.norm(rows - coordinates @ axes, axis=1)])
