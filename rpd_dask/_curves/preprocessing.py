"""Steps that transform each channel of each curve on its own, and keep its grid.

Each takes and returns (curves x channels, points).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

from .._errors import InputError
from .._validation import check_choice
from .grid import Grid

_SMOOTHED_SHARE = 0.05  # Of the points, on each side.
_ROUNDING = 1e-14  # A curve that varies by less than this share of its size is flat.


def _centre(values: np.ndarray, grid: Grid) -> np.ndarray:
    weights = grid.quadrature()[: grid.points] / grid.points
    return values - (values * weights).sum(axis=-1, keepdims=True)


def _standardize(values: np.ndarray, grid: Grid) -> np.ndarray:
    peaks = np.abs(values).max(axis=-1, keepdims=True)
    centred = _centre(values / np.where(peaks > 0, peaks, 1), grid)  # Squares cannot overflow.
    deviations = np.sqrt((centred**2 * grid.quadrature()[: grid.points]).mean(-1, keepdims=True))
    return centred / np.where(deviations > _ROUNDING, deviations, np.inf)


def _log(values: np.ndarray, grid: Grid) -> np.ndarray:
    return np.sign(values) * np.log1p(np.abs(values))


def _derivative(values: np.ndarray, grid: Grid) -> np.ndarray:
    return np.gradient(values, grid.places(), axis=-1)


def _smooth(values: np.ndarray, grid: Grid) -> np.ndarray:
    reach = max(1, round(_SMOOTHED_SHARE * grid.points))
    triangle, weights = np.bartlett(2 * reach + 3)[1:-1], grid.quadrature()[: grid.points]
    totals = convolve1d(values * weights, triangle, axis=-1, mode="constant")
    return np.asarray(totals / convolve1d(weights, triangle, mode="constant"))


STEPS: dict[str, Callable[[np.ndarray, Grid], np.ndarray]] = {
    "centre": _centre,
    "center": _centre,
    "standardize": _standardize,
    "log": _log,
    "derivative": _derivative,
    "smooth": _smooth,
}


@dataclass(frozen=True)
class Preprocessing:
    steps: tuple[str, ...]
    grid: Grid

    @classmethod
    def from_names(cls, preprocess: str | Sequence[str] | None, grid: Grid) -> "Preprocessing":
        given = preprocess if isinstance(preprocess, list | tuple) else [preprocess]
        steps = (
            ()
            if preprocess is None
            else tuple(check_choice("preprocess", s, *STEPS) for s in given)
        )
        if "derivative" in steps and grid.points < 2:
            raise InputError("A derivative needs curves of two points or more.")
        return cls(steps, grid)

    def __call__(self, rows: np.ndarray, start: int = 0) -> np.ndarray:
        """Apply the steps to each curve, in order. A curve with a gap keeps one."""
        if not self.steps:
            return rows
        # In C order each curve is summed alike, whatever block it comes in.
        values = np.ascontiguousarray(rows, np.float64).reshape(-1, self.grid.points)
        with np.errstate(invalid="ignore", over="ignore"):
            for step in self.steps:
                values = STEPS[step](values, self.grid)
        return np.where(np.isfinite(rows), values.reshape(rows.shape), np.nan)

    def then(self, function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        return function(self(rows))
