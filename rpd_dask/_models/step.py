"""A depth as a step of a scikit-learn pipeline."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._curves.curves import Curves, CurvesLike, PerCurve
from .partitions import by_partition
from .scorer import Scorer

_COLUMNS = ("depth",)


def _as_column(curves: Curves, depths: PerCurve) -> PerCurve | pd.DataFrame:
    column = curves.flat(depths)[:, None]
    return curves.per_column(column, np.array(_COLUMNS, object), "depth", "feature")


class DepthStep(TransformerMixin, Scorer):
    @abstractmethod
    def fit_score(self, X: CurvesLike, y: object = None) -> PerCurve: ...

    @abstractmethod
    def score_samples(self, X: CurvesLike) -> PerCurve: ...

    @by_partition
    def transform(self, X: CurvesLike) -> PerCurve | pd.DataFrame:
        """The depths as a column of features, for the next step of a pipeline.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            Curves on the grid of the fit.

        Returns
        -------
        array, DataFrame, Dask array or DataArray
            With a row for each curve, and the one column ``depth``.
        """
        check_is_fitted(self)
        curves = self._prepare_query(X)
        return _as_column(curves, self.score_samples(curves.with_flat_results()))

    def fit_transform(
        self, X: CurvesLike, y: object = None, **params: Any
    ) -> PerCurve | pd.DataFrame:
        """``fit(X).transform(X)``, sharing work between the two where it can.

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
        return _as_column(curves, self.fit_score(curves.with_flat_results(), **params))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """The name of the column that ``transform`` gives.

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
