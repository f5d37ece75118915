"""The 15%, 50% and 85% quantiles of projections, from which two-sided scales are made."""

import numpy as np

from .jit import inlined, kernel, writable
from .panels import PANEL
from .project import ROWS_AT_ONCE, project_rows, row_buffer
from .select import GAUSSIAN_DENSITY, count_below, select
from .sift import WINDOWS

TAIL = 0.15
_LEAST_SIDE = 0.1  # Of the range between the outer quantiles.


def two_sided_scales(medians: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """The scale below and above each median, from the outer quantiles; both are (directions, 2)."""
    sides = np.abs(outer - medians[:, None])
    return np.maximum(sides, _LEAST_SIDE * sides.sum(axis=1, keepdims=True))


@inlined
def quantile_place(n: int, which: int) -> tuple[int, int, float]:
    """The ranks around quantile 0, 1 or 2, and how far it lies from the first to the second."""
    place = (n - 1) * (TAIL if which == 0 else 0.5 if which == 1 else 1 - TAIL)
    return int(place), int(np.ceil(place)), place - int(place)


@inlined
def between(lower: float, upper: float, share: float, like: np.ndarray) -> float:
    """Every route interpolates and rounds here, so that all agree to the last bit."""
    if share == 0 or lower == upper:
        return np.float64(lower)
    return np.float64(like.dtype.type((1 - share) * lower + share * upper))


def median_and_sides(
    panels: np.ndarray, n: int, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each direction's median and two scales, over the ``n`` curves present in the panels."""
    quantiles = np.empty((len(directions), WINDOWS))
    _measure(writable(panels), n, writable(directions), row_buffer(panels), quantiles)
    return quantiles[:, 1], two_sided_scales(quantiles[:, 1], quantiles[:, ::2])


@kernel
def _measure(
    panels: np.ndarray, n: int, directions: np.ndarray, rows: np.ndarray, quantiles: np.ndarray
) -> None:
    scratch, reach = np.empty(2 * PANEL, panels.dtype), 0.45  # From the median to either tail.
    for i in range(len(directions)):
        if i % ROWS_AT_ONCE == 0:
            project_rows(panels, directions[i : i + ROWS_AT_ONCE], rows)
        for which in range(WINDOWS):
            first, second, share = quantile_place(n, which)
            guess, spacing = (which - 1) * reach, reach / (GAUSSIAN_DENSITY * n)
            lower, upper = select(rows[i % ROWS_AT_ONCE], first, second, guess, spacing, scratch)
            quantiles[i, which] = between(lower, upper, share, panels)
        if quantiles[i, 2] > quantiles[i, 0]:
            reach = 0.75 * reach + 0.125 * (quantiles[i, 2] - quantiles[i, 0])


def guess_quantile_windows(
    panels: np.ndarray, n: int, directions: np.ndarray, sigmas: float
) -> tuple[np.ndarray, np.ndarray]:
    """From a random sample: a closed window around each quantile, and the share inside it."""
    windows, shares = np.empty((len(directions), WINDOWS, 2)), np.empty((len(directions), WINDOWS))
    _guess(writable(panels), n, writable(directions), sigmas, row_buffer(panels), windows, shares)
    return windows, shares


@kernel
def _guess(
    panels: np.ndarray,
    n: int,
    directions: np.ndarray,
    sigmas: float,
    rows: np.ndarray,
    windows: np.ndarray,
    shares: np.ndarray,
) -> None:
    scratch, spacing = np.empty(2 * PANEL, panels.dtype), 0.45 / (GAUSSIAN_DENSITY * n)
    for i in range(len(directions)):
        if i % ROWS_AT_ONCE == 0:
            project_rows(panels, directions[i : i + ROWS_AT_ONCE], rows)
        row = rows[i % ROWS_AT_ONCE]
        for which in range(WINDOWS):
            first, second, _ = quantile_place(n, which)
            reach = int(np.ceil(sigmas * np.sqrt(first * (1 - first / n) + 1)))
            first, second = max(first - reach, 0), min(second + reach, n - 1)
            low = select(row, first, first, (which - 1) * 0.45, spacing, scratch)[0]
            high = select(row, second, second, low + 2 * reach * spacing, spacing, scratch)[0]
            windows[i, which, 0], windows[i, which, 1] = low, high
            shares[i, which] = (max(count_below(row, high), second) + 1 - count_below(row, low)) / n
