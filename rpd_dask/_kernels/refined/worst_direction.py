"""The largest |v.y| / sqrt(v'Sv) over all unit v with v'Sv >= floor, for a diagonal scatter S.

Its square is the least of ``sum(y**2 / (S + mu * (floor - S)))`` over the Lagrange multiplier mu,
which runs from 0 until the largest variance's term has a pole. The sum is convex in mu.
"""

import numpy as np

from ..jit import kernel, writable
from ..panels import PANEL, TILE, aligned_empty
from ..projection import project_rows

# The search is for the odds of mu's place in its range, since both ends matter on a log scale.
_MAX_ODDS = 1e18
_BISECTIONS = 22
MIN_REST = 1e-7  # Of a curve's length. Less that lies off the axes is rounding noise.


def normalize(panels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Divide each curve, in place, by its largest value, so that no square overflows.

    Returns those peaks, and each curve's sum of squares afterwards. The panels are of float64.
    """
    peaks, squares = np.empty((2, len(panels) * PANEL))
    _normalize(panels, peaks, squares)
    return peaks, squares


def coordinates_on(panels: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the curves' coordinates on orthonormal axes, and last the length of what is left.

    This first calls ``normalize``, and also returns the peaks. The shapes are (axes + 1, lanes)
    and (lanes,).
    """
    peaks, squares = normalize(panels)
    rows = aligned_empty((len(axes) + TILE, len(peaks)), np.float64)
    project_rows(panels, writable(axes), rows)
    coordinates = rows[: len(axes) + 1]
    if len(axes) == panels.shape[1]:
        coordinates[-1] = 0
        return coordinates, peaks
    rest = squares.copy()
    for row in coordinates[:-1]:
        rest -= row * row
    coordinates[-1] = np.sqrt(np.where(rest < MIN_REST**2 * squares, 0, rest))
    return coordinates, peaks


@kernel
def _normalize(panels: np.ndarray, peaks: np.ndarray, squares: np.ndarray) -> None:
    """Fill the results of ``normalize``."""
    peaks[:] = 1e-300
    squares[:] = 0
    for i in range(len(panels)):
        panel = panels[i]
        peak = peaks[i * PANEL : (i + 1) * PANEL]
        square = squares[i * PANEL : (i + 1) * PANEL]
        for t in range(len(panel)):
            for j in range(PANEL):
                peak[j] = max(peak[j], abs(panel[t, j]))
        for t in range(len(panel)):
            for j in range(PANEL):
                panel[t, j] /= peak[j]
                square[j] += panel[t, j] * panel[t, j]


def at_pole(variances: np.ndarray, floor: float) -> np.ndarray:
    """Return ``S + mu * (floor - S)`` at the end of mu's range. The floor is below the largest."""
    return floor * (variances.max() - variances) / (variances.max() - floor)


def supremum(
    coordinates: np.ndarray, variances: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each curve's supremum, and the odds at which it is reached, both (lanes,).

    The worst direction is ``coordinates / (variances + odds * at_pole)``.
    """
    suprema, odds = np.empty((2, coordinates.shape[1]))
    _supremum(coordinates, writable(variances), at_pole(variances, floor), suprema, odds)
    return suprema, odds


@kernel
def _supremum(
    coordinates: np.ndarray,
    variances: np.ndarray,
    last_variances: np.ndarray,
    suprema: np.ndarray,
    all_odds: np.ndarray,
) -> None:
    """Fill the results of ``supremum``, a panel's worth of curves side by side."""
    sums = np.empty(PANEL)
    odds = np.empty(PANEL)
    squares = np.empty((len(variances), PANEL))
    for first in range(0, coordinates.shape[1], PANEL):
        for k in range(len(variances)):
            for j in range(PANEL):
                squares[k, j] = coordinates[k, first + j] ** 2
        odds[:] = 1.0
        step = _MAX_ODDS
        for _ in range(_BISECTIONS):
            sums[:] = 0
            for k in range(len(variances)):
                variance = variances[k]
                last = last_variances[k]
                for j in range(PANEL):
                    sums[j] += squares[k, j] * (variance - last) / (variance + odds[j] * last) ** 2
            step = np.sqrt(step)
            for j in range(PANEL):
                odds[j] *= 1 / step if sums[j] >= 0 else step
        sums[:] = 0
        for k in range(len(variances)):
            for j in range(PANEL):
                sums[j] += squares[k, j] / (variances[k] + odds[j] * last_variances[k])
        for j in range(PANEL):
            suprema[first + j] = np.sqrt(sums[j] * (1 + odds[j]))
            all_odds[first + j] = odds[j]
