"""Depths built from a curve's rank at each grid point."""

from abc import abstractmethod
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from .._chunked.blocks import Array, collect
from .._curves.curves import Curves
from .._curves.gaps import blank_incomplete
from .._engine.rank_table import RankTable
from .._models.depth import DepthEstimator
from .._models.saving import State


def _halfspace(n: int, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The curves in the smaller closed half-line; ties count on both sides."""
    return n - np.maximum(below, above)


def _bands(n: int, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The ordered pairs of curves whose closed band holds the value."""
    return n * (n - 1) - above * (above - 1) - below * (below - 1)


def _weighted_sum(
    count: Any, below: np.ndarray, above: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    return np.einsum("t,tn->n", weights, count(below, above))[None]


def _least(count: Any, below: np.ndarray, above: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return count(below, above).min(axis=0, keepdims=True)


def _best_values(ordered: np.ndarray, start: int, count: Any) -> list[float]:
    best = []
    for column in ordered:
        values, below, ties = np.unique(column, return_index=True, return_counts=True)
        scores = count(below.astype(float), (len(column) - below - ties).astype(float))
        best.append(values[scores.argmax()])
    return best


class _PointwiseDepth(DepthEstimator):
    """Counts are summed as whole numbers and divided last, so equal depths are exactly equal."""

    def __init__(
        self, missing: str = "raise", *, grid: Any = None, channel: Hashable | None = None
    ) -> None:
        self.missing = missing
        self.grid = grid
        self.channel = channel

    @abstractmethod
    def _count(self) -> tuple[Any, int]:
        """What is counted at one point, given the curves below and above; and out of how many."""

    def _fit(self, curves: Curves) -> None:
        self._table = RankTable.of(self._begin_fit(curves))
        self.n_curves_ = self._table.n

    def _over_points(self, reduce: Any, curves: Curves) -> Array:
        values = self._map(blank_incomplete, curves, cost=1, columns=curves.values.shape[1])
        return self._table.summarise(
            partial(reduce, self._count()[0]), 1, values, self._grid.quadrature()
        )

    def _depth(self, curves: Curves) -> Array:
        return self._over_points(_weighted_sum, curves).sum(axis=1) / (
            float(self._count()[1]) * curves.values.shape[1]
        )

    def _maximiser(self, curves: Curves, depths: np.ndarray) -> np.ndarray:
        return np.concatenate(
            collect("Medians", _best_values, self._table.ordered, self._count()[0])
        )

    def _state(self) -> State:
        return super()._state() | {"ordered": self._table.ordered.reshape(-1)}

    def _restore(self, state: State) -> None:
        super()._restore(state)
        self._table = RankTable.from_flat(state["ordered"], self.n_curves_)


class IntegratedDepth(_PointwiseDepth):
    """Integrated halfspace depth (FD; Fraiman and Muniz 2001).

    The mean over the grid of the smaller of two shares: the reference curves at or above the
    curve, and those at or below it. ``missing``, ``grid`` and ``channel`` are as for
    :class:`ProjectionDepth`.
    """

    _SELF_COUNT = 1

    def _count(self) -> tuple[Any, int]:
        return partial(_halfspace, self.n_curves_), self.n_curves_


class InfimalDepth(IntegratedDepth):
    """Infimal halfspace depth (ID; Mosler 2013): as :class:`IntegratedDepth`, with the minimum.

    A new curve that leaves the reference's envelope has depth 0.
    """

    def _depth(self, curves: Curves) -> Array:
        with np.errstate(invalid="ignore"):
            return self._over_points(_least, curves).min(axis=1) / self.n_curves_


class ModifiedBandDepth(_PointwiseDepth):
    """Modified band depth (MBD; López-Pintado and Romo 2009).

    The mean over the grid of the share of pairs of reference curves whose closed band holds
    the curve. ``missing``, ``grid`` and ``channel`` are as for :class:`ProjectionDepth`.
    """

    _SELF_COUNT = 2

    def _count(self) -> tuple[Any, int]:
        return partial(_bands, self.n_curves_), self.n_curves_ * (self.n_curves_ - 1)
