"""Classifying curves by their depth in each class."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable
from functools import partial
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, TransformerMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from .._base.estimator import Estimator, copy_features, record_features
from .._base.model import DepthLike, Model, as_scorer
from .._base.saving import State
from .._base.scorer import for_set_output, over_partitions
from .._curves.conversion import with_hints
from .._curves.curves import Curves, CurvesLike, Labels, PerCurve
from .._curves.grouping import labels_from
from .._curves.labels import factorize
from .._dask.blocks import Array, is_lazy, map_rows
from .._dask.execution import compute
from .._depth.default_depth import DefaultDepthMixin, clone_depth, fit_subset
from .._errors import InputError
from .._text import format_names, pluralize

_DIAGONAL = np.pi / 4


def _decisions(angles: np.ndarray | None, depths: np.ndarray, start: int = 0) -> np.ndarray:
    """Return a score for each class: its depth, plus twice its wins if there are pairwise lines.

    ``depths`` and the result are (curves, classes), and ``angles`` is (pairs,).
    """
    if angles is None:
        return depths
    scores = depths / (1 + np.abs(depths))  # Below 1, so that depth only breaks ties in wins.
    pairs = combinations(range(depths.shape[1]), 2)
    for (first, second), angle in zip(pairs, angles, strict=True):
        side = np.sign(np.cos(angle) * depths[:, second] - np.sin(angle) * depths[:, first])
        scores[:, first] += 1 - side
        scores[:, second] += 1 + side
    return scores


def _winners(classes: np.ndarray, scores: np.ndarray, start: int) -> np.ndarray:
    if (unscored := np.isnan(scores).any(axis=1)).any():
        raise InputError(
            f"Curve {start + int(unscored.argmax())} has NaN or infinity, so it has no class. "
            "Drop such curves, or use transform, which gives them NaN."
        )
    return classes[scores.argmax(axis=1)]


class DepthClassifier(ClassifierMixin, TransformerMixin, DefaultDepthMixin, Estimator):
    def __init__(self, depth: DepthLike | None = None, *, dim: Hashable | None = None) -> None:
        self.depth = depth
        self.dim = dim

    @abstractmethod
    def _lines(self, curves: Curves, codes: np.ndarray) -> np.ndarray | None:
        """Return the angle of the boundary between each pair of classes; None for the diagonal."""

    def fit(self, X: CurvesLike, y: Labels) -> Self:
        """Fit a depth to each class.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            One curve a row.
        y : str or array-like
            A class for each curve, or the name of a coordinate of ``X``.

        Returns
        -------
        self
        """
        template = clone_depth(self.depth)
        curves = template.prepare(with_hints(X, self.dim))
        if y is None:
            raise InputError("A classifier requires y to be passed, but the target y is None.")
        if not (isinstance(y, str | xr.DataArray) or is_lazy(y)):
            y = np.asarray(y)
        if np.shape(y)[1:] == (1,) and len(curves.shape) == 1:
            y = column_or_1d(y, warn=True)
        labels = labels_from(curves, y, "y")
        codes, names = factorize(labels)
        if (codes < 0).any():
            raise InputError(f"y is NaN or empty for {curves.describe(int(codes.argmin()))}.")
        classes = np.asarray(names, labels.dtype if labels.dtype.kind != "T" else object)
        check_classification_targets(np.repeat(classes, 3))  # Distinct labels alone would warn.
        if len(classes) < 2:
            raise InputError(
                f"Classification needs two classes or more, and got {len(classes)} class."
            )
        order = np.argsort(classes)
        classes, codes = classes[order], np.argsort(order)[codes]
        template.check_reference(curves)
        self.depths_ = [
            fit_subset(template, curves, codes == code, f"class {str(name)!r}").estimator
            for code, name in enumerate(classes)
        ]
        self.classes_, self._angles = classes, self._lines(curves, codes)
        record_features(self, curves)
        return self

    @for_set_output
    @over_partitions
    def transform(self, X: CurvesLike) -> PerCurve | pd.DataFrame:
        """Return each curve's depth in each class, which is the depth-depth transform.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            One curve a row.

        Returns
        -------
        array, DataFrame, Dask array or DataArray
            A column for each of ``classes_``.
        """
        curves = self._validate_query(X)
        return self._per_class(curves, self._depths(curves), "depth")

    @over_partitions
    def decision_function(self, X: CurvesLike) -> PerCurve | pd.DataFrame:
        """Return how strongly each curve belongs to a class.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            One curve a row.

        Returns
        -------
        array, DataFrame, Dask array or DataArray
            For two classes, positive for the second; for more, a score for each class.
        """
        curves = self._validate_query(X)
        depths = self._depths(curves)
        if len(self.classes_) > 2:
            return self._per_class(curves, self._scores(depths), "score")
        angle = _DIAGONAL if self._angles is None else self._angles[0]
        slope = 1 if angle == _DIAGONAL else np.tan(angle)
        return curves.per_curve(depths[:, 1] - slope * depths[:, 0], "score")

    @over_partitions
    def predict(self, X: CurvesLike) -> PerCurve:
        """Return the class of each curve. A tie goes to the first class.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            One curve a row.

        Returns
        -------
        array, Series, Dask array or DataArray
            Of the same kind as ``X``: labelled, and lazy, if that is.
        """
        curves = self._validate_query(X)
        scores, pick = self._scores(self._depths(curves)), partial(_winners, self.classes_)
        return curves.per_curve(map_rows(pick, scores, cost=1, dtype=self.classes_.dtype), "class")

    def score(self, X: CurvesLike, y: Labels, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy of ``predict``.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            One curve a row.
        y : str or array-like
            A class for each curve, or the name of a coordinate of ``X``.
        sample_weight : array-like, optional
            A weight for each curve.

        Returns
        -------
        float
            The share of the curves that get their own class.
        """
        curves = self._validate_query(X)
        predicted, labels = compute(
            "Classifying",
            curves.flat(self.predict(curves.with_flat_results())),
            labels_from(curves, y, "y"),
        )
        weights = None if sample_weight is None else np.asarray(sample_weight)
        return float(np.average(predicted == labels, weights=weights))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return the names of the columns that ``transform`` gives.

        Parameters
        ----------
        input_features : ignored

        Returns
        -------
        ndarray of str
            ``depth_`` and the name of each class.
        """
        check_is_fitted(self)
        return np.array([f"depth_{name}" for name in self.classes_], object)

    def _validate_query(self, X: CurvesLike) -> Curves:
        check_is_fitted(self)
        return Model(self.depths_[0]).query(with_hints(X, self.dim))

    def _depths(self, curves: Curves) -> Array:
        depths = np.stack(
            [Model(depth, as_depth=True).score(curves) for depth in self.depths_], axis=1
        )
        return depths.rechunk({1: -1}) if is_lazy(depths) else depths

    def _scores(self, depths: Array) -> Array:
        return map_rows(
            partial(_decisions, self._angles), depths, cost=1, columns=len(self.classes_)
        )

    def _per_class(self, curves: Curves, values: Array, name: str) -> PerCurve | pd.DataFrame:
        return curves.per_column(values, self.classes_, name, "class")

    def _scores_curves_alone(self) -> bool:
        return as_scorer(self.depths_[0])._scores_curves_alone()

    def _fit_summary(self) -> list[str]:
        names = f"{pluralize(len(self.classes_), 'class')} ({format_names(self.classes_, 5)})"
        curves = sum(getattr(depth, "n_curves_", 0) for depth in self.depths_)
        return [names, *([pluralize(curves, "curve")] if curves else ())]

    def _state(self) -> State:
        return {"classes": self.classes_, "depths": self.depths_, "angles": self._angles}

    def _restore(self, state: State) -> None:
        self.classes_ = state["classes"]
        self.depths_ = state["depths"]
        self._angles = state["angles"]
        copy_features(self.depths_[0], self)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "classes_")


class MaxDepthClassifier(DepthClassifier):
    """Assigns each curve to the class in which it is deepest.

    Parameters
    ----------
    depth : depth estimator, optional
        By default :class:`ProjectionDepth`.
    dim : str or int, optional
        The dimension that each curve runs along, as for :class:`ProjectionDepth`.

    Attributes
    ----------
    classes_ : ndarray
        The classes, sorted.
    depths_ : list
        The fitted depth of each class.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> train, test = (rpd.datasets.simulate("C1", n=400, random_state=k) for k in (0, 1))
    >>> rpd.MaxDepthClassifier().fit(train, "label").score(test, "label") > 0.95
    True
    """

    def _lines(self, curves: Curves, codes: np.ndarray) -> None:
        return None


class DDClassifier(DepthClassifier):
    """Separates classes by the best line through the origin of the depth-depth plot.

    The line has exactly the least training error. With more than two classes each pair
    votes, and depth breaks ties (Li, Cuesta-Albertos and Liu 2012).

    Parameters
    ----------
    depth : depth estimator, optional
        By default :class:`ProjectionDepth`.
    dim : str or int, optional
        The dimension that each curve runs along, as for :class:`ProjectionDepth`.

    Attributes
    ----------
    classes_ : ndarray
        The classes, sorted.
    depths_ : list
        The fitted depth of each class.
    slopes_ : ndarray
        For each pair of classes i < j, in order: j wins where its depth exceeds the slope
        times that of i.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> train, test = (rpd.datasets.simulate("C1", n=400, random_state=k) for k in (0, 1))
    >>> rpd.DDClassifier().fit(train, "label").score(test, "label") > 0.95
    True
    """

    @property
    def slopes_(self) -> np.ndarray:
        """The slope of the boundary between each pair of classes."""
        return np.tan(np.asarray(self._angles))

    def _lines(self, curves: Curves, codes: np.ndarray) -> np.ndarray:
        (depths,) = compute("Scoring", self._depths(curves))
        if (depths < 0).any():
            raise InputError(
                "The depth-depth plot needs depths of 0 or more. Use MaxDepthClassifier."
            )
        angles = []
        for first, second in combinations(range(len(self.depths_)), 2):
            rows = np.flatnonzero((codes == first) | (codes == second))
            angles.append(
                best_angle(depths[rows, first], depths[rows, second], codes[rows] == second)
            )
        return np.array(angles)


def classify(classifier: DepthClassifier, curves: Curves) -> tuple[np.ndarray, np.ndarray]:
    """Return each curve's depth in each class, and the place of its class in ``classes_``.

    The place is -1 for a curve with gaps.
    """
    (depths,) = compute("Classifying", classifier._depths(curves))
    winners = _decisions(classifier._angles, depths).argmax(axis=1)
    return depths, np.where(np.isnan(depths).any(axis=1), -1, winners)


def best_angle(x: np.ndarray, y: np.ndarray, above: np.ndarray) -> float:
    """Return the angle of the line through the origin that separates two classes best.

    Of the lines with the fewest errors, it is the nearest to the diagonal. The arrays are
    (curves,): the depths in two classes, and whether a curve is of the second.
    """
    placed = np.abs(x) + np.abs(y) > 0  # Points at the origin, and NaN, are on no side.
    angles, places = np.unique(
        np.append(np.arctan2(y, x)[placed], [0, np.pi / 2]), return_inverse=True
    )
    extra_errors = np.bincount(places[:-2], np.where(above[placed], 1, -1), len(angles))
    errors, middles = np.cumsum(extra_errors)[:-1], (angles[:-1] + angles[1:]) / 2
    best = middles[errors == errors.min()]
    return float(best[np.abs(best - _DIAGONAL).argmin()])
