"""What a histogram of all the curves proves about each direction's median and MAD.

A histogram cuts the sorted projections into cells of known size and range: the gaps between the
windows, and the bins, or the single values where these were kept. The cells bound every order
statistic, and with them the median and MAD. Where the bounds meet, the value is exact. Only
one pass is used, so it does not matter that another may round a projection otherwise.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import kernel, writable
from ..projection import interpolate, quantile_place
from ..windows import WINDOWS
from .histogram import Histogram

# A row of the cell table. FIRST is the rank of the cell's smallest value. LOW and HIGH are
# values of the data in a TIGHT cell, and mere limits in a gap between windows.
_FIRST, _LOW, _HIGH, _TIGHT = range(4)


class MedianMadBounds(NamedTuple):
    """Lower and upper bounds for each direction, and where to look next."""

    median: np.ndarray  # (directions, 2)
    mad: np.ndarray  # (directions, 2); if two-sided, (directions, 2, 2) for the outer quantiles
    certain: np.ndarray  # (directions, windows, 2): closed windows that hold the answer
    likely: np.ndarray  # Narrower ones, that hold it if the data are smooth within a bin.
    n_certain: np.ndarray  # (directions,): about how many values they hold
    n_likely: np.ndarray


def find_bounds(
    counted: Histogram, edges: np.ndarray, n: int, sigmas: float, two_sided: bool = False
) -> MedianMadBounds:
    """Bound the median and MAD; ``likely`` windows allow this many standard errors.

    ``edges`` is (directions, 6), as in the histogram's spec, and ``n`` counts all the curves.
    """
    kept = np.array(counted.kept)
    for run in np.split(kept, np.cumsum(counted.n_kept)[:-1]):
        run.sort()
    m = len(counted.n_kept)
    limits, windows, sizes = np.empty((2, m, 3, 2)), np.empty((2, m, WINDOWS, 2)), np.empty((2, m))
    parts = tuple(map(writable, counted[:5]))
    _find_bounds(parts, kept, writable(edges), n, sigmas, two_sided, limits, windows, sizes)
    median, rest = (
        (limits[0, :, 1], limits[0, :, ::2]) if two_sided else limits[0, :, :2].swapaxes(0, 1)
    )
    return MedianMadBounds(median, rest, windows[0], windows[1], sizes[0], sizes[1])


@kernel
def _find_bounds(
    parts: tuple,
    kept: np.ndarray,
    edges: np.ndarray,
    n: int,
    sigmas: float,
    two_sided: bool,
    limits: np.ndarray,
    windows: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Fill ``limits`` and ``windows``, both (2, directions, 3, 2), and ``sizes``, (2, directions).

    The first axis is certain, then likely. ``parts`` has the histogram's arrays but ``kept``, in
    which each direction's values are sorted.
    """
    n_below, counts, least, greatest, n_kept = parts
    start = 0
    for i in range(len(edges)):
        values = kept[start : start + n_kept[i]]
        start += n_kept[i]
        cells = _cells(n_below[i], counts[i], least[i], greatest[i], values, edges[i], n)
        for kind in range(2):
            errors = sigmas if kind else np.inf
            if two_sided:
                _enclose_quantiles(cells, n, errors, values, limits[kind, i], windows[kind, i])
            else:
                _enclose(cells, n, errors, values, limits[kind, i], windows[kind, i])
            sizes[kind, i] = 0
            for window in range(WINDOWS):
                sizes[kind, i] += _population(cells, windows[kind, i, window])


@kernel
def _cells(
    n_below: np.ndarray,
    counts: np.ndarray,
    least: np.ndarray,
    greatest: np.ndarray,
    values: np.ndarray,
    edges: np.ndarray,
    n: int,
) -> np.ndarray:
    """Return the cells that are not empty, in order, and a last row whose FIRST is ``n``.

    Of one direction: ``n_below`` is (3,); ``counts``, ``least`` and ``greatest`` are (3, bins);
    ``edges`` is (6,); and ``values`` has those that were kept, sorted. Returns (cells + 1, 4).
    """
    cells = np.empty((counts.size + len(values) + WINDOWS + 2, 4))
    size = rank = used = 0
    for window in range(WINDOWS + 1):
        gap_stop = n_below[window] if window < WINDOWS else n
        if gap_stop > rank:
            low = edges[2 * window - 1] if window else -np.inf
            high = edges[2 * window] if window < WINDOWS else np.inf
            size, rank = _add_cell(cells, size, rank, low, high, 0.0), gap_stop
        for k in range(counts.shape[1] if window < WINDOWS else 0):
            if len(values):
                for _ in range(counts[window, k]):
                    size = _add_cell(cells, size, rank, values[used], values[used], 1.0)
                    rank, used = rank + 1, used + 1
            elif counts[window, k]:
                size = _add_cell(cells, size, rank, least[window, k], greatest[window, k], 1.0)
                rank += counts[window, k]
    return cells[: _add_cell(cells, size, n, np.inf, np.inf, 0.0)]


