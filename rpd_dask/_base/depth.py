"""The methods that every depth has."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._curves.curves import Curves, CurvesLike, Labels, PerCurve
from .._dask.blocks import Array
from .._errors import InputError
from .estimator import ReferenceMixin
from .scorer import ScorerMixin, for_set_output, over_partitions

_COLUMNS = ("depth",)


def as_column(curves: Curves, depths: PerCurve) -> PerCurve | pd.DataFrame:
    column = curves.flat(depths)[:, None]
    return curves.per_column(column, np.array(_COLUMNS, object), "depth", "feature")


class DepthMixin(TransformerMixin, ScorerMixin):
    """Makes any depth, grouped or not, a step of a scikit-learn pipeline."""

    @abstractmethod
    def fit_score(self, X: CurvesLike, y: object = None) -> PerCurve: ...

    @abstractmethod
    def score_samples(self, X: CurvesLike) -> PerCurve: ...

    @for_set_output
    @over_partitions
    def transform(self, X: CurvesLike) -> PerCurve | pd.DataFrame:
        """Return the depths as a column of features, for the next step of a pipeline.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            Curves on the grid of the fit.

        Returns
        -------
        array, DataFrame, Dask array or DataArray
            With a row for each curve, and the one column ``depth``.
        """
        curves = self._validate_query(X)
        return as_column(curves, self.score_samples(curves.with_flat_results()))

    @for_set_output
    def fit_transform(
        self, X: CurvesLike, y: object = None, **params: Any
    ) -> PerCurve | pd.DataFrame:
        """Do ``fit(X).transform(X)``, sharing work between the two where it can.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            One curve a row.
        y : ignored
        **params
            For ``fit``, such as ``groups``.

        Returns
        -------
        array, DataFrame, Dask array or DataArray
            As from :meth:`transform`.
        """
        curves = self._prepare(X)
        return as_column(curves, self.fit_score(curves.with_flat_results(), **params))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return the name of the column that ``transform`` gives.

        Parameters
        ----------
        input_features : ignored

        Returns
        -------
        ndarray of str
            Only ``depth``.
        """
        check_is_fitted(self)
        return np.array(_COLUMNS, object)


class DepthEstimator(DepthMixin, ReferenceMixin):
    """The depth in one reference sample. A subclass writes ``_fit_one`` and ``_score_one``."""

    # In the depth of a reference curve, how many n-ths are owed to its counting itself.
    _SELF_COUNT = 0

    @abstractmethod
    def _fit_one(self, curves: Curves) -> None: ...

    def _fit_and_score_one(self, curves: Curves, portable: bool = False) -> Array | None:
        """Fit, and return the curves' own depths if that is cheaper than scoring them later.

        Unless ``portable``, lazy depths may rest on results that the cluster holds.
        """
        self._fit_one(curves)
        return None

    @abstractmethod
    def _score_one(self, curves: Curves) -> Array: ...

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
        """Do ``fit(X).score_samples(X)``, sharing work between the two where it can.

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

    @over_partitions
    def score_samples(self, X: CurvesLike) -> PerCurve:
        """Return the depth of each curve in the reference sample.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            Curves on the grid of the fit.

        Returns
        -------
        array, Series, Dask array or DataArray
            Of the same kind as ``X``: labelled, and lazy, if that is.
        """
        curves = self._validate_query(X)
        return curves.per_curve(self._score_one(curves), "depth")

    def _learn(
        self, curves: Curves, groups: Labels | None, *, score: bool, portable: bool = False
    ) -> Array | None:
        self._check_parameters(curves)  # Before anything is read.
        curves = curves.persist_if_small()
        if not score:
            self._fit_one(curves)
            return None
        depths = self._fit_and_score_one(curves, portable)
        return self._score(curves, groups) if depths is None else depths

    def _score(self, curves: Curves, groups: Labels | None) -> Array:
        check_is_fitted(self)
        if groups is not None:
            raise InputError(f"groups= was given, but this {type(self).__name__} has no groups.")
        return self._score_one(curves)

    def _held_out(self, scores: np.ndarray, n: int) -> np.ndarray | None:
        return self._without_self(scores, np.ones(len(scores), bool)) if self._SELF_COUNT else None

    def _without_self(self, depths: np.ndarray, own: np.ndarray) -> np.ndarray:
        n, count = self.n_curves_, self._SELF_COUNT
        if not count:
            return depths
        # The correction must not break ties by rounding.
        return np.where(own, (depths - count / n) * (n / (n - count)), depths).round(13)
