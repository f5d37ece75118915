"""The magnitude-shape plot as a detector."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.stats import chi2

from .._base.saving import State
from .._base.scorer import Threshold
from .._curves.curves import Curves, CurvesLike
from .._curves.gaps import mask_incomplete
from .._curves.grouping import By
from .._dask.blocks import Array, map_rows
from .._dask.execution import compute
from .._dask.sorting import SortedValues
from .._engine.median_mad import pointwise_median_mad
from .._validation import Seed, seed_from
from .mcd import ellipses, fit_mcd, squared_distances
from .per_group import PerGroupDetector, indices_dataset, positive_scale

_GAUSSIAN_MAD = 1.4826
_MAX_OUTLYING = 1e60  # Its fourth power, which the covariance takes, is still finite.


def _mean_and_variance(
    medians: np.ndarray, scales: np.ndarray, weights: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Return the mean and the variance of each curve's pointwise outlyingness, as (curves, 2).

    These are MO and VO of Dai and Genton (2019). The first three arrays are (points,).
    """
    with np.errstate(over="ignore"):
        outlyingness = ((mask_incomplete(rows) - medians) / scales).clip(
            -_MAX_OUTLYING, _MAX_OUTLYING
        )
    mean = (outlyingness * weights).mean(axis=1)
    squares = ((outlyingness - mean[:, None]) ** 2 * weights).sum(axis=1)
    return np.column_stack([mean, squares / max(1, len(weights) - 1)])


def _distances(ellipse: np.ndarray, points: np.ndarray, start: int) -> np.ndarray:
    return squared_distances(points.T, ellipse)


class MagnitudeShape(PerGroupDetector):
    """Flags curves by the mean and the variance of their pointwise outlyingness (MS-plot).

    Dai and Genton (2018, 2019). Where the pointwise MAD is 0, the smallest one elsewhere
    stands in. The cutoff on the robust squared distance D is 32.3 + 2000/n + 800000/n³, a
    smooth fit to the table of the R package fdaoutlier. ``score_samples`` is 1 / (1 + √D).

    Parameters
    ----------
    missing, random_state, grid, channel, dim : optional
        As for :class:`ProjectionDepth`.
    by, holidays : optional
        As for :class:`GroupedDepth`. A copy is fitted to each group, and kept in ``detectors_``.
    threshold : float in [0, 1], optional
        In place of the method's own cutoff: flag the curves that score below this.

    Attributes
    ----------
    cutoff_ : float
        On the squared distance.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D3", n=100, m=2)  # Two are rough.
    >>> labels = rpd.MagnitudeShape().fit_predict(curves)
    >>> labels[curves.label == 1].to_numpy()
    array([-1, -1])
    """

    def __init__(
        self,
        missing: str = "raise",
        random_state: Seed = 0,
        *,
        grid: ArrayLike | None = None,
        channel: Hashable | None = None,
        dim: Hashable | None = None,
        by: By | None = None,
        holidays: str | None = None,
        threshold: float | None = None,
    ) -> None:
        self.missing = missing
        self.random_state = random_state
        self.grid = grid
        self.channel = channel
        self.dim = dim
        self.by = by
        self.holidays = holidays
        self.threshold = threshold

    def indices(self, X: CurvesLike) -> xr.Dataset:
        """Return where each curve lies in the MS-plot.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            Curves on the grid of the fit.

        Returns
        -------
        xarray.Dataset
            The magnitude ``mo``, the shape ``vo``, and the robust squared ``distance``.
        """
        return indices_dataset(self, X, "mo", "vo", "distance")

    def _indices(self, curves: Curves) -> dict[str, Array]:
        points = self._points(curves)
        return {"mo": points[:, 0], "vo": points[:, 1], "distance": self._distances(points)}

    def _points(self, curves: Curves) -> Array:
        function = partial(_mean_and_variance, self._medians, self._scales, self._grid.quadrature())
        return self._map(function, curves, cost=len(self._scales), columns=2)

    def _distances(self, points: Array) -> Array:
        return map_rows(partial(_distances, self._ellipse), points, cost=1)

    def _fit_one(self, curves: Curves) -> None:
        self._medians, mads = pointwise_median_mad(self._begin_fit(curves))
        self._scales = _GAUSSIAN_MAD * positive_scale(mads, curves.grid)
        (points,) = compute("Magnitude and shape", self._points(curves))
        points = np.ascontiguousarray(points[~np.isnan(points[:, 0])].T)
        n = points.shape[1]
        raw = squared_distances(points, fit_mcd(points, seed_from(self.random_state)))
        share = min((n + 3) // 2, n - 1) / n
        retained = raw <= chi2.ppf(0.975, 2) * np.quantile(raw, share) / chi2.ppf(share, 2)
        self._ellipse = ellipses(points[:, retained], ddof=1)
        self.cutoff_ = 32.3 + 2000 / n + 800_000 / n**3

    def _score_one(self, curves: Curves) -> Array:
        return 1 / (1 + np.sqrt(self._distances(self._points(curves))))

    def _threshold_one(self, scores: SortedValues) -> Threshold:
        reason = f"Curves at a robust squared distance above {self.cutoff_:.1f} are flagged."
        return Threshold(1 / (1 + self.cutoff_**0.5), "MS-plot", reason)

    def _state_one(self) -> State:
        return {
            "cutoff": self.cutoff_,
            "medians": self._medians,
            "scales": self._scales,
            "ellipse": self._ellipse,
        }

    def _restore_one(self, state: State) -> None:
        self.cutoff_, self._ellipse = state["cutoff"], state["ellipse"]
        self._medians, self._scales = state["medians"], state["scales"]


def cutoff_outline(detector: MagnitudeShape) -> np.ndarray:
    """Return points on the ellipse beyond which curves are flagged: a row of mo, and one of vo."""
    angles, ellipse = np.linspace(0, 2 * np.pi, 400), detector._ellipse
    centre = ellipse[:2, None]
    rays = np.array([np.cos(angles), np.sin(angles)]) * np.sqrt(ellipse[2:4, None])
    return centre + rays * np.sqrt(detector.cutoff_ / squared_distances(centre + rays, ellipse))