@kernel
def _add_cell(
    cells: np.ndarray, size: int, rank: int, low: float, high: float, tight: float
) -> int:
    """Write row ``size`` of the cells, and return their new number."""
    cells[size, _FIRST], cells[size, _LOW] = rank, low
    cells[size, _HIGH], cells[size, _TIGHT] = high, tight
    return size + 1


@kernel
def _order_statistic(cells: np.ndarray, rank: int, sigmas: float) -> tuple[float, float]:
    """Return bounds on the value of this rank: certain ones if ``sigmas`` is infinite."""
    cell, stop = 0, len(cells) - 1
    while stop - cell > 1:
        middle = (cell + stop) // 2
        cell, stop = (middle, stop) if cells[middle, _FIRST] <= rank else (cell, middle)
    low, high = cells[cell, _LOW], cells[cell, _HIGH]
    place, last = rank - cells[cell, _FIRST], cells[cell + 1, _FIRST] - cells[cell, _FIRST] - 1
    if not cells[cell, _TIGHT]:
        return low, high
    if place == 0:
        return low, low
    if place == last:
        return high, high
    share = place / last
    error = sigmas * (math.sqrt(share * (1 - share) / last) + 1 / last)
    width = high - low
    return (
        low if share <= error else low + width * (share - error),
        high if share + error >= 1 else low + width * (share + error),
    )


@kernel
def _deviation(cells: np.ndarray, rank: int, median: np.ndarray, side: int, sigmas: float) -> float:
    """Return the lower (side 0) or upper (side 1) bound on the deviation of this rank.

    That deviation is the least reach from the median that covers ``rank + 1`` neighbours:
    the minimum over i of max(median - y[i], y[i + rank] - median). The first term falls
    with i and the second rises, so bisection finds where they cross.

    ``median`` is (2,): its lower and upper bound.
    """
    best = np.inf
    first, last = 0, int(cells[-1, _FIRST]) - 1 - rank
    while first <= last:
        i = (first + last) // 2
        left = median[side] - _order_statistic(cells, i, sigmas)[1 - side]
        right = _order_statistic(cells, i + rank, sigmas)[side] - median[1 - side]
        best = min(best, max(left, right, 0.0))
        first, last = (i + 1, last) if left > right else (first, i - 1)
    return best


@kernel
def _enclose(
    cells: np.ndarray,
    n: int,
    sigmas: float,
    like: np.ndarray,
    limits: np.ndarray,
    windows: np.ndarray,
) -> None:
    """Bound the median and MAD, rounding them just as ``median_and_mad`` does.

    ``limits`` gets a row of two bounds for each, and ``windows``, (3, 2), the next windows.
    ``like`` has the working precision.
    """
    rounded = like.dtype.type
    lower = _order_statistic(cells, (n - 1) // 2, sigmas)
    upper = _order_statistic(cells, n // 2, sigmas)
    median, mad = limits[0], limits[1]
    for side in range(2):
        median[side] = rounded(0.5 * lower[side] + 0.5 * upper[side])
    nearest, farthest = 0.0, 0.0
    for side in range(2):
        near = _deviation(cells, (n - 1) // 2, median, side, sigmas)
        far = _deviation(cells, n // 2, median, side, sigmas)
        mad[side] = 0.5 * np.float64(rounded(near)) + 0.5 * np.float64(rounded(far))
        nearest, farthest = (nearest, far) if side else (near, farthest)
    # Deviations were rounded in float64, so the way back to values needs a little slack.
    nearest, farthest = nearest * (1 - 1e-15), farthest * (1 + 1e-15)
    windows[0, 0], windows[0, 1] = median[0] - farthest, median[1] - nearest
    windows[1, 0], windows[1, 1] = lower[0], upper[1]
    windows[2, 0], windows[2, 1] = median[0] + nearest, median[1] + farthest


@kernel
def _enclose_quantiles(
    cells: np.ndarray,
    n: int,
    sigmas: float,
    like: np.ndarray,
    limits: np.ndarray,
    windows: np.ndarray,
) -> None:
    """Bound the three quantiles, with a row of ``limits`` for each; the rest as in ``_enclose``."""
    for which in range(WINDOWS):
        first, second, share = quantile_place(n, which)
        lower = _order_statistic(cells, first, sigmas)
        upper = _order_statistic(cells, second, sigmas)
        for side in range(2):
            limits[which, side] = interpolate(lower[side], upper[side], share, like)
        windows[which, 0], windows[which, 1] = lower[0], upper[1]


@kernel
def _population(cells: np.ndarray, window: np.ndarray) -> float:
    """Estimate how many values a window holds; a gap that it touches counts in full."""
    total = 0.0
    for cell in range(len(cells) - 1):
        low, high = cells[cell, _LOW], cells[cell, _HIGH]
        overlap = min(high, window[1]) - max(low, window[0])
        if overlap >= 0:
            share = overlap / (high - low) if cells[cell, _TIGHT] and high > low else 1.0
            total += 1 + share * (cells[cell + 1, _FIRST] - cells[cell, _FIRST])
    return total
