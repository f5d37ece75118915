"""Projections of curves that are all at hand: their spread, and each curve's outlyingness."""

import numpy as np

from .jit import inlined, kernel, writable
from .panels import PANEL, TILE, aligned_empty, project_tile
from .select import GAUSSIAN_DENSITY, count_below, median_and_mad, select, to_distances
from .simd import (
    Strip,
    below,
    distance,
    filled,
    first_bit,
    lanes,
    larger,
    load,
    store,
    times,
    where_at_most,
)

# Directions whose projections are held: each panel is then read from L1.
ROWS_AT_ONCE = 16 // TILE * TILE


def row_buffer(panels: np.ndarray) -> np.ndarray:
    return aligned_empty((ROWS_AT_ONCE, len(panels) * PANEL), panels.dtype)


@kernel
def project_rows(panels: np.ndarray, directions: np.ndarray, rows: np.ndarray) -> None:
    length = rows.shape[1]
    for curve in range(0, length, lanes(panels)):
        for first in range(0, len(directions), TILE):
            tile = project_tile(panels, curve, directions, first)
            for k in range(TILE):
                store(rows, (first + k) * length + curve, tile[k])


def measure(
    panels: np.ndarray, n: int, directions: np.ndarray, least_mad: float = np.inf
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each direction's median and MAD over the ``n`` curves present in the panels.

    Also returns each curve's outlyingness over the directions whose MAD is positive and at
    least ``least_mad``, which costs next to nothing while the projections are in cache.
    """
    medians, mads = np.empty((2, len(directions)))
    worst = np.zeros(len(panels) * PANEL, panels.dtype)
    _measure(panels, n, directions, least_mad, row_buffer(panels), medians, mads, worst)
    return medians, mads, worst


@kernel
def _measure(
    panels: np.ndarray,
    n: int,
    directions: np.ndarray,
    least_mad: float,
    rows: np.ndarray,
    medians: np.ndarray,
    mads: np.ndarray,
    worst: np.ndarray,
) -> None:
    scratch = np.empty(2 * PANEL, panels.dtype)
    expected_mad, reciprocals = 0.3, np.empty(ROWS_AT_ONCE, panels.dtype)
    for first in range(0, len(directions), ROWS_AT_ONCE):
        some = directions[first : first + ROWS_AT_ONCE]
        project_rows(panels, some, rows)
        for k in range(len(some)):
            medians[first + k], mad = median_and_mad(rows[k], n, expected_mad, scratch)
            mads[first + k], reciprocals[k] = mad, 1 / mad if mad > 0 and mad >= least_mad else 0
            if mad > 0:
                expected_mad = 0.75 * expected_mad + 0.25 * mad
        for start in range(0, len(worst) if least_mad < np.inf else 0, lanes(rows)):
            highest = load(worst, start)
            for k in range(np.uint64(len(some))):
                distances = load(rows, np.int64(k) * len(worst) + start)
                highest = larger(times(distances, reciprocals[k]), highest)
            store(worst, start, highest)


def guess_windows(
    panels: np.ndarray, n: int, directions: np.ndarray, sigmas: float
) -> tuple[np.ndarray, np.ndarray]:
    """From a random sample: closed windows around median - MAD, median and median + MAD.

    They allow this many standard errors. Also returns the shares of the sample inside the
    outer two, and inside the middle one.
    """
    windows, shares = np.empty((len(directions), 3, 2)), np.empty((len(directions), 2))
    reach = int(np.ceil(sigmas * np.sqrt(n) / 2))
    _guess_windows(
        writable(panels), n, writable(directions), reach, row_buffer(panels), windows, shares
    )
    return windows, shares


@kernel
def _guess_windows(
    panels: np.ndarray,
    n: int,
    directions: np.ndarray,
    reach: int,
    rows: np.ndarray,
    windows: np.ndarray,
    shares: np.ndarray,
) -> None:
    scratch = np.empty(2 * PANEL, panels.dtype)
    lower, upper = max((n - 1) // 2 - reach, 0), min(n // 2 + reach, n - 1)
    spacing = 0.3 / (GAUSSIAN_DENSITY * n)
    for i in range(len(directions)):
        if i % ROWS_AT_ONCE == 0:
            project_rows(panels, directions[i : i + ROWS_AT_ONCE], rows)
        row = rows[i % ROWS_AT_ONCE]
        low = select(row, lower, lower, 0.0, spacing, scratch)[0]
        high = select(row, upper, upper, low + 2 * reach * spacing, spacing, scratch)[0]
        if high > low:
            spacing = (high - low) / (upper - lower)
        # Among ties the median jumps from one value to the next, and takes the MAD with it.
        jump = (
            high - low
            if count_below(row, low) < lower - reach // 16
            or count_below(row, high) < upper - reach // 16
            else 0.0
        )
        middle = select(row, (n - 1) // 2, n // 2, 0.5 * low + 0.5 * high, spacing, scratch)
        to_distances(row, 0.5 * middle[0] + 0.5 * middle[1])
        near = select(row, lower, lower, spacing * GAUSSIAN_DENSITY * n, 0.6 * spacing, scratch)[0]
        far = select(row, upper, upper, near + reach * spacing, 0.6 * spacing, scratch)[0]
        near, far = near * (1 - 1e-6) - jump, far * (1 + 1e-6) + jump  # And for rounding.
        half = 0.500001 * (high - low)
        windows[i, 0, 0], windows[i, 0, 1] = low - far, high - near
        windows[i, 1, 0], windows[i, 1, 1] = low, high
        windows[i, 2, 0], windows[i, 2, 1] = low + near, high + far
        shell = count_below(row, far + half) - count_below(row, near - half)
        shares[i, 0], shares[i, 1] = shell / n, count_below(row, half + 1e-30) / n


@inlined
def standardized(strip: Strip, i: int, medians: np.ndarray, reciprocals: np.ndarray) -> Strip:
    """``reciprocals`` has one value for each direction, or one for each side of its median."""
    k = np.uint64(i)  # Spares the check for a negative index.
    offsets = distance(strip, medians[k])
    if reciprocals.ndim == 1:
        return times(offsets, reciprocals[k])
    return times(offsets, where_at_most(strip, medians[k], reciprocals[k, 0], reciprocals[k, 1]))


@inlined
def worst_of_strip(
    panels: np.ndarray,
    curve: int,
    directions: np.ndarray,
    medians: np.ndarray,
    reciprocals: np.ndarray,
    worst: Strip,
) -> Strip:
    """The larger of ``worst`` and the outlyingness of the strip that starts at this curve."""
    for first in range(0, len(directions), TILE):
        tile = project_tile(panels, curve, directions, first)
        for k in range(TILE):
            i = min(first + k, len(directions) - 1)
            worst = larger(standardized(tile[k], i, medians, reciprocals), worst)
    return worst


@kernel
def outlyingness(
    panels: np.ndarray, directions: np.ndarray, medians: np.ndarray, reciprocals: np.ndarray
) -> np.ndarray:
    """Each curve's largest ``|projection - median| / MAD``, given the reciprocals of the MADs."""
    result, zero = np.empty(len(panels) * PANEL, panels.dtype), filled(panels, 0.0)
    for curve in range(0, len(result), lanes(panels)):
        store(result, curve, worst_of_strip(panels, curve, directions, medians, reciprocals, zero))
    return result


@kernel
def worst_directions(
    panels: np.ndarray, directions: np.ndarray, medians: np.ndarray, reciprocals: np.ndarray
) -> np.ndarray:
    """The first direction in which each curve reaches its outlyingness."""
    result = np.zeros(len(panels) * PANEL, np.int64)
    for curve in range(0, len(result), lanes(panels)):
        worst = filled(panels, 0.0)
        for first in range(0, len(directions), TILE):
            tile = project_tile(panels, curve, directions, first)
            for k in range(min(TILE, len(directions) - first)):
                scores = standardized(tile[k], first + k, medians, reciprocals)
                beaten = below(worst, scores)
                worst = larger(scores, worst)
                while beaten:
                    result[curve + first_bit(beaten)] = first + k
                    beaten &= beaten - 1
    return result
