"""The outliergram."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._base.saving import State
from .._base.scorer import Threshold
from .._curves.curves import Curves, CurvesLike
from .._curves.gaps import mask_incomplete
from .._curves.grouping import By
from .._dask.blocks import Array, rows_at
from .._dask.execution import compute
from .._dask.sorting import SortedValues
from .._engine.rank_table import RankTable
from .._validation import check_number
from .per_group import PerGroupDetector, indices_dataset
from .thresholds import inclusive_threshold

_ROUNDING = 1e-9  # Distances that differ by less are equal.
_EDGE = 0.05  # The share of curves, at the top and at the bottom, that may be shifted.


def _sums(n: int, below: np.ndarray, above: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the numerators of the epigraph index, and of band depth on mid-ranks.

    ``below`` and ``above`` are (points, curves), and the result is (2, curves).
    """
    rank = (n + 1 + below - above) / 2
    return np.einsum("t,ktn->kn", weights, np.stack([n - below, (rank - 1) * (n - rank) + n - 1]))


def _counts(below: np.ndarray, above: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Interleave the counts below and above, each (points, curves), as (2 x points, curves)."""
    return np.stack([below, above], axis=1).reshape(-1, below.shape[1])


def parabola(mei: Array, n: int) -> Array:
    """Return the band depth of a curve that crosses no other (Arribas-Gil and Romo 2014)."""
    return -2 / (n * (n - 1)) + 2 * (n + 1) / (n - 1) * mei - 2 * n / (n - 1) * mei**2


class Outliergram(PerGroupDetector):
    """Flags curves whose band depth is too small for their height in the sample.

    Arribas-Gil and Romo (2014), unadjusted, with the conventions of the R package roahd. In
    ``fit_predict``, a curve at the very top or bottom is also tried shifted toward the others.
    If half of the distances are equal, only larger ones are flagged. ``score_samples`` is
    1 / (2 + distance).

    Parameters
    ----------
    factor : float, default 1.5
        The cutoff lies this many interquartile ranges above the distances' third quartile.
    missing, grid, channel, dim : optional
        As for :class:`ProjectionDepth`.
    by, holidays : optional
        As for :class:`GroupedDepth`. A copy is fitted to each group, and kept in ``detectors_``.
    threshold : float in [0, 1], optional
        In place of the method's own cutoff: flag the curves that score below this.

    Attributes
    ----------
    cutoff_ : float
        On the distance.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D4", n=100, m=2)  # Two are out of phase.
    >>> labels = rpd.Outliergram().fit_predict(curves)
    >>> labels[curves.label == 1].to_numpy()
    array([-1, -1])
    """

    def __init__(
        self,
        factor: float = 1.5,
        missing: str = "raise",
        *,
        grid: ArrayLike | None = None,
        channel: Hashable | None = None,
        dim: Hashable | None = None,
        by: By | None = None,
        holidays: str | None = None,
        threshold: float | None = None,
    ) -> None:
        self.factor = factor
        self.missing = missing
        self.grid = grid
        self.channel = channel
        self.dim = dim
        self.by = by
        self.holidays = holidays
        self.threshold = threshold

    def indices(self, X: CurvesLike) -> xr.Dataset:
        """Return where each curve lies in the outliergram.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            Curves on the grid of the fit.

        Returns
        -------
        xarray.Dataset
            The modified epigraph index ``mei``, the modified band depth ``mbd``, and the
            ``distance`` below the parabola.
        """
        return indices_dataset(self, X, "mei", "mbd", "distance")

    def _fit_one(self, curves: Curves) -> None:
        check_number("factor", self.factor, 0, np.inf, "()")
        self._table = RankTable.from_reference(self._begin_fit(curves))
        self.cutoff_ = np.inf

    def _values(self, curves: Curves) -> Array:
        return self._map(mask_incomplete, curves, cost=1, columns=curves.values.shape[1])

    def _indices(self, curves: Curves) -> dict[str, Array]:
        weights = self._grid.quadrature()
        sums = self._table.summarise(
            partial(_sums, self.n_curves_), 2, self._values(curves), weights
        )
        return self._from_sums(sums[:, ::2].sum(axis=1), sums[:, 1::2].sum(axis=1), len(weights))

    def _from_sums(self, epigraphs: Array, bands: Array, points: int) -> dict[str, Array]:
        n = self.n_curves_
        mei, mbd = epigraphs / (n * points), bands / (n * (n - 1) / 2 * points)
        return {"mei": mei, "mbd": mbd, "distance": parabola(mei, n) - mbd}

    def _score_one(self, curves: Curves) -> Array:
        return 1 / (2 + self._indices(curves)["distance"])

    def _threshold_one(self, scores: SortedValues) -> Threshold:
        reason = f"Curves lying {self.cutoff_:.3g} or more below the parabola are flagged."
        return inclusive_threshold(1 / (2 + self.cutoff_), "outliergram", reason)

    def _calibrate_one(self, curves: Curves, scores: np.ndarray) -> np.ndarray:
        indices = self._indices(curves)
        mei, distance = compute("Epigraph index", indices["mei"], indices["distance"])
        lower, upper = np.nanquantile(distance, [0.25, 0.75])
        self.cutoff_ = float(upper + max(self.factor * (upper - lower), _ROUNDING))
        flagged, self._also_flagged = super()._calibrate_one(curves, scores), []
        if flagged.any() and self._asked_threshold() is None:
            values, ordered = self._values(curves), self._table.ordered
            ends = np.nanargmin(values, axis=0), np.nanargmax(values, axis=0)
            gaps = ordered[:, 1] - ordered[:, 0], ordered[:, -2] - ordered[:, -1]
            lowest, highest, up, down = compute("Envelope", *ends, *gaps)
            low = ~flagged & (mei >= np.nanquantile(mei, 1 - _EDGE))
            high = ~flagged & (mei <= np.nanquantile(mei, _EDGE))
            shifts = [(i, up[lowest == i].min()) for i in np.unique(lowest) if low[i]]
            shifts += [(i, down[highest == i].max()) for i in np.unique(highest) if high[i]]
            if shifts:
                rows, amounts = map(np.array, zip(*shifts, strict=True))
                odd = rows[self._shifted_distances(rows_at(values, rows), amounts) >= self.cutoff_]
                flagged[odd], self._also_flagged = True, odd.tolist()
        return flagged

    def _shifted_distances(self, originals: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Return the distance below the parabola of each curve, once it is shifted by its amount.

        Each shifted curve takes its original's place in the sample. ``originals`` is (curves,
        points), and ``amounts`` and the result are (curves,).
        """
        shifted, weights = originals + amounts[:, None], self._grid.quadrature()
        counts = self._table.summarise(_counts, 2, shifted, weights, per_point=True)
        below = counts[:, ::2] - (originals < shifted)
        above = counts[:, 1::2] - (originals > shifted)
        epigraphs, bands = _sums(self.n_curves_, below.T, above.T, weights)
        distances = self._from_sums(epigraphs, bands, len(weights))["distance"]
        # A flat curve lands on its neighbour, and only the ties would make it look odd.
        return np.where((below + above < self.n_curves_ - 1).all(axis=1), -np.inf, distances)

    def _state_one(self) -> State:
        return {
            "cutoff": self.cutoff_,
            "shifted": self._also_flagged,
            "ordered": self._table.ordered.reshape(-1),
        }

    def _restore_one(self, state: State) -> None:
        self.cutoff_, self._also_flagged = state["cutoff"], state.get("shifted", [])
        self._table = RankTable.from_flat(state["ordered"], self.n_curves_)
