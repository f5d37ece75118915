"""Depths built from a curve's rank at each grid point.

``below`` and ``above`` are (points, curves): how many reference curves lie strictly on each side.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._base.depth import DepthEstimator
from .._base.saving import State
from .._curves.curves import Curves
from .._curves.gaps import mask_incomplete
from .._dask.blocks import Array, compute_blocks
from .._engine.rank_table import RankTable

Count = Callable[[np.ndarray, np.ndarray], np.ndarray]  # Of the curves below and above.


def _halfspace(n: int, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Count the curves in the smaller closed half-line (Fraiman and Muniz 2001).

    Ties count twice, once in each half-line.
    """
    return n - np.maximum(below, above)


def _bands(n: int, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Count the ordered pairs whose closed band holds the value (López-Pintado and Romo 2009)."""
    return n * (n - 1) - above * (above - 1) - below * (below - 1)


def _weighted_sum(
    count: Count, below: np.ndarray, above: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return each curve's weighted sum of counts, (1, curves). The weights are (points,)."""
    return np.einsum("t,tn->n", weights, count(below, above))[None]


def _least(count: Count, below: np.ndarray, above: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each curve's least count over the points, (1, curves)."""
    return count(below, above).min(axis=0, keepdims=True)


def _best_values(ordered: np.ndarray, start: int, count: Count) -> list[float]:
    """Return the deepest value in each row of the sorted reference, (points, n)."""
    best = []
    for column in ordered:
        values, below, ties = np.unique(column, return_index=True, return_counts=True)
        scores = count(below.astype(float), (len(column) - below - ties).astype(float))
        best.append(values[scores.argmax()])
    return best


class _PointwiseDepth(DepthEstimator):
    """A depth that counts reference curves at each grid point.

    Counts are summed as whole numbers and divided last, so equal depths are exactly equal.
    """

    def __init__(
        self,
        missing: str = "raise",
        *,
        grid: ArrayLike | None = None,
        channel: Hashable | None = None,
        dim: Hashable | None = None,
    ) -> None:
        self.missing = missing
        self.grid = grid
        self.channel = channel
        self.dim = dim

    @abstractmethod
    def _count(self) -> tuple[Count, int]:
        """Return the function that counts at one point, and the total that its count is out of.

        The function is given the curves below and above.
        """

    def _fit_one(self, curves: Curves) -> None:
        self._table = RankTable.from_reference(self._begin_fit(curves))
        self.n_curves_ = self._table.n

    def _over_points(self, reduce: Callable[..., np.ndarray], curves: Curves) -> Array:
        values = self._map(mask_incomplete, curves, cost=1, columns=curves.values.shape[1])
        return self._table.summarise(
            partial(reduce, self._count()[0]), 1, values, self._grid.quadrature()
        )

    def _score_one(self, curves: Curves) -> Array:
        return self._over_points(_weighted_sum, curves).sum(axis=1) / (
            float(self._count()[1]) * curves.values.shape[1]
        )

    def _maximiser(self, curves: Curves, depths: np.ndarray) -> np.ndarray:
        return np.concatenate(
            compute_blocks("Medians", _best_values, self._table.ordered, self._count()[0])
        )

    def _state(self) -> State:
        return super()._state() | {"ordered": self._table.ordered.reshape(-1)}

    def _restore(self, state: State) -> None:
        super()._restore(state)
        self._table = RankTable.from_flat(state["ordered"], self.n_curves_)


class IntegratedDepth(_PointwiseDepth):
    """Integrated halfspace depth (FD; Fraiman and Muniz 2001).

    The mean over the grid of the smaller of two shares: the reference curves at or above the
    curve, and those at or below it.

    Parameters
    ----------
    missing, grid, channel, dim : optional
        As for :class:`ProjectionDepth`.

    Attributes
    ----------
    n_curves_ : int
        Curves in the fit.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> reference = [[1, 1], [2, 2], [3, 3], [4, 4]]
    >>> rpd.IntegratedDepth().fit(reference).score_samples([[2, 3], [2, 9]]).round(2)
    array([0.5 , 0.25])
    """

    _SELF_COUNT = 1

    def _count(self) -> tuple[Count, int]:
        return partial(_halfspace, self.n_curves_), self.n_curves_


class InfimalDepth(IntegratedDepth):
    """Infimal halfspace depth (ID; Mosler 2013): as :class:`IntegratedDepth`, with the minimum.

    A new curve that leaves the reference's envelope has depth 0.

    Parameters
    ----------
    missing, grid, channel, dim : optional
        As for :class:`ProjectionDepth`.

    Attributes
    ----------
    n_curves_ : int
        Curves in the fit.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> reference = [[1, 1], [2, 2], [3, 3], [4, 4]]
    >>> rpd.InfimalDepth().fit(reference).score_samples([[2, 3], [2, 9]]).round(2)
    array([0.5, 0. ])
    """

    def _score_one(self, curves: Curves) -> Array:
        with np.errstate(invalid="ignore"):
            return self._over_points(_least, curves).min(axis=1) / self.n_curves_


class ModifiedBandDepth(_PointwiseDepth):
    """Modified band depth (MBD; López-Pintado and Romo 2009).

    The mean over the grid of the share of pairs of reference curves whose closed band holds
    the curve.

    Parameters
    ----------
    missing, grid, channel, dim : optional
        As for :class:`ProjectionDepth`.

    Attributes
    ----------
    n_curves_ : int
        Curves in the fit.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> reference = [[1, 1], [2, 2], [3, 3], [4, 4]]
    >>> rpd.ModifiedBandDepth().fit(reference).score_samples([[2, 3], [2, 9]]).round(2)
    array([0.83, 0.42])
    """

    _SELF_COUNT = 2

    def _count(self) -> tuple[Count, int]:
        return partial(_bands, self.n_curves_), self.n_curves_ * (self.n_curves_ - 1)
