"""The methods that every depth has."""

from __future__ import annotations

from abc import abstractmethod
from typing import Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._chunked.blocks import Array
from .._curves.curves import Curves, CurvesLike, Labels, PerCurve
from .._errors import InputError
from .estimator import CurveEstimator
from .partitions import by_partition
from .step import DepthStep


class DepthEstimator(DepthStep, CurveEstimator):
    # In the depth of a reference curve, how many n-ths are owed to its counting itself.
    _SELF_COUNT = 0

    @abstractmethod
    def _fit(self, curves: Curves) -> None: ...

    def _fit_scoring(self, curves: Curves, portable: bool = False) -> Array | None:
        """Fit; return the curves' own depths if that is cheaper than to score them afterwards.

        Unless ``portable``, lazy depths may rest on results that the cluster holds.
        """
        self._fit(curves)
        return None

    @abstractmethod
    def _depth(self, curves: Curves) -> Array: ...

    def fit(self, X: CurvesLike, y: object = None) -> Self:
        """Take ``X`` as the reference sample. This computes, even if ``X`` is lazy.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            One curve a row.
        y : ignored

        Returns
        -------
        self
        """
        self._learn(self._prepare(X), None, score=False)
        return self

    def fit_score(self, X: CurvesLike, y: object = None) -> PerCurve:
        """``fit(X).score_samples(X)``, sharing work between the two where it can.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            One curve a row.
        y : ignored

        Returns
        -------
        array, Series, Dask array or DataArray
            The depth of each curve.
        """
        curves = self._prepare(X)
        depths = self._learn(curves, None, score=True, portable=True)
        assert depths is not None
        return curves.per_curve(curves.like_values(depths), "depth")

    @by_partition
    def score_samples(self, X: CurvesLike) -> PerCurve:
        """The depth of each curve in the reference sample.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            Curves on the grid of the fit.

        Returns
        -------
        array, Series, Dask array or DataArray
            Of the same kind as ``X``: labelled, and lazy, if that is.
        """
        curves = self._query(X)
        return curves.per_curve(self._depth(curves), "depth")

    def _query(self, X: CurvesLike) -> Curves:
        check_is_fitted(self)
        return self._prepare_query(X)

    def _learn(
        self, curves: Curves, groups: Labels | None, *, score: bool, portable: bool = False
    ) -> Array | None:
        self._check_parameters(curves)  # Before anything is read.
        curves = curves.held()
        if not score:
            self._fit(curves)
            return None
        depths = self._fit_scoring(curves, portable)
        return self._score(curves, groups) if depths is None else depths

    def _score(self, curves: Curves, groups: Labels | None) -> Array:
        check_is_fitted(self)
        if groups is not None:
            raise InputError(f"groups= was given, but this {type(self).__name__} has no groups.")
        return self._depth(curves)

    def _held_out(self, scores: np.ndarray, n: int) -> np.ndarray | None:
        return self._without_self(scores, np.ones(len(scores), bool)) if self._SELF_COUNT else None

    def _without_self(self, depths: np.ndarray, own: np.ndarray) -> np.ndarray:
        n, count = self.n_curves_, self._SELF_COUNT
        if not count:
            return depths
        # The correction must not break ties by rounding.
        return np.where(own, (depths - count / n) * (n / (n - count)), depths).round(13)
