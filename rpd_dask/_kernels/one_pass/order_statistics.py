"""What a tally says: narrower windows while the pass goes on, and at its end the median and MAD.

Curves that are repeated many times stay out of the pass. Their projections count here, beside the
kept values, each with the number of its copies as a weight.
"""

import numpy as np

from ..jit import inlined, kernel
from ..panels import PANEL
from ..select import GAUSSIAN_DENSITY, count_below, select, to_distances
from .filtering import Tally, copy_kept


@kernel
def _select_weighted(
    row: np.ndarray,
    repeated: np.ndarray,
    weights: np.ndarray,
    rank: int,
    guess: float,
    spacing: float,
    scratch: np.ndarray,
) -> float:
    """Return the value at this rank, among those of the row and the copies of the repeated ones."""
    lighter = 0  # The copies that come before the answer.
    is_open = np.ones(len(repeated), np.bool_)
    for k in range(len(repeated)):
        if not is_open[k]:
            continue
        copies_below = copies = 0
        for j in range(len(repeated)):
            copies_below += weights[j] * (repeated[j] < repeated[k])
            copies += weights[j] * (repeated[j] == repeated[k])
        first = count_below(row, repeated[k]) + copies_below
        if first <= rank < first + copies:
            return np.float64(repeated[k])
        if rank >= first:
            lighter = copies_below + copies
        for j in range(len(repeated)):
            is_open[j] &= repeated[j] > repeated[k] if rank >= first else repeated[j] < repeated[k]
    return select(row, rank - lighter, rank - lighter, guess, spacing, scratch)[0]


@inlined
def _middle_two(
    row: np.ndarray,
    repeated: np.ndarray,
    weights: np.ndarray,
    n: int,
    skipped: int,
    guess: float,
    spacing: float,
    scratch: np.ndarray,
) -> tuple[float, float]:
    """Return the two middle values of ``n``, of which this many lower ones are not in the row."""
    low = (n - 1) // 2 - skipped
    high = n // 2 - skipped
    if not len(repeated):
        return select(row, low, high, guess, spacing, scratch)
    lower = _select_weighted(row, repeated, weights, low, guess, spacing, scratch)
    return lower, _select_weighted(row, repeated, weights, high, lower, spacing, scratch)


@inlined
def _expected(windows: np.ndarray, n: int) -> tuple[float, float, float]:
    """Guess the median, the MAD, and the gap between neighbours at the median, for ``select``."""
    median = 0.5 * windows[1, 0] + 0.5 * windows[1, 1]
    mad = 0.5 * windows[2, 0] + 0.5 * windows[2, 1] - median
    if not (np.isfinite(median) and 0 < mad < np.inf):
        median = 0.0
        mad = 0.3
    return median, mad, mad / (GAUSSIAN_DENSITY * n)


@kernel
def narrow_windows(
    tally: Tally,
    repeated: np.ndarray,
    weights: np.ndarray,
    n: int,
    reach: int,
    windows: np.ndarray,
) -> None:
    """Narrow the windows to this many ranks either side of the middle of the ``n`` curves so far.

    ``repeated`` is (directions, repeated curves), and ``windows`` is (directions, 3, 2). This is
    a guess, which affects only whether ``settle`` succeeds.
    """
    values = np.empty(tally.kept.shape[1] + PANEL, windows.dtype)
    scratch = np.empty(2 * PANEL, windows.dtype)
    ranks = np.array([(n - 1) // 2 - reach, n // 2 + reach])
    middle = np.empty(2)
    outer = np.empty(2)
    for i in range(len(windows)):
        last = tally.n_kept[i] + weights.sum() - 1
        # Windows that still keep most curves span a gap at the median, which more do not close.
        spans_gap = np.isfinite(windows[i, 1, 0]) and tally.n_kept[i] > 0.75 * n
        if tally.n_kept[i] < 0 or last < 0 or spans_gap:
            continue
        row = copy_kept(tally, i, values)
        median, mad, spacing = _expected(windows[i], n)
        guess = median - reach * spacing
        for side in range(2):
            rank = min(max(ranks[side] - tally.n_left[i], 0), last)
            middle[side] = _select_weighted(
                row, repeated[i], weights, rank, guess, spacing, scratch
            )
            guess = middle[side] + 2 * reach * spacing
        _intersect(windows[i, 1], middle[0], middle[1])
        low = np.float64(windows[i, 1, 0])
        high = np.float64(windows[i, 1, 1])
        spacing = 0.3 * (high - low) / reach
        to_distances(row, 0.5 * low + 0.5 * high)
        distances = np.abs(repeated[i] - windows.dtype.type(0.5 * low + 0.5 * high))
        guess = mad - reach * spacing
        for side in range(2):
            rank = min(max(ranks[side] - tally.n_inner[i], 0), last)
            outer[side] = _select_weighted(row, distances, weights, rank, guess, spacing, scratch)
            guess = outer[side] + 2 * reach * spacing
        # Among ties, or across a gap, the median jumps, and takes the MAD with it.
        is_smooth = abs(count_below(row, 0.25 * (high - low)) - reach) < 0.4 * reach
        jump = 0.0 if is_smooth else 0.5 * (high - low)
        jump += 1e-6 * outer[1] + 4 * np.finfo(windows.dtype).eps * abs(low)  # For rounding.
        near = outer[0] - jump
        far = outer[1] + jump
        _intersect(windows[i, 0], low - far, high - near)
        _intersect(windows[i, 2], low + near, high + far)


@inlined
def _intersect(window: np.ndarray, start: float, stop: float) -> None:
    """Narrow the window, but never to nothing."""
    window[0] = min(max(start, window[0]), window[1])
    window[1] = max(min(stop, window[1]), window[0])


@kernel
def settle(
    tally: Tally, repeated: np.ndarray, weights: np.ndarray, n: int, windows: np.ndarray
) -> np.ndarray:
    """Return each median and MAD, (directions, 2), or NaN where the tally does not prove them.

    The arguments are as for ``narrow_windows``, after all the curves.
    """
    results = np.full((len(windows), 2), np.nan)
    values = np.empty(tally.kept.shape[1] + PANEL, windows.dtype)
    scratch = np.empty(2 * PANEL, windows.dtype)
    for i in range(len(windows)):
        size = tally.n_kept[i] + weights.sum()
        fewest = min(tally.n_left[i], tally.n_inner[i])
        most = max(tally.n_left[i], tally.n_inner[i])
        if tally.n_kept[i] < 0 or (n - 1) // 2 < most or n // 2 - fewest >= size:
            continue
        row = copy_kept(tally, i, values)
        guess, mad, spacing = _expected(windows[i], n)
        lower, upper = _middle_two(
            row, repeated[i], weights, n, tally.n_left[i], guess, spacing, scratch
        )
        if lower < windows[i, 1, 0] or upper > windows[i, 1, 1]:
            continue
        median = windows.dtype.type(0.5 * lower + 0.5 * upper)
        to_distances(row, median)
        distances = np.abs(repeated[i] - median)
        lower, upper = _middle_two(
            row, distances, weights, n, tally.n_inner[i], mad, 0.6 * spacing, scratch
        )
        # The inner values must be no farther than the MAD, and those beyond the windows no nearer.
        nearest = max(median - windows[i, 0, 1], windows[i, 2, 0] - median)
        farthest = min(median - windows[i, 0, 0], windows[i, 2, 1] - median)
        if nearest <= lower and upper <= farthest:
            results[i, 0] = median
            results[i, 1] = 0.5 * lower + 0.5 * upper
    return results
