"""Medians and MADs of many curves that are all at hand, from one pass through guessed windows.

Beyond about 100,000 curves a direction's projections outgrow the cache, so only those near
its median and MAD are stored. The counts then prove the values, or show that a guess missed.

The pass also prepares the scores. A direction is a candidate for a strip if it might raise the
outlyingness of one of its curves. Once the exact values are known, only the candidates are
projected again. Late in a fit, those are few.
"""

import numpy as np

from .jit import inlined, kernel
from .panels import PANEL, TILE, aligned_empty
from .projection import BUFFERED_DIRECTIONS, medians_and_mads, strip_outlyingness
from .select import count_below, select, to_distances
from .simd import below, distance, first_bit, lanes, load, multiply_add, store
from .windows import (
    DIRECTIONS_PER_BATCH,
    RUN,
    SLACK,
    WINDOWS,
    filter_by_windows,
    project_run,
    row_in,
    run_buffer,
    run_words,
    window_edges,
)

_WORDS = -(-DIRECTIONS_PER_BATCH // 64)
_ROUNDING = 1e-4  # Far more than the test and the score can differ by, relative to the MAD.


def medians_and_mads_of_many(
    panels: np.ndarray,
    n: int,
    directions: np.ndarray,
    windows: np.ndarray,
    shares: np.ndarray,
    least_mad: float = np.inf,
    worst: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As ``projection.medians_and_mads``, with ``windows`` and ``shares`` from ``guess_windows``.

    The curves are scored only if ``worst``, (lanes,), gives their outlyingness so far.
    """
    worst = np.empty(0, panels.dtype) if worst is None else worst.copy()
    limits = _assumed_limits(windows, panels.dtype)
    edges, results = window_edges(windows, panels.dtype), np.empty((len(directions), 2))
    # A middle window of one value, as many equal curves make, need only be counted.
    keep_middle = np.nextafter(edges[:, 2], np.inf) < edges[:, 3]
    share = shares[:, 0] + shares[:, 1] * keep_middle
    expected = (n * np.minimum(1, 1.25 * share + 0.01)).astype(np.int64)
    room = (expected // PANEL + 2) * PANEL + RUN
    kept = aligned_empty((max(BUFFERED_DIRECTIONS * n, TILE * room.max()),), panels.dtype)
    first = 0
    while first < len(directions):
        starts = np.cumsum([0, *room[first : first + DIRECTIONS_PER_BATCH]])
        count = int(np.searchsorted(starts, len(kept), "right")) - 1
        count -= count % TILE if count < len(starts) - 1 else 0
        part, first = slice(first, first + count), first + count
        marks = _no_candidates(panels)
        _medians_and_mads(
            panels,
            n,
            directions[part],
            edges[part],
            keep_middle[part],
            starts,
            run_buffer(panels),
            kept,
            results[part],
            (limits[part], worst, marks),
        )
        if len(worst):
            found = np.where(np.isnan(results[part, :1]), 0, results[part])
            _score_candidates(
                panels, directions[part], found, least_mad, limits[part], marks, worst
            )
    del kept
    if (missed := np.isnan(results[:, 0])).any():
        medians, mads, scores = medians_and_mads(panels, n, directions[missed], least_mad)
        results[missed] = np.column_stack([medians, mads])
        worst = np.maximum(worst, scores[: len(worst)])
    return results[:, 0], results[:, 1], worst


@kernel
def _medians_and_mads(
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
    """Fill ``results``, (directions, 2), with each median and MAD; NaN where a window missed.

    ``edges`` is (directions, 6). Direction i has room in ``kept`` from ``starts[i]`` to the next.
    ``scoring`` has the arguments of ``_mark_candidates``.
    """
    m, (limits, worst, marks) = len(directions), scoring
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
                row = row_in(buffer, i)
                cursors[i], central = filter_by_windows(
                    buffer, row, length, edges, n_below, i, kept, cursors[i], keep_middle[i], words
                )
                n_central[i] += central
                if len(worst):
                    _mark_candidates(buffer, row, length, limits, i, worst, curve, marks)
    for i in range(m):
        if results[i, 0] == 0:
            stop = -(-cursors[i] // PANEL) * PANEL
            kept[cursors[i] : stop] = np.nan
            values, size = kept[starts[i] : stop], cursors[i] - starts[i]
            found = _exact_median_and_mad(
                values, size, n, edges[i], n_below[i], n_central[i], buffer
            )
            results[i, 0], results[i, 1] = found


@inlined
def _exact_median_and_mad(
    values: np.ndarray,
    size: int,
    n: int,
    edges: np.ndarray,
    n_below: np.ndarray,
    n_central: int,
    scratch: np.ndarray,
) -> tuple[float, float]:
    """The median and MAD, if the kept values and the counts determine them; else NaN.

    Of one direction: the first ``size`` of the values were kept, ``edges`` is (6,), and ``n_below``
    is (3,). ``n_central`` counts the middle window if it was not kept.
    """
    low, high = (n - 1) // 2, n // 2
    before_middle, before_right = count_below(values, edges[2]), count_below(values, edges[4])
    n_central += before_right - before_middle
    if low < n_below[1] or high >= n_below[1] + n_central:
        return np.nan, np.nan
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


def _assumed_limits(windows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """From ``guess_windows``: a centre, how far the median may be from it, and the least MAD.

    From (directions, 3, 2) to (directions, 3).
    """
    (_, left), (low, high), (right, _) = windows.transpose(1, 2, 0)
    least = np.maximum(0, 0.999 * (right - low + high - left) / 2)
    return np.column_stack([low / 2 + high / 2, (high - low) / 2 + 1e-3 * least, least]).astype(
        dtype
    )


@kernel
def _no_candidates(panels: np.ndarray) -> np.ndarray:
    """A bit for each strip, and each direction of a batch: (words, strips)."""
    return np.zeros((_WORDS, len(panels) * PANEL // lanes(panels)), np.int64)


@inlined
def _mark_candidates(
    buffer: np.ndarray,
    start: int,
    length: int,
    limits: np.ndarray,
    i: int,
    worst: np.ndarray,
    curve: int,
    marks: np.ndarray,
) -> None:
    """Mark the strips for which direction ``i`` is a candidate, given a run of its projections."""
    centre, reach, least = limits[i, 0], limits[i, 1], limits[i, 2]
    word, bit, width = np.uint64(i // 64), 1 << (i % 64), lanes(buffer)
    strip = curve // width
    for offset in range(0, length, width):
        harmless = multiply_add(load(worst, curve + offset), least, -reach)
        is_candidate = below(harmless, distance(load(buffer, start + offset), centre))
        marks[word, np.uint64(strip)] |= bit if is_candidate else 0
        strip += 1


def _score_candidates(
    panels: np.ndarray,
    directions: np.ndarray,
    found: np.ndarray,
    least_mad: float,
    limits: np.ndarray,
    marks: np.ndarray,
    worst: np.ndarray,
) -> None:
    """Raise ``worst``, (lanes,), by the directions whose MAD is large enough.

    ``found``, (directions, 2), has their medians and MADs. One that broke its assumed ``limits`` is
    a candidate everywhere.
    """
    (medians, mads), (centres, reaches, least) = found.T, limits.T.astype(np.float64)
    usable = (mads >= least_mad) & (mads > 0)
    held = (np.abs(medians - centres) + _ROUNDING * mads <= reaches) & (
        mads * (1 - _ROUNDING) >= least
    )
    with np.errstate(divide="ignore", over="ignore"):
        medians, reciprocals = np.stack([medians, 1 / mads]).astype(panels.dtype)
    _score_marked_strips(
        panels, directions, medians, reciprocals, marks, _bits(~held), _bits(usable), worst
    )


def _bits(mask: np.ndarray) -> np.ndarray:
    """A mask of a batch's directions, as (words,)."""
    padded = np.append(mask, np.zeros(64 * _WORDS - len(mask), bool))
    return np.packbits(padded, bitorder="little").view("<i8")


@kernel
def _score_marked_strips(
    panels: np.ndarray,
    directions: np.ndarray,
    medians: np.ndarray,
    reciprocals: np.ndarray,
    marks: np.ndarray,
    everywhere: np.ndarray,
    counted: np.ndarray,
    worst: np.ndarray,
) -> None:
    """``marks`` is (words, strips); ``everywhere`` and ``counted`` are (words,)."""
    some, centres, factors = directions.copy(), medians.copy(), reciprocals.copy()
    for strip in range(marks.shape[1]):
        count, curve = 0, strip * lanes(panels)
        for word in range(_WORDS):
            candidates = (marks[word, strip] | everywhere[word]) & counted[word]
            while candidates:
                i = np.uint64(64 * word + first_bit(candidates))
                for t in range(np.uint64(directions.shape[1])):
                    some[np.uint64(count), t] = directions[i, t]
                centres[count], factors[count] = medians[i], reciprocals[i]
                count, candidates = count + 1, candidates & (candidates - 1)
        if count:
            so_far = load(worst, curve)
            store(
                worst,
                curve,
                strip_outlyingness(panels, curve, some[:count], centres, factors, so_far),
            )
