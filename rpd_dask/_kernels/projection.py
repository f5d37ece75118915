"""Projections of curves that are all at hand: their median and scale, and outlyingness.

The scale is the MAD, or two-sided: from the 15%, 50% and 85% quantiles.
"""

import numpy as np

from .jit import inlined, kernel, writable
from .panels import PANEL, TILE, aligned_empty, buffered_directions, project_tile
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
from .windows import WINDOWS

# Directions whose projections are held: each panel is then read from L1.
BUFFERED_DIRECTIONS = 16 // TILE * TILE

TAIL = 0.15
_MIN_SIDE = 0.1  # Of the range between the outer quantiles.


def row_buffer(panels: np.ndarray) -> np.ndarray:
    """Return room for a batch of projections: (directions, lanes)."""
    count = buffered_directions(panels, BUFFERED_DIRECTIONS)
    return aligned_empty((count, len(panels) * PANEL), panels.dtype)


@kernel
def project_rows(panels: np.ndarray, directions: np.ndarray, rows: np.ndarray) -> None:
    """Fill ``rows``, from ``row_buffer``, with the projections on each direction."""
    length = rows.shape[1]
    for curve in range(0, length, lanes(panels)):
        for first in range(0, len(directions), TILE):
            tile = project_tile(panels, curve, directions, first)
            for k in range(TILE):
                store(rows, (first + k) * length + curve, tile[k])


