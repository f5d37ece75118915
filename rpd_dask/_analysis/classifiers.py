"""Classifying curves by their depth in each class."""

from abc import abstractmethod
from functools import partial
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import ClassifierMixin, TransformerMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from .._chunked.blocks import Array, is_lazy, map_rows
from .._chunked.execute import compute
from .._curves.curves import Curves
from .._curves.labels import factorize
from .._depths import any_depth
from .._errors import InputError
from .._models.estimator import copy_features, record_features
from .._models.saving import Saveable, State

_DIAGONAL = np.pi / 4


def _decisions(angles: np.ndarray | None, depths: np.ndarray, start: int = 0) -> np.ndarray:
    """A score for each class: its depth, plus twice its wins if there are pairwise lines."""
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


class _DepthClassifier(ClassifierMixin, TransformerMixin, Saveable):
    def __init__(self, depth: Any = None) -> None:
        self.depth = depth

    @abstractmethod
    def _lines(self, curves: Curves, codes: np.ndarray) -> np.ndarray | None:
        """The angle of the boundary between each pair of classes; None for the diagonal."""

    def fit(self, X: Any, y: Any) -> Self:
        """Fit a depth to each class. ``y`` holds the labels, or names a coordinate of ``X``."""
        template = any_depth.resolve(self.depth)
        curves = any_depth.curves_for(template, X)
        if y is None:
            raise InputError("A classifier requires y to be passed, but the target y is None.")
        if not (isinstance(y, str | xr.DataArray) or is_lazy(y)):
            y = np.asarray(y)
        if np.shape(y)[1:] == (1,) and len(curves.shape) == 1:
            y = column_or_1d(y, warn=True)
        labels = curves.labels(y, "y")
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
        any_depth.require_complete(template, curves)
        self.depths_ = [
            any_depth.fit_part(template, curves, codes == code, f"class {str(name)!r}")
            for code, name in enumerate(classes)
        ]
        self.classes_, self._angles = classes, self._lines(curves, codes)
        record_features(self, curves)
        return self

    def transform(self, X: Any) -> Any:
        """The depth-depth transform: each curve's depth in each class, in ``classes_`` order."""
        curves = self._query_input(X)
        return self._per_class(curves, self._depths(curves), "depth")

    def decision_function(self, X: Any) -> Any:
        """For two classes, positive for the second; for more, a score for each class."""
        curves = self._query_input(X)
        depths = self._depths(curves)
        if len(self.classes_) > 2:
            return self._per_class(curves, self._scores(depths), "score")
        angle = _DIAGONAL if self._angles is None else self._angles[0]
        slope = 1 if angle == _DIAGONAL else np.tan(angle)
        return curves.per_curve(depths[:, 1] - slope * depths[:, 0], "score")

    def predict(self, X: Any) -> Any:
        """The class of each curve; lazy if ``X`` is. A tie goes to the first class."""
        curves = self._query_input(X)
        scores, pick = self._scores(self._depths(curves)), partial(_winners, self.classes_)
        return curves.per_curve(map_rows(pick, scores, cost=1, dtype=self.classes_.dtype), "class")

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the curves that ``predict`` gets right."""
        curves = self._query_input(X)
        predicted, labels = compute(
            "Classifying", curves.flat(self.predict(curves)), curves.labels(y, "y")
        )
        return float(np.average(predicted == labels, weights=sample_weight))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        check_is_fitted(self)
        return np.array([f"depth_{name}" for name in self.classes_], object)

    def _query_input(self, X: Any) -> Curves:
        check_is_fitted(self)
        return any_depth.curves_for(self.depths_[0], X)

    def _tolerate_gaps(self) -> None:
        for depth in self.depths_:
            depth._tolerate_gaps()

    def _depths(self, curves: Curves) -> Array:
        depths = np.stack([any_depth.score(depth, curves) for depth in self.depths_], axis=1)
        return depths.rechunk({1: -1}) if is_lazy(depths) else depths  # type: ignore[attr-defined]

    def _scores(self, depths: Array) -> Array:
        return map_rows(
            partial(_decisions, self._angles), depths, cost=1, columns=len(self.classes_)
        )

    def _per_class(self, curves: Curves, values: Array, name: str) -> Any:
        if isinstance(curves.source, pd.DataFrame):
            return pd.DataFrame(values, curves.source.index, self.classes_)
        shaped = values.reshape((*curves.shape, len(self.classes_)))
        if curves.source is None:
            return shaped
        like = curves.per_curve(values[:, 0], name)
        dim = "in_class" if "class" in like.coords else "class"
        return xr.DataArray(shaped, like.coords, (*like.dims, dim), name).assign_coords(
            {dim: self.classes_}
        )

    def _state(self) -> State:
        return {"classes": self.classes_, "depths": self.depths_, "angles": self._angles}

    def _restore(self, state: State) -> None:
        self.classes_ = state["classes"]
        self.depths_ = state["depths"]
        self._angles = state["angles"]
        copy_features(self.depths_[0], self)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "classes_")


class MaxDepthClassifier(_DepthClassifier):
    """Assigns each curve to the class in which it is deepest.

    Parameters
    ----------
    depth : depth estimator, optional
        By default :class:`ProjectionDepth`.

    Attributes
    ----------
    classes_ : ndarray
    depths_ : list
        The fitted depth of each class.
    """

    def _lines(self, curves: Curves, codes: np.ndarray) -> None:
        return None


class DDClassifier(_DepthClassifier):
    """Separates classes by the best line through the origin of the depth-depth plot.

    The line has exactly the least training error. With more than two classes each pair
    votes, and depth breaks ties (Li, Cuesta-Albertos and Liu 2012).

    Parameters
    ----------
    depth : depth estimator, optional
        By default :class:`ProjectionDepth`.

    Attributes
    ----------
    classes_ : ndarray
    depths_ : list
        The fitted depth of each class.
    slopes_ : ndarray
        For each pair of classes i < j, in order: j wins where its depth exceeds the slope
        times that of i.
    """

    @property
    def slopes_(self) -> np.ndarray:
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


def best_angle(x: np.ndarray, y: np.ndarray, above: np.ndarray) -> float:
    """Of the lines through the origin with the fewest errors, the nearest to the diagonal."""
    placed = np.abs(x) + np.abs(y) > 0  # Points at the origin, and NaN, are on no side.
    angles, places = np.unique(
        np.append(np.arctan2(y, x)[placed], [0, np.pi / 2]), return_inverse=True
    )
    extra_errors = np.bincount(places[:-2], np.where(above[placed], 1, -1), len(angles))
    errors, middles = np.cumsum(extra_errors)[:-1], (angles[:-1] + angles[1:]) / 2
    best = middles[errors == errors.min()]
    return float(best[np.abs(best - _DIAGONAL).argmin()])
