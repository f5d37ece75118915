"""Random filters, and nearest neighbours.

Unlike BLAS, they give a row the same answer in any block.
"""

import math

import numpy as np

from ..jit import inlined, kernel
from ..panels import PANEL, TILE, project_six, start_of
from ..simd import (
    Strip,
    at_most,
    filled,
    lanes,
    larger,
    load,
    minus,
    multiply_add,
    smaller,
    store,
    where_at_most,
)
from ..vector_math import log

_RUNS = 40  # Of examples. With so many, a row's nearest seldom share one.
_SAME = 1e-5  # Of a row's squared length: a nearer example is the row itself, up to rounding.


@kernel
def summarize_filtered(
    panels: np.ndarray,
    points: int,
    starts: np.ndarray,
    dilations: np.ndarray,
    taps: np.ndarray,
    levels: np.ndarray,
    features: np.ndarray,
) -> None:
    """Filter the curves, and write each filter's maximum, minimum and count above each level.

    A filter reads ``points`` values from its start, and repeats the ends. ``starts`` and
    ``dilations`` are (filters,), ``taps`` is (filters, taps), and ``levels`` (filters, levels).
    ``features`` is (panels, filters x (2 + levels), 64).
    """
    width, length, middle = lanes(panels), panels.shape[1], taps.shape[1] // 2
    filtered = np.empty(points * PANEL, panels.dtype)
    for curve in range(0, len(panels) * PANEL, width):
        panel, lane = curve // PANEL, curve % PANEL
        target = panel * features.shape[1] * PANEL + lane
        for f in range(len(taps)):
            source = (panel * length + starts[f]) * PANEL + lane
            highest, lowest = filled(panels, -np.inf), filled(panels, np.inf)
            for t in range(points):
                total = filled(panels, 0.0)
                for k in range(taps.shape[1]):
                    at = min(max(t + (k - middle) * dilations[f], 0), points - 1)
                    total = multiply_add(load(panels, source + at * PANEL), taps[f, k], total)
                store(filtered, t * width, total)
                highest, lowest = larger(total, highest), smaller(total, lowest)
            store(features, target, highest)
            store(features, target + PANEL, lowest)
            target += 2 * PANEL
            for level in levels[f]:
                count = filled(panels, 0.0)
                for t in range(points):
                    above = where_at_most(load(filtered, t * width), level, 0.0, 1.0)
                    count = multiply_add(above, 1.0, count)
                store(features, target, count)
                target += PANEL


@kernel
def soften(features: np.ndarray, centres: np.ndarray, scales: np.ndarray) -> None:
    """Standardize panels of features in place, and take the inverse hyperbolic sine.

    ``centres`` and ``scales`` are (features,).
    """
    for panel in range(len(features)):
        for f in range(len(centres)):
            centre, factor = centres[f], 1 / np.float64(scales[f])
            for lane in range(PANEL):
                scaled = (features[panel, f, lane] - centre) * factor
                size = abs(scaled) if abs(scaled) < 1e15 else 1e15
                features[panel, f, lane] = math.copysign(
                    log(size + math.sqrt(size * size + 1)), scaled
                )


@inlined
def _insert_strip(ordered: np.ndarray, strip: Strip) -> None:
    """Insert a strip into the ordered ones, which keep the smallest values of each lane."""
    for start in range(0, len(ordered), lanes(ordered)):
        held = load(ordered, start)
        store(ordered, start, smaller(strip, held))
        strip = larger(strip, held)


@inlined
def _insert_with_place(ordered: np.ndarray, places: np.ndarray, strip: Strip, place: Strip) -> None:
    """Insert a strip into the ordered ones, and keep the place of each value beside it.

    Each lane keeps its smallest values. Of equal values, the earlier stays ahead.
    """
    new = strip
    for start in range(0, len(ordered), lanes(ordered)):
        held, its_place = load(ordered, start), load(places, start)
        store(ordered, start, where_at_most(held, new, held, strip))
        store(places, start, where_at_most(held, new, its_place, place))
        strip, place = (
            where_at_most(held, new, strip, held),
            where_at_most(held, new, place, its_place),
        )


@inlined
def _half_distances(
    own: np.ndarray,
    examples: np.ndarray,
    half_squares: np.ndarray,
    found: np.ndarray,
    bests: np.ndarray,
) -> None:
    """Find half of ``|example|² - 2 row·example`` for a strip of rows, and the best runs' best.

    ``own`` has a strip for each feature, ``found`` one for each example, and ``bests`` one for each
    neighbour.
    """
    n, width = len(examples), lanes(own)
    run = TILE * max(1, n // (_RUNS * TILE))
    bests[:] = np.inf
    for start in range(0, n, run):
        best = filled(own, np.inf)
        for first in range(start, min(start + run, n), TILE):
            tile = project_six(own, 0, width, examples, first, filled(own, 0.0))
            for k in range(TILE):
                strip = minus(half_squares[np.uint64(min(first + k, n - 1))], tile[k])
                store(found, (first + k) * width, strip)
                best = smaller(strip, best)
        _insert_strip(bests, best)


@kernel
def find_nearest(
    panels: np.ndarray,
    examples: np.ndarray,
    half_squares: np.ndarray,
    distances: np.ndarray,
    places: np.ndarray,
) -> None:
    """Fill each row's nearest examples, in order, and its distances from them.

    Both have a row for each lane of the panels. One more is found than they hold, and the first is
    left out if it is the row itself. The k-th nearest example is no farther than the k-th best
    run's best, which leaves few to be sorted.

    ``examples`` is (examples, features), and ``half_squares`` has half of each one's squared
    length. ``distances`` and ``places`` are (lanes, neighbours).
    """
    n, width, size = len(examples), lanes(panels), distances.shape[1] + 1
    own, found = (
        np.empty(panels.shape[1] * width, panels.dtype),
        np.empty((n + TILE) * width, panels.dtype),
    )
    bests, best_places = np.empty(size * width, panels.dtype), np.zeros(size * width, panels.dtype)
    squares = np.empty(width)
    for curve in range(0, len(panels) * PANEL, width):
        squares[:] = 0
        for t in range(panels.shape[1]):  # Spread over a panel, a long strip would not stay in L1.
            store(own, t * width, load(panels, start_of(panels, curve) + t * PANEL))
            for lane in range(width):
                squares[lane] += np.float64(own[np.uint64(t * width + lane)]) ** 2
        _half_distances(own, examples, half_squares, found, bests)
        bound = load(bests, len(bests) - width)
        bests[:] = np.inf
        for i in range(n):
            strip = load(found, i * width)
            if at_most(strip, bound):
                _insert_with_place(bests, best_places, strip, filled(panels, i))
        for lane in range(width):
            skipped = squares[lane] + 2 * bests[lane] <= _SAME * squares[lane]
            for k in range(size - 1):
                at = np.uint64((k + skipped) * width + lane)
                distances[curve + lane, k] = math.sqrt(max(squares[lane] + 2 * bests[at], 0))
                places[curve + lane, k] = best_places[at]
