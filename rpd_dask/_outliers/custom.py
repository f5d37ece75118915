"""The base class for a user's own detector."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._chunked.blocks import Array
from .._curves.curves import Curves, Labels
from .._depths.grouped import GroupedDepth
from .._models.custom import CustomEstimator
from .._models.estimator import record_features
from .._models.interface import Model
from .._models.parts import Threshold
from .._models.scorer import Scorer
from .._models.state import State
from .._parameters import number
from .detector import CurveDetector
from .thresholds import ALPHA, MAX_SHARE, choose_threshold


class BaseDetector(CurveDetector, CustomEstimator):
    """The base class for a detector of your own: write ``fit_curves`` and ``score_curves``.

    The subclass then takes any input, scores lazily, can be saved, and works with groups and
    in :func:`run`. Write ``choose_threshold`` too, unless the ``"auto"`` rule of
    :class:`OutlierDetector` suits. If it has an ``__init__``, that follows scikit-learn's rules,
    and lists whichever of the parameters below it wants.

    Parameters
    ----------
    by : str, optional
        A coordinate. A copy of the detector is fitted to each of its groups.
    missing, sample_size, grid, channel : optional
        As for :class:`BaseDepth`.

    Attributes
    ----------
    threshold_, rule_, reason_
        As for :class:`OutlierDetector`.
    detectors_ : dict
        With groups: the fitted copy for each.
    fence_on : {"outlyingness", "depth"}
        As for :class:`BaseDepth`.

    Examples
    --------
    >>> import numpy as np, rpd_dask as rpd
    >>> class JumpDetector(rpd.BaseDetector):
    ...     def fit_curves(self, curves):
    ...         self.usual_ = np.median(np.abs(np.diff(curves)).max(axis=1))
    ...     def score_curves(self, curves):
    ...         return 1 / (1 + np.abs(np.diff(curves)).max(axis=1) / self.usual_)
    ...     def choose_threshold(self, scores):
    ...         return 1 / (1 + 5)  # Five times the usual jump.
    >>> JumpDetector().fit_predict([[0, 1, 2], [1, 2, 2], [3, 2, 1], [0, 9, 0]])
    array([ 1,  1,  1, -1])
    """

    _TAKES_GROUPS = True

    by: str | None = None
    _grouped: GroupedDepth | None = None

    def __init__(
        self,
        *,
        by: str | None = None,
        missing: str = "omit",
        sample_size: int | None = None,
        grid: ArrayLike | None = None,
        channel: Hashable | None = None,
    ) -> None:
        self.by = by
        self.missing = missing
        self.sample_size = sample_size
        self.grid = grid
        self.channel = channel

    def choose_threshold(self, scores: np.ndarray) -> float | None:
        """The score below which a curve is an outlier. You may write this.

        Parameters
        ----------
        scores : ndarray of shape (n,)
            Of the complete reference curves.

        Returns
        -------
        float or None
            None, the default, leaves it to the ``"auto"`` rule.
        """
        return None

    @property
    def detectors_(self) -> dict[Hashable, object]:
        """With groups: the fitted copy for each."""
        if self._grouped is None:
            raise AttributeError("Only a detector that was fitted to groups has detectors_.")
        return dict(self._grouped.models_)

    def _inner(self) -> Iterator[Scorer]:
        if self._grouped is not None:
            yield self._grouped

    def _learn(self, curves: Curves, groups: Labels | None, *, score: bool) -> Array | None:
        self._grouped = None
        if self.by is None and groups is None:
            self._fit_custom(curves)
            return None
        each = clone(self)
        if self.by is not None:
            each.set_params(by=None)
        self._grouped, self._grid = GroupedDepth(each, self.by), curves.grid
        record_features(self, curves)
        scores = self._grouped._learn(curves, groups, score=score)
        self.n_curves_ = sum(getattr(each, "n_curves_", 0) for each in self.detectors_.values())
        return scores if score else None

    def _score(self, curves: Curves, groups: Labels | None) -> Array:
        if self._grouped is None:
            return self._score_custom(curves)
        return Model(self._grouped).score(curves, groups)

    def _choose_threshold(self, scores: np.ndarray, group: Hashable) -> Threshold:
        if self._grouped is not None:
            return Model(self._grouped.models_[group]).thresholds[0]
        level = self.choose_threshold(scores[~np.isnan(scores)])
        if level is None:
            return choose_threshold(scores, "auto", ALPHA, MAX_SHARE, self._fence_scale())
        name = type(self).__name__
        level = number(f"What {name}.choose_threshold gives", level, 0, 1, "[]")
        return Threshold(level, "custom", f"{name} chose it.")

    def _state(self) -> State:
        return super()._state() | {"grouped": self._grouped}

    def _restore(self, state: State) -> None:
        super()._restore(state)
        self._grouped = state["grouped"]