def medians_and_mads(
    panels: np.ndarray, n: int, directions: np.ndarray, least_mad: float = np.inf
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each direction's median and MAD over the ``n`` curves present in the panels.

    Also returns each curve's outlyingness over the directions whose MAD is positive and at
    least ``least_mad``, which costs next to nothing while the projections are in cache.

    The shapes are (directions,), (directions,) and (lanes,).
    """
    medians, mads = np.empty((2, len(directions)))
    worst = np.zeros(len(panels) * PANEL, panels.dtype)
    _medians_and_mads(panels, n, directions, least_mad, row_buffer(panels), medians, mads, worst)
    return medians, mads, worst


@kernel
def _medians_and_mads(
    panels: np.ndarray,
    n: int,
    directions: np.ndarray,
    least_mad: float,
    rows: np.ndarray,
    medians: np.ndarray,
    mads: np.ndarray,
    worst: np.ndarray,
) -> None:
    """Fill the three results of ``medians_and_mads``. ``rows`` is from ``row_buffer``."""
    scratch = np.empty(2 * PANEL, panels.dtype)
    expected_mad, reciprocals = 0.3, np.empty(len(rows), panels.dtype)
    for first in range(0, len(directions), len(rows)):
        some = directions[first : first + len(rows)]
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
    """Guess closed windows around median - MAD, median and median + MAD from a random sample.

    They allow this many standard errors. Also returns the shares of the sample inside the
    outer two, and inside the middle one.

    The windows are (directions, 3, 2), and the shares (directions, 2).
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
    """Fill the results of ``guess_windows``; ``reach`` is its standard errors, in ranks."""
    scratch = np.empty(2 * PANEL, panels.dtype)
    lower, upper = max((n - 1) // 2 - reach, 0), min(n // 2 + reach, n - 1)
    spacing = 0.3 / (GAUSSIAN_DENSITY * n)
    for i in range(len(directions)):
        if i % len(rows) == 0:
            project_rows(panels, directions[i : i + len(rows)], rows)
        row = rows[i % len(rows)]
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
    """Return a strip's distances from the median of direction ``i``, in units of its scale.

    ``reciprocals`` has one value for each direction, or one for each side of its median.
    """
    k = np.uint64(i)  # Spares the check for a negative index.
    offsets = distance(strip, medians[k])
    if reciprocals.ndim == 1:
        return times(offsets, reciprocals[k])
    return times(offsets, where_at_most(strip, medians[k], reciprocals[k, 0], reciprocals[k, 1]))


@inlined
def strip_outlyingness(
    panels: np.ndarray,
    curve: int,
    directions: np.ndarray,
    medians: np.ndarray,
    reciprocals: np.ndarray,
    worst: Strip,
) -> Strip:
    """Return the larger of ``worst`` and the outlyingness of the strip from this curve on."""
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
    """Return each curve's largest ``|projection - median| / MAD``, given the MADs' reciprocals.

    That is equation (1) of the paper, maximised over the directions as in (3). ``medians`` is
    (directions,), and ``reciprocals`` the same, or (directions, 2) if two-sided. Returns (lanes,).
    """
    result, zero = np.empty(len(panels) * PANEL, panels.dtype), filled(panels, 0.0)
    for curve in range(0, len(result), lanes(panels)):
        store(
            result, curve, strip_outlyingness(panels, curve, directions, medians, reciprocals, zero)
        )
    return result


@kernel
def worst_directions(
    panels: np.ndarray, directions: np.ndarray, medians: np.ndarray, reciprocals: np.ndarray
) -> np.ndarray:
    """Return the first direction in which each curve reaches its outlyingness.

    It takes what ``outlyingness`` does, and returns (lanes,).
    """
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


def two_sided_scales(medians: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Return the scale below and above each median, from the outer quantiles.

    ``outer`` and the result are both (directions, 2).
    """
    sides = np.abs(outer - medians[:, None])
    return np.maximum(sides, _MIN_SIDE * sides.sum(axis=1, keepdims=True))


@inlined
def quantile_place(n: int, which: int) -> tuple[int, int, float]:
    """Return the two ranks around quantile 0, 1 or 2, and how far it lies from one to the next."""
    place = (n - 1) * (TAIL if which == 0 else 0.5 if which == 1 else 1 - TAIL)
    return int(place), int(np.ceil(place)), place - int(place)


@inlined
def interpolate(lower: float, upper: float, share: float, like: np.ndarray) -> float:
    """Return the value at this share of the way from lower to upper, in the working precision.

    Every route interpolates and rounds here, so that all agree to the last bit.
    """
    if share == 0 or lower == upper:
        return np.float64(lower)
    return np.float64(like.dtype.type((1 - share) * lower + share * upper))


def medians_and_sides(
    panels: np.ndarray, n: int, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each direction's median and two scales, over the ``n`` curves present in the panels.

    The shapes are (directions,) and (directions, 2). Scales for each side follow Rousseeuw,
    Raymaekers and Hubert (2018).
    """
    quantiles = np.empty((len(directions), WINDOWS))
    _quantiles(writable(panels), n, writable(directions), row_buffer(panels), quantiles)
    return quantiles[:, 1], two_sided_scales(quantiles[:, 1], quantiles[:, ::2])


@kernel
def _quantiles(
    panels: np.ndarray, n: int, directions: np.ndarray, rows: np.ndarray, quantiles: np.ndarray
) -> None:
    """Fill ``quantiles``, (directions, 3). ``rows`` is from ``row_buffer``."""
    scratch, reach = np.empty(2 * PANEL, panels.dtype), 0.45  # From the median to either tail.
    for i in range(len(directions)):
        if i % len(rows) == 0:
            project_rows(panels, directions[i : i + len(rows)], rows)
        for which in range(WINDOWS):
            first, second, share = quantile_place(n, which)
            guess, spacing = (which - 1) * reach, reach / (GAUSSIAN_DENSITY * n)
            lower, upper = select(rows[i % len(rows)], first, second, guess, spacing, scratch)
            quantiles[i, which] = interpolate(lower, upper, share, panels)
        if quantiles[i, 2] > quantiles[i, 0]:
            reach = 0.75 * reach + 0.125 * (quantiles[i, 2] - quantiles[i, 0])


def guess_quantile_windows(
    panels: np.ndarray, n: int, directions: np.ndarray, sigmas: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a closed window around each quantile of a random sample, and the share inside it.

    The windows are (directions, 3, 2), and the shares (directions, 3).
    """
    windows, shares = np.empty((len(directions), WINDOWS, 2)), np.empty((len(directions), WINDOWS))
    _guess_quantile_windows(
        writable(panels), n, writable(directions), sigmas, row_buffer(panels), windows, shares
    )
    return windows, shares


@kernel
def _guess_quantile_windows(
    panels: np.ndarray,
    n: int,
    directions: np.ndarray,
    sigmas: float,
    rows: np.ndarray,
    windows: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Fill the results of ``guess_quantile_windows``."""
    scratch, spacing = np.empty(2 * PANEL, panels.dtype), 0.45 / (GAUSSIAN_DENSITY * n)
    for i in range(len(directions)):
        if i % len(rows) == 0:
            project_rows(panels, directions[i : i + len(rows)], rows)
        row = rows[i % len(rows)]
        for which in range(WINDOWS):
            first, second, _ = quantile_place(n, which)
            reach = int(np.ceil(sigmas * np.sqrt(first * (1 - first / n) + 1)))
            first, second = max(first - reach, 0), min(second + reach, n - 1)
            low = select(row, first, first, (which - 1) * 0.45, spacing, scratch)[0]
            high = select(row, second, second, low + 2 * reach * spacing, spacing, scratch)[0]
            windows[i, which, 0], windows[i, which, 1] = low, high
            shares[i, which] = (max(count_below(row, high), second) + 1 - count_below(row, low)) / n
