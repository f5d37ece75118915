"""Summaries of curves after short filters, which hardly change when a curve shifts in time."""

import math

import numpy as np

from .jit import kernel
from .panels import PANEL
from .series import log
from .simd import filled, lanes, larger, load, multiply_add, smaller, store, where_at_most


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
    """For each filter: the maximum, the minimum, and the count above each level.

    A filter reads ``points`` values from its start, and repeats the ends. ``features`` has the
    layout of panels.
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
    """Standardize panels of features in place, and take the inverse hyperbolic sine."""
    for panel in range(len(features)):
        for f in range(len(centres)):
            centre, factor = centres[f], 1 / np.float64(scales[f])
            for lane in range(PANEL):
                scaled = (features[panel, f, lane] - centre) * factor
                size = abs(scaled) if abs(scaled) < 1e15 else 1e15
                features[panel, f, lane] = math.copysign(
                    log(size + math.sqrt(size * size + 1)), scaled
                )
