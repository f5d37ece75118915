"""Features that describe a curve's pattern, and its distance from the nearest examples in them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..._kernels.jit import writable
from ..._kernels.multiview.neighbours import find_nearest, soften, summarize_filtered
from ..._kernels.panels import PANEL, aligned_empty, as_panels, as_rows
from ..._kernels.short_rows import fill_moving_means
from . import config


def coarsen(rows: np.ndarray) -> np.ndarray:
    """Shorten long rows to the means of short runs, to bound the cost of a search among them."""
    if (run := -(-rows.shape[1] // config.MAX_SHAPE_FEATURES)) == 1:
        return rows
    padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % run)))
    return np.asarray(padded.reshape(len(rows), -1, run).mean(axis=2))


def smoothing_width(points: int) -> int:
    """Return the width of a moving mean: about an eighth of a curve, and odd for a long one."""
    width = max(config.MIN_ROUGHNESS_WINDOW, points // config.ROUGHNESS_WINDOWS)
    return width | (width > config.MAX_ROUGHNESS_FEATURES)


def roughness(shapes: np.ndarray, points: int) -> np.ndarray:
    """Return the mean size of the steps around each step, as (curves, channels, points - 1)."""
    steps = np.abs(np.diff(shapes.reshape(-1, points)))
    fill_moving_means(steps, smoothing_width(points), means := np.empty_like(steps))
    return means.reshape(len(shapes), -1, points - 1)


@dataclass(frozen=True)
class RandomFilters:
    """Random filters of zero mean, after ROCKET (Dempster, Petitjean and Webb 2020).

    Each gives these features: the maximum, the minimum, and the count above each of its levels.
    """

    points: int
    starts: np.ndarray  # (filters,): where the channel that it reads starts in a normalized curve
    dilations: np.ndarray  # (filters,)
    taps: np.ndarray  # (filters, taps)
    levels: np.ndarray  # (filters, levels)
    centres: np.ndarray  # (features,): in the sample
    scales: np.ndarray  # (features,)

    @classmethod
    def fit(cls, normalized: np.ndarray, points: int, count: int, rng: np.random.Generator) -> Self:
        n_taps, n_levels = config.FILTER_TAPS, config.FILTER_LEVELS
        runs = normalized.shape[1] // points
        count = max(count, config.MIN_FILTERS_PER_CHANNEL * runs)
        starts = np.arange(count) % runs * points
        widest = np.log2(max(1, (points - 1) / (n_taps - 1)))
        # Evenly spread, so that every scale of time is covered whatever the seed.
        dilations = (2 ** (widest * (np.arange(count) + 0.5) / count)).astype(np.int64)
        taps = rng.standard_normal((count, n_taps))
        taps = (taps - taps.mean(axis=1, keepdims=True)).astype(np.float32)
        levels = np.empty((count, n_levels), np.float32)
        for f, start in enumerate(starts):
            chosen = rng.integers(len(normalized), size=config.CURVES_FOR_LEVELS)
            some = normalized[chosen, start : start + points]
            places = np.arange(points)[:, None] + (np.arange(n_taps) - n_taps // 2) * dilations[f]
            filtered = (some[:, places.clip(0, points - 1)] * taps[f]).sum(axis=2)
            shares = (np.arange(n_levels) + rng.random(n_levels)) / n_levels
            levels[f] = np.quantile(filtered, shares)
        unscaled = cls(points, starts, dilations, taps, levels, np.empty(0), np.empty(0))
        features = as_rows(unscaled._raw_features(normalized))[: len(normalized)]
        low, centres, high = np.quantile(features, config.FEATURE_QUANTILES, axis=0).astype("f4")
        floors = config.FEATURE_SCALE_FLOOR * features.std(axis=0, dtype=np.float64)
        scales = np.maximum(high - low, floors) / 2 + 1e-6
        return cls(points, starts, dilations, taps, levels, centres, scales.astype(np.float32))

    def _raw_features(self, normalized: np.ndarray) -> np.ndarray:
        panels, count = as_panels(normalized), len(self.taps) * (2 + self.levels.shape[1])
        features = aligned_empty((len(panels), count, PANEL), np.float32)
        starts, dilations, taps, levels = map(
            writable, (self.starts, self.dilations, self.taps, self.levels)
        )
        summarize_filtered(panels, self.points, starts, dilations, taps, levels, features)
        return features

    def panels(self, normalized: np.ndarray) -> np.ndarray:
        """Return the features as (panels, features, 64), softened so that none drowns the rest."""
        features = self._raw_features(normalized)
        soften(features, writable(self.centres), writable(self.scales))
        return features

    def features(self, normalized: np.ndarray) -> np.ndarray:
        """Return the softened features of normalized curves, as (curves, features)."""
        return as_rows(self.panels(normalized))[: len(normalized)]


@dataclass(frozen=True)
class NeighbourIndex:
    """Exact nearest neighbours. A row that is among the examples is not its own neighbour."""

    rows: np.ndarray  # (examples, features)

    @cached_property
    def _half_squares(self) -> np.ndarray:
        squares = np.square(self.rows, order="C").sum(axis=1, dtype=np.float64)
        return np.asarray(squares, np.float32) / 2

    def nearest(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distances and places of each row's neighbours, both (rows, neighbours)."""
        return self.nearest_to_panels(as_panels(rows), len(rows))

    def nearest_to_panels(self, panels: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        distances = np.empty((len(panels) * PANEL, min(config.N_NEIGHBOURS, len(self.rows) - 1)))
        places = np.empty(distances.shape, np.int32)
        find_nearest(panels, writable(self.rows), writable(self._half_squares), distances, places)
        return distances[:n], places[:n]

    def local_scales(self) -> np.ndarray:
        """Return each example's mean distance from its own neighbours."""
        own = self.nearest(self.rows)[0].mean(axis=1)
        return np.asarray(own + config.LOCAL_SCALE_FLOOR * np.median(own) + 1e-6)

    def relative_distances(
        self, rows: np.ndarray, local_scales: np.ndarray, exponent: float
    ) -> np.ndarray:
        """Return each row's mean distance from its neighbours, partly excused by their own.

        Sparse kinds of curve need that excuse. With an exponent of 1, this is about the local
        outlier factor (Breunig and others 2000).
        """
        distances, places = self.nearest(rows)
        return np.asarray(distances.mean(axis=1) / local_scales[places].mean(axis=1) ** exponent)
