"""What all outlier detectors share: a score in [0, 1], and a threshold below which it flags."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.base import OutlierMixin
from sklearn.utils.validation import check_is_fitted

from .._chunked.blocks import Array
from .._chunked.execute import compute
from .._curves.curves import Curves
from .._errors import InputError
from .._models.estimator import record_features
from .._models.saving import Saveable
from .thresholds import Threshold


class Detector(OutlierMixin, Saveable):
    """A fit has three stages, which a run saves one by one: learn, score and calibrate."""

    _thresholds: list[Threshold]

    @abstractmethod
    def _as_curves(self, X: Any) -> Curves: ...

    @abstractmethod
    def _learn(self, curves: Curves, groups: Any, *, score: bool) -> Array | None:
        """Fit what scoring needs; with ``score``, perhaps return the curves' own scores."""

    @abstractmethod
    def _score(self, curves: Curves, groups: Any = None) -> Array: ...

    @abstractmethod
    def _calibrate(self, curves: Curves, scores: np.ndarray, groups: Any = None) -> np.ndarray:
        """Set the thresholds from the reference's scores, and return which of it is flagged."""

    def _takes_groups(self) -> bool:
        return False

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Learn from ``X``, and choose the threshold. This computes, even if ``X`` is lazy."""
        self.fit_predict(X, groups=groups)
        return self

    def fit_predict(self, X: Any, y: Any = None, *, groups: Any = None) -> Any:
        """Fit, and label ``X``: -1 for an outlier and +1 for any other curve."""
        self.__dict__.pop("_thresholds", None)
        curves = self._as_curves(X)
        scores = self._learn(curves, groups, score=True)
        self._require_groups_fit(groups)
        (scores,) = compute("Scoring", self._score(curves, groups) if scores is None else scores)
        flagged = self._calibrate(curves, scores, groups)
        record_features(self, curves)
        return curves.per_curve(curves.like_values(_labels(flagged)), "label")

    def predict(self, X: Any, *, groups: Any = None) -> Any:
        """Label new curves by the fitted threshold: -1 for an outlier, else +1.

        A curve with no score, for its gaps or its group, gets +1; ``score_samples`` is NaN there.
        """
        curves = self._query_input(X, groups)
        return curves.per_curve(_labels(self._margins(curves, groups) < 0), "label")

    def decision_function(self, X: Any, *, groups: Any = None) -> Any:
        """The score minus the threshold; negative for outliers."""
        curves = self._query_input(X, groups)
        return curves.per_curve(self._margins(curves, groups), "margin")

    def score_samples(self, X: Any, *, groups: Any = None) -> Any:
        """How ordinary each curve is: its depth, or the detector's stand-in for one."""
        curves = self._query_input(X, groups)
        return curves.per_curve(self._score(curves, groups), "depth")

    @property
    def threshold_(self) -> Any:
        return self._attribute("depth")

    @property
    def offset_(self) -> Any:
        """scikit-learn's name for the threshold."""
        return self.threshold_

    @property
    def rule_(self) -> Any:
        return self._attribute("rule")

    @property
    def reason_(self) -> Any:
        return self._attribute("reason")

    def _attribute(self, name: str) -> Any:
        return getattr(self._thresholds[0], name)

    def _threshold_of_each(self, curves: Curves, groups: Any = None) -> Array:
        return self.threshold_

    def _margins(self, curves: Curves, groups: Any) -> Array:
        return self._score(curves, groups) - self._threshold_of_each(curves, groups)

    def _require_groups_fit(self, groups: Any) -> None:
        if groups is not None and not self._takes_groups():
            raise InputError(f"groups= was given, but this {type(self).__name__} has no groups.")

    def _query_input(self, X: Any, groups: Any) -> Curves:
        check_is_fitted(self)
        self._require_groups_fit(groups)
        return self._as_curves(X)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_thresholds")


def _labels(flagged: Array) -> Array:
    return 1 - 2 * flagged.astype(np.int64)
