"""Flagging the curves of low depth."""

from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from .._chunked.blocks import Array, is_lazy
from .._chunked.execute import compute
from .._curves.curves import Curves
from .._curves.labels import members
from .._depths import any_depth
from .._depths.grouped import GroupedDepth
from .._errors import InputError
from .._models.estimator import copy_features
from .._models.saving import State
from .._parameters import choice, number
from .detector import Detector
from .thresholds import RULES, Threshold, choose_threshold

_OF_THE_DEPTH = ("directions_", "medians_", "mads_", "beta_")


class OutlierDetector(Detector):
    """Flags the curves whose depth is below a threshold that it chooses from the sample.

    Parameters
    ----------
    depth : depth estimator, optional
        By default :class:`ProjectionDepth`.
    rule : {"auto", "mixture", "fence"}, default "auto"
        ``"mixture"`` is the paper's RPD-OD: it cuts at the dip of a two-component Gaussian
        mixture on the logit depths, and suits a visible share of outliers. ``"fence"`` cuts
        far beyond the typical outlyingness, and suits rare ones. ``"auto"`` flags what either
        flags.
    alpha : float, default 0.00005
        The fence's nominal chance of a false flag anywhere in the sample. Outlyingness is
        skewed, so on Gaussian curves the real chance is about 2%.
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
    flagged; its ``score_samples`` is NaN. ``directions_``, ``medians_``, ``mads_`` and ``beta_``
    are those of ``depth_``.
    """

    def __init__(
        self,
        depth: Any = None,
        rule: str = "auto",
        *,
        alpha: float = 0.00005,
        max_share: float = 0.2,
        by: str | None = None,
    ) -> None:
        self.depth = depth
        self.rule = rule
        self.alpha = alpha
        self.max_share = max_share
        self.by = by

    def outlyingness(self, X: Any, *, groups: Any = None) -> Any:
        """See :meth:`ProjectionDepth.outlyingness`."""
        return self._delegate("outlyingness", X, groups)

    def explain(self, X: Any, *, groups: Any = None) -> xr.Dataset:
        """See :meth:`ProjectionDepth.explain`."""
        return self._delegate("explain", X, groups)

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_THE_DEPTH:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.depth_, name)

    def _delegate(self, method: str, X: Any, groups: Any) -> Any:
        check_is_fitted(self)
        self._require_groups_fit(groups)
        if not hasattr(self.depth_, method):
            raise InputError(f"{type(self.depth_).__name__} has no {method}; ProjectionDepth has.")
        return getattr(self.depth_, method)(X, **_passed(groups))

    def _tolerate_gaps(self) -> None:
        self.depth_._tolerate_gaps()

    def _takes_groups(self) -> bool:
        return isinstance(self.depth_, GroupedDepth)

    def _attribute(self, name: str) -> Any:
        values = [getattr(threshold, name) for threshold in self._thresholds]
        return pd.Series(values, list(self.depth_.models_)) if self._takes_groups() else values[0]

    def _as_curves(self, X: Any) -> Curves:
        return any_depth.curves_for(any_depth.resolve(self.depth), X)

    def _learn(self, curves: Curves, groups: Any, *, score: bool) -> Array | None:
        choice("rule", self.rule, *RULES)
        number("alpha", self.alpha, 0, 1, "()")
        number("max_share", self.max_share, 0, 1, "[]")
        depth = any_depth.resolve(self.depth)
        if not isinstance(depth, GroupedDepth) and (self.by is not None or groups is not None):
            depth = GroupedDepth(depth, self.by)
        self.depth_: Any = depth
        if score:
            return any_depth.fit_score(depth, curves, **_passed(groups))
        any_depth.fit(depth, curves)
        return None

    def _score(self, curves: Curves, groups: Any = None) -> Array:
        return any_depth.score(self.depth_, curves, **_passed(groups))

    def _calibrate(self, curves: Curves, scores: np.ndarray, groups: Any = None) -> np.ndarray:
        depth, settings = self.depth_, (self.rule, self.alpha, self.max_share)
        if not self._takes_groups():
            self._thresholds = [choose_threshold(scores, *settings, depth)]
            return np.asarray(scores < self.threshold_)
        (codes,) = compute("Reading labels", depth._codes(curves, groups))
        parts = zip(members(codes, len(depth.models_)), depth.models_.values(), strict=True)
        self._thresholds = [
            choose_threshold(scores[rows], *settings, model) for rows, model in parts
        ]
        return np.asarray(scores < np.append(self.threshold_, np.nan)[codes])

    def _threshold_of_each(self, curves: Curves, groups: Any = None) -> Array:
        if not self._takes_groups():
            return self.threshold_
        codes, levels = self.depth_._codes(curves, groups), np.append(self.threshold_, np.nan)
        if is_lazy(curves.values):
            return curves.like_values(codes).map_blocks(levels.take, meta=levels[:0])
        return levels[compute("Reading labels", codes)[0]]

    def _state(self) -> State:
        return {"depth": self.depth_, "thresholds": [astuple(each) for each in self._thresholds]}

    def _restore(self, state: State) -> None:
        self.depth_ = state["depth"]
        self._thresholds = [Threshold(*each) for each in state["thresholds"]]
        copy_features(self.depth_, self)


def _passed(groups: Any) -> dict[str, Any]:
    return {} if groups is None else {"groups": groups}
