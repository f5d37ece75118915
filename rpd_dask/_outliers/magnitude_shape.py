"""The magnitude-shape plot as a detector."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import chi2

from .._chunked.blocks import Array, map_rows
from .._chunked.execute import compute
from .._curves.curves import Curves
from .._curves.gaps import blank_incomplete
from .._engine.median_mad import pointwise_median_mad
from .._parameters import seed_from
from .classical import ClassicalDetector, positive_scale
from .mcd import ellipses, squared_distances, tightest_half
from .thresholds import Threshold

_GAUSSIAN_MAD = 1.4826
_MOST_OUTLYING = 1e60  # Its fourth power, which the covariance takes, is still finite.


def _mean_and_variance(
    medians: np.ndarray, scales: np.ndarray, weights: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    with np.errstate(over="ignore"):
        outlyingness = ((blank_incomplete(rows) - medians) / scales).clip(
            -_MOST_OUTLYING, _MOST_OUTLYING
        )
    mean = (outlyingness * weights).mean(axis=1)
    squares = ((outlyingness - mean[:, None]) ** 2 * weights).sum(axis=1)
    return np.column_stack([mean, squares / max(1, len(weights) - 1)])


def _distances(ellipse: np.ndarray, points: np.ndarray, start: int) -> np.ndarray:
    return squared_distances(points.T, ellipse)


class MagnitudeShape(ClassicalDetector):
    """Flags curves by the mean and the variance of their pointwise outlyingness (MS-plot).

    Dai and Genton (2018, 2019). Where the pointwise MAD is 0, the smallest one elsewhere
    stands in. The cutoff on the robust squared distance D is 32.3 + 2000/n + 800000/n³, a
    smooth fit to the table of the R package fdaoutlier. ``score_samples`` is 1 / (1 + √D).

    Parameters
    ----------
    missing, random_state, grid, channel
        As for :class:`ProjectionDepth`.

    Attributes
    ----------
    cutoff_ : float
        On the squared distance.
    """

    _FITTED = ("cutoff_", "_medians", "_scales", "_ellipse")

    def __init__(
        self,
        missing: str = "raise",
        random_state: Any = 0,
        *,
        grid: Any = None,
        channel: Hashable | None = None,
    ) -> None:
        self.missing = missing
        self.random_state = random_state
        self.grid = grid
        self.channel = channel

    def indices(self, X: Any) -> xr.Dataset:
        """Each curve's magnitude ``mo``, shape ``vo``, and robust squared ``distance``."""
        curves = self._query_input(X, None)
        points = self._points(curves)
        return self._labelled(
            curves, {"mo": points[:, 0], "vo": points[:, 1], "distance": self._distances(points)}
        )

    def _points(self, curves: Curves) -> Array:
        function = partial(_mean_and_variance, self._medians, self._scales, self._grid.quadrature())
        return self._map(
            function, self._require_scorable(curves), cost=len(self._scales), columns=2
        )

    def _distances(self, points: Array) -> Array:
        return map_rows(partial(_distances, self._ellipse), points, cost=1)

    def _learn(self, curves: Curves, groups: Any, *, score: bool) -> None:
        self._medians, mads = pointwise_median_mad(self._begin_fit(curves))
        self._scales = _GAUSSIAN_MAD * positive_scale(mads, curves.grid)
        (points,) = compute("Magnitude and shape", self._points(curves))
        points = np.ascontiguousarray(points[~np.isnan(points[:, 0])].T)
        n = points.shape[1]
        raw = squared_distances(points, tightest_half(points, seed_from(self.random_state)))
        share = min((n + 3) // 2, n - 1) / n
        retained = raw <= chi2.ppf(0.975, 2) * np.quantile(raw, share) / chi2.ppf(share, 2)
        self._ellipse = ellipses(points[:, retained], ddof=1)
        self.n_curves_, self.cutoff_ = n, 32.3 + 2000 / n + 800_000 / n**3

    def _score(self, curves: Curves, groups: Any = None) -> Array:
        return 1 / (1 + np.sqrt(self._distances(self._points(curves))))

    def _calibrate(self, curves: Curves, scores: np.ndarray, groups: Any = None) -> np.ndarray:
        reason = f"Curves at a robust squared distance above {self.cutoff_:.1f} are flagged."
        self._thresholds = [Threshold(1 / (1 + self.cutoff_**0.5), "MS-plot", reason)]
        return np.asarray(scores < self.threshold_)
