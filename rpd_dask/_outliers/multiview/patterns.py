"""Features that describe a curve's pattern, and its distance from the nearest examples in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import convolve1d

from ..._kernels.filters import soften, summarize_filtered
from ..._kernels.jit import writable
from ..._kernels.nearest import find_nearest
from ..._kernels.panels import PANEL, aligned_empty, as_panels, as_rows

NEIGHBOURS = 10
_TAPS, _LEVELS = 9, 6
_CURVES_FOR_LEVELS = 32
_MOST_TEXTURES = 128
_MOST_FEATURES = 512


def coarse(rows: np.ndarray) -> np.ndarray:
    """Long rows as the means of short runs, which bounds the cost of a search among them."""
    if (run := -(-rows.shape[1] // _MOST_FEATURES)) == 1:
        return rows
    padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % run)))
    return np.asarray(padded.reshape(len(rows), -1, run).mean(axis=2))


@dataclass(frozen=True)
class Filters:
    """Random filters of zero mean, after Dempster, Petitjean and Webb (2020)."""

    points: int
    starts: np.ndarray  # Which channel, of the units or of the shape, each filter reads.
    dilations: np.ndarray
    taps: np.ndarray
    levels: np.ndarray
    centres: np.ndarray  # Of each feature, in the sample.
    scales: np.ndarray

    @classmethod
    def fit(cls, forms: np.ndarray, points: int, count: int, rng: np.random.Generator) -> "Filters":
        runs = forms.shape[1] // points
        count = max(count, 4 * runs)
        starts = np.arange(count) % runs * points
        widest = np.log2(max(1, (points - 1) / (_TAPS - 1)))
        # Evenly spread, so that every scale of time is covered whatever the seed.
        dilations = (2 ** (widest * (np.arange(count) + 0.5) / count)).astype(np.int64)
        taps = rng.standard_normal((count, _TAPS))
        taps = (taps - taps.mean(axis=1, keepdims=True)).astype(np.float32)
        levels = np.empty((count, _LEVELS), np.float32)
        for f, start in enumerate(starts):
            some = forms[rng.integers(len(forms), size=_CURVES_FOR_LEVELS), start : start + points]
            places = np.arange(points)[:, None] + (np.arange(_TAPS) - _TAPS // 2) * dilations[f]
            filtered = (some[:, places.clip(0, points - 1)] * taps[f]).sum(axis=2)
            levels[f] = np.quantile(filtered, (np.arange(_LEVELS) + rng.random(_LEVELS)) / _LEVELS)
        bare = cls(points, starts, dilations, taps, levels, np.empty(0), np.empty(0))
        features = as_rows(bare._summaries(forms))[: len(forms)]
        low, centres, high = np.quantile(features, [0.15, 0.5, 0.85], axis=0).astype(np.float32)
        scales = np.maximum(high - low, 0.3 * features.std(axis=0, dtype=np.float64)) / 2 + 1e-6
        return cls(points, starts, dilations, taps, levels, centres, scales.astype(np.float32))

    def _summaries(self, forms: np.ndarray) -> np.ndarray:
        panels = as_panels(forms)
        features = aligned_empty((len(panels), len(self.taps) * (2 + _LEVELS), PANEL), np.float32)
        starts, dilations, taps, levels = map(
            writable, (self.starts, self.dilations, self.taps, self.levels)
        )
        summarize_filtered(panels, self.points, starts, dilations, taps, levels, features)
        return features

    def panels(self, forms: np.ndarray) -> np.ndarray:
        """The features, softened so that one wild feature cannot drown the rest."""
        features = self._summaries(forms)
        soften(features, writable(self.centres), writable(self.scales))
        return features

    def features(self, forms: np.ndarray) -> np.ndarray:
        return as_rows(self.panels(forms))[: len(forms)]


def roughness(shapes: np.ndarray, points: int) -> np.ndarray:
    """Around each step of each channel, the mean size of the steps in an eighth of the curve."""
    steps, width = np.abs(np.diff(shapes.reshape(len(shapes), -1, points))), max(3, points // 8)
    if width > _MOST_TEXTURES:  # Running sums, for speed.
        sums = np.pad(steps, ((0, 0), (0, 0), (width // 2 + 1, width // 2)), "symmetric")
        sums, width = sums.cumsum(axis=2, dtype=np.float64), width // 2 * 2 + 1
        return ((sums[:, :, width:] - sums[:, :, :-width]) / width).astype(np.float32)
    return np.asarray(convolve1d(steps, np.full(width, 1 / width), axis=2))


@dataclass(frozen=True)
class Texture:
    """The logarithm of the roughness, in which a stuck sensor stands out as much as a spike."""

    points: int
    floors: np.ndarray

    @classmethod
    def fit(cls, shapes: np.ndarray, points: int) -> "Texture":
        usual = np.median(roughness(shapes, points), axis=0)
        return cls(points, 0.1 * usual + np.float32(1e-3 * usual.mean() + 1e-9))

    def at_each_step(self, shapes: np.ndarray) -> np.ndarray:
        return np.log(roughness(shapes, self.points) + self.floors)

    def features(self, shapes: np.ndarray) -> np.ndarray:
        stride = -(-self.points // _MOST_TEXTURES)
        centred = self.at_each_step(shapes) - np.log(10 * self.floors)
        return centred[:, :, ::stride].reshape(len(shapes), -1)


@dataclass(frozen=True)
class Examples:
    """A row that is among the examples does not count as its own neighbour."""

    rows: np.ndarray

    @cached_property
    def _half_squares(self) -> np.ndarray:
        squares = np.square(self.rows, order="C").sum(axis=1, dtype=np.float64)
        return np.asarray(squares, np.float32) / 2

    def nearest(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distances and the places of each row's neighbours."""
        return self.nearest_to_panels(as_panels(rows), len(rows))

    def nearest_to_panels(self, panels: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        distances = np.empty((len(panels) * PANEL, min(NEIGHBOURS, len(self.rows) - 1)))
        places = np.empty(distances.shape, np.int32)
        find_nearest(panels, writable(self.rows), writable(self._half_squares), distances, places)
        return distances[:n], places[:n]
