"""Flagging the curves of low depth."""

from dataclasses import astuple
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import OutlierMixin
from sklearn.utils.validation import check_is_fitted

from .._chunked.blocks import Array, is_lazy
from .._chunked.execute import compute
from .._depths.base import copy_features, record_features
from .._depths.curves import Curves
from .._depths.grouped import GroupedDepth
from .._depths.labels import members
from .._depths.saving import Saveable, State
from .._errors import InputError
from .._parameters import choice, number
from . import any_depth
from .thresholds import RULES, Threshold, choose_threshold


class OutlierDetector(OutlierMixin, Saveable):
    """Flags the curves whose depth is below a threshold that it chooses from the sample.

    Parameters
    ----------
    depth : depth estimator, optional
        By default :class:`ProjectionDepth`.
    rule : {"auto", "mixture", "fence"}, default "auto"
        ``"mixture"`` is the paper's RPD-OD: it cuts at the dip of a two-component Gaussian
        mixture on the logit depths, and suits a visible share of outliers. ``"fence"`` cuts
        far beyond the median outlyingness, and suits rare ones. ``"auto"`` flags what either
        flags.
    alpha : float, default 0.0005
        The fence's nominal chance of a false flag anywhere in the sample. Outlyingness is
        skewed, so on Gaussian curves the real chance is nearer 1%.
    max_share : float, default 0.2
        A lower mode with a larger share is a population, and the mixture flags nothing.
    by : str, optional
        A coordinate. Each of its groups gets its own reference and threshold. For input
        without labels, pass ``groups=`` to each method instead.

    Attributes
    ----------
    depth_ : the fitted depth, a :class:`GroupedDepth` if there are groups
    threshold_ : float
        Curves with a smaller depth are outliers. It is 0 if the rule flags nothing.
    rule_, reason_ : str
        The rule that set the threshold, and why.

    With groups, the last three are Series indexed by group. A curve that has no depth is not
    flagged; its ``score_samples`` is NaN.
    """

    def __init__(
        self,
        depth: Any = None,
        rule: str = "auto",
        *,
        alpha: float = 0.0005,
        max_share: float = 0.2,
        by: str | None = None,
    ) -> None:
        self.depth = depth
        self.rule = rule
        self.alpha = alpha
        self.max_share = max_share
        self.by = by

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Fit the depth, score ``X``, and choose the threshold."""
        self._fit(X, groups)
        return self

    def fit_predict(self, X: Any, y: Any = None, *, groups: Any = None) -> Any:
        """Fit, and label ``X``: -1 for an outlier and +1 for any other curve."""
        curves, margins = self._fit(X, groups)
        return curves.per_curve(curves.like_values(as_verdict(margins < 0)), "label")

    def predict(self, X: Any, *, groups: Any = None) -> Any:
        """Label new curves by the fitted threshold: -1 for an outlier, else +1."""
        curves = self._query_input(X)
        return curves.per_curve(as_verdict(self._margins(curves, groups) < 0), "label")

    def decision_function(self, X: Any, *, groups: Any = None) -> Any:
        """Depth minus the threshold; negative for outliers."""
        curves = self._query_input(X)
        return curves.per_curve(self._margins(curves, groups), "margin")

    def score_samples(self, X: Any, *, groups: Any = None) -> Any:
        """The depth of each curve."""
        curves = self._query_input(X)
        return curves.per_curve(
            any_depth.score(self.depth_, curves, **self._passed(groups)), "depth"
        )

    def outlyingness(self, X: Any, *, groups: Any = None) -> Any:
        """See :meth:`ProjectionDepth.outlyingness`."""
        return self._delegate("outlyingness", X, groups)

    def explain(self, X: Any, *, groups: Any = None) -> xr.Dataset:
        """See :meth:`ProjectionDepth.explain`."""
        return self._delegate("explain", X, groups)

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
        values = [getattr(threshold, name) for threshold in self._thresholds]
        return pd.Series(values, list(self.depth_.models_)) if self._grouped() else values[0]

    def _grouped(self) -> bool:
        return isinstance(self.depth_, GroupedDepth)

    def _passed(self, groups: Any) -> dict[str, Any]:
        if groups is not None and not self._grouped():
            raise InputError("groups= was given, but the detector was fitted without groups.")
        return {} if groups is None else {"groups": groups}

    def _delegate(self, method: str, X: Any, groups: Any) -> Any:
        check_is_fitted(self)
        if not hasattr(self.depth_, method):
            raise InputError(f"{type(self.depth_).__name__} has no {method}; ProjectionDepth has.")
        return getattr(self.depth_, method)(X, **self._passed(groups))

    def _query_input(self, X: Any) -> Curves:
        check_is_fitted(self)
        return any_depth.curves_for(self.depth_, X)

    def _fresh_depth(self, groups: Any = None) -> Any:
        """Check the parameters, and return the depth to fit."""
        choice("rule", self.rule, *RULES)
        number("alpha", self.alpha, 0, 1, "()")
        number("max_share", self.max_share, 0, 1, "[]")
        depth = any_depth.resolve(self.depth)
        if isinstance(depth, GroupedDepth) or (self.by is None and groups is None):
            return depth
        return GroupedDepth(depth, self.by)

    def _fit(self, X: Any, groups: Any) -> tuple[Curves, np.ndarray]:
        depth = self._fresh_depth(groups)
        curves = any_depth.curves_for(depth, X)
        depths = any_depth.fit_score(
            depth, curves, **({} if groups is None else {"groups": groups})
        )
        return curves, self._calibrate(depth, curves, depths, groups)

    def _calibrate(
        self, depth: Any, curves: Curves, depths: np.ndarray, groups: Any = None
    ) -> np.ndarray:
        """Adopt a fitted depth and choose thresholds from its curves' depths. Returns margins."""
        self.depth_, settings = depth, (self.rule, self.alpha, self.max_share)
        record_features(self, curves)
        if not self._grouped():
            self._thresholds = [choose_threshold(depths, *settings, depth)]
            return depths - self.threshold_
        (codes,) = compute("Reading labels", depth._codes(curves, groups))
        parts = zip(members(codes, len(depth.models_)), depth.models_.values(), strict=True)
        self._thresholds = [
            choose_threshold(depths[rows], *settings, model) for rows, model in parts
        ]
        return depths - np.append(self.threshold_, np.nan)[codes]

    def _threshold_of_each(self, curves: Curves, groups: Any = None) -> Array:
        if not self._grouped():
            return self.threshold_
        codes, levels = self.depth_._codes(curves, groups), np.append(self.threshold_, np.nan)
        if is_lazy(curves.values):
            return curves.like_values(codes).map_blocks(levels.take, meta=levels[:0])
        return levels[compute("Reading labels", codes)[0]]

    def _margins(self, curves: Curves, groups: Any) -> Array:
        depths = any_depth.score(self.depth_, curves, **self._passed(groups))
        return depths - self._threshold_of_each(curves, groups)

    def _state(self) -> State:
        return {"depth": self.depth_, "thresholds": [astuple(each) for each in self._thresholds]}

    def _restore(self, state: State) -> None:
        self.depth_ = state["depth"]
        self._thresholds = [Threshold(*each) for each in state["thresholds"]]
        copy_features(self.depth_, self)


def as_verdict(is_outlier: Array) -> Array:
    return 1 - 2 * is_outlier.astype(np.int64)
