"""Medians and MADs of many curves that are all at hand, from one sift through guessed windows.

Beyond about 100,000 curves a direction's projections outgrow the cache, so only those near
its median and MAD are stored. The counts then prove the values, or show that a guess missed.
"""

import numpy as np

from .contenders import assumptions_of, mark, no_marks, raise_worst
from .jit import inlined, kernel
from .panels import PANEL, TILE, aligned_empty
from .project import ROWS_AT_ONCE, measure
from .select import count_below, select, to_distances
from .sift import (
    DIRECTIONS_AT_ONCE,
    RUN,
    SLACK,
    WINDOWS,
    edges_of,
    project_run,
    run_buffer,
    run_words,
    sift,
)


def measure_in_windows(
    panels: np.ndarray,
    n: int,
    directions: np.ndarray,
    windows: np.ndarray,
    shares: np.ndarray,
    least_mad: float = np.inf,
    worst: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As ``measure``. ``windows`` and ``shares`` are from ``guess_windows``.

    The curves are scored only if ``worst`` gives their outlyingness so far.
    """
    worst = np.empty(0, panels.dtype) if worst is None else worst.copy()
    assumptions = assumptions_of(windows, panels.dtype)
    edges, results = edges_of(windows, panels.dtype), np.empty((len(directions), 2))
    # A middle window of one value, as many equal curves make, need only be counted.
    keep_middle = np.nextafter(edges[:, 2], np.inf) < edges[:, 3]
    share = shares[:, 0] + shares[:, 1] * keep_middle
    expected = (n * np.minimum(1, 1.25 * share + 0.01)).astype(np.int64)
    room = (expected // PANEL + 2) * PANEL + RUN
    kept = aligned_empty((max(ROWS_AT_ONCE * n, TILE * room.max()),), panels.dtype)
    first = 0
    while first < len(directions):
        starts = np.cumsum([0, *room[first : first + DIRECTIONS_AT_ONCE]])
        count = int(np.searchsorted(starts, len(kept), "right")) - 1
        count -= count % TILE if count < len(starts) - 1 else 0
        part, first = slice(first, first + count), first + count
        marks = no_marks(panels)
        _measure(
            panels,
            n,
            directions[part],
            edges[part],
            keep_middle[part],
            starts,
            run_buffer(panels.dtype),
            kept,
            results[part],
            (assumptions[part], worst, marks),
        )
        if len(worst):
            found = np.where(np.isnan(results[part, :1]), 0, results[part])
            raise_worst(panels, directions[part], found, least_mad, assumptions[part], marks, worst)
    del kept
    if (missed := np.isnan(results[:, 0])).any():
        medians, mads, scores = measure(panels, n, directions[missed], least_mad)
        results[missed] = np.column_stack([medians, mads])
        worst = np.maximum(worst, scores[: len(worst)])
    return results[:, 0], results[:, 1], worst


@kernel
def _measure(
    panels: np.ndarray,
    n: int,
    directions: np.ndarray,
    edges: np.ndarray,
    keep_middle: np.ndarray,
    starts: np.ndarray,
    buffer: np.ndarray,
    kept: np.ndarray,
    results: np.ndarray,
    scoring: tuple,
) -> None:
    m, (assumptions, worst, marks) = len(directions), scoring
    n_below, cursors = np.zeros((m, WINDOWS), np.int64), starts[:m].copy()
    n_central, words = np.zeros(m, np.int64), run_words()
    results[:] = 0
    for curve in range(0, len(panels) * PANEL, RUN):
        for first in range(0, m, TILE):
            length = project_run(panels, curve, directions, first, buffer)
            for i in range(first, min(first + TILE, m)):
                if cursors[i] + RUN + SLACK > starts[i + 1]:
                    results[i, 0] = np.nan
                    continue
                row = (i - first) * RUN
                cursors[i], central = sift(
                    buffer, row, length, edges, n_below, i, kept, cursors[i], keep_middle[i], words
                )
                n_central[i] += central
                if len(worst):
                    mark(buffer, row, length, assumptions, i, worst, curve, marks)
    for i in range(m):
        if results[i, 0] == 0:
            stop = -(-cursors[i] // PANEL) * PANEL
            kept[cursors[i] : stop] = np.nan
            values, size = kept[starts[i] : stop], cursors[i] - starts[i]
            found = _prove(values, size, n, edges[i], n_below[i], n_central[i], buffer)
            results[i, 0], results[i, 1] = found


@inlined
def _prove(
    values: np.ndarray,
    size: int,
    n: int,
    edges: np.ndarray,
    n_below: np.ndarray,
    n_central: int,
    scratch: np.ndarray,
) -> tuple[float, float]:
    """The median and MAD, if the kept values and the counts determine them; else NaN."""
    low, high = (n - 1) // 2, n // 2
    if low < n_below[1] or high >= n_below[1] + n_central:
        return np.nan, np.nan
    before_middle, before_right = count_below(values, edges[2]), count_below(values, edges[4])
    if before_right > before_middle:
        spacing = (np.float64(edges[3]) - edges[2]) / n_central
        guess, skipped = edges[2] + (low - n_below[1]) * spacing, n_below[1] - before_middle
        lower, upper = select(values, low - skipped, high - skipped, guess, spacing, scratch)
        median = values.dtype.type(0.5 * lower + 0.5 * upper)
    else:  # The middle window is one value, and was not kept.
        spacing = (np.float64(edges[1]) - edges[0]) / max(1, before_middle)
        median = edges[2]

    # The values between the windows were not kept. They must be nearer than the MAD, and
    # those beyond the windows farther.
    skipped = n_below[2] - n_below[0] - before_right
    if low < skipped or high - skipped >= size:
        return np.nan, np.nan
    nearest = max(median - edges[1], edges[4] - median)
    farthest = min(median - edges[0], edges[5] - median)
    to_distances(values, median)
    guess = 0.5 * nearest + 0.5 * farthest
    lower, upper = select(values, low - skipped, high - skipped, guess, 0.6 * spacing, scratch)
    if (skipped and lower < nearest) or upper > farthest:
        return np.nan, np.nan
    return np.float64(median), 0.5 * lower + 0.5 * upper
