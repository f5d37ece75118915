"""The interface of a depth."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._chunked.blocks import Array, rows_at
from .._curves.curves import Curves
from .estimator import CurveEstimator


class DepthEstimator(CurveEstimator):
    @abstractmethod
    def _fit(self, curves: Curves) -> Array | None:
        """Fit; return the curves' own depths if they come for free."""

    @abstractmethod
    def _depth(self, curves: Curves) -> Array: ...

    def fit(self, X: Any, y: Any = None) -> Self:
        """Take ``X`` as the reference sample. This computes, even if ``X`` is lazy."""
        self._fit(self._fit_input(X))
        return self

    def fit_score(self, X: Any, y: Any = None) -> Any:
        """``fit(X).score_samples(X)``, sharing work between the two where it can."""
        curves = self._fit_input(X)
        depths = self._fit(curves)
        return curves.per_curve(self._depth(curves) if depths is None else depths, "depth")

    def score_samples(self, X: Any) -> Any:
        """The depth of each curve, of the same kind as ``X``: labelled, and lazy, if that is."""
        curves = self._query_input(X)
        return curves.per_curve(self._depth(curves), "depth")

    def _fit_input(self, X: Any) -> Curves:
        curves = self._as_curves(X)
        self._check_parameters(curves)  # Before anything is read.
        return curves.held()

    def _query_input(self, X: Any) -> Curves:
        check_is_fitted(self)
        return self._require_scorable(self._as_curves(X))

    @staticmethod
    def _oddness(depths: np.ndarray) -> np.ndarray:
        """A decreasing scale on which ordinary curves' depths are about Gaussian."""
        return -depths

    @staticmethod
    def _depth_at(oddness: float) -> float:
        return -oddness

    # In the depth of a reference curve, how many n-ths are owed to its counting itself.
    _SELF_COUNT = 0

    def _without_self(self, depths: np.ndarray) -> np.ndarray:
        """Correct the reference curves' own depths, as the k-sample test needs."""
        n, own = self.n_curves_, self._SELF_COUNT
        return (depths - own / n) * (n / (n - own))

    def _maximiser(self, curves: Curves, depths: np.ndarray) -> np.ndarray:
        """The deepest curve that can be found, given the reference and its depths."""
        return rows_at(curves.values, [int(np.nanargmax(depths))])[0]

    def _share(self, common: dict[Any, Any]) -> None:
        """Give up any part of the fit that ``common`` can hold once for many models."""
