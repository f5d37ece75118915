"""The base class for a user's own detector."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike

from .._base.scorer import Threshold
from .._curves.grouping import By
from .._dask.sorting import SortedValues
from .._depth.custom import UserHooksMixin
from .._exports import is_built_in
from .._validation import check_number
from .per_group import PerGroupDetector
from .thresholds import ALPHA, MAX_SHARE, choose_threshold


class BaseDetector(UserHooksMixin, PerGroupDetector):
    """The base class for a detector of your own: write ``fit_curves`` and ``score_curves``.

    The subclass then takes any input, scores lazily, can be saved, and works with groups and
    in :func:`run`. Write ``choose_threshold`` too, unless the ``"auto"`` rule of
    :class:`OutlierDetector` suits. If it has an ``__init__``, that follows scikit-learn's rules,
    and lists whichever of the parameters below it wants.

    Parameters
    ----------
    by, holidays : optional
        As for :class:`GroupedDepth`. A copy of the detector is fitted to each group.
    missing, sample_size, grid, channel, dim : optional
        As for :class:`BaseDepth`.
    threshold : float in [0, 1], optional
        In place of a rule: flag the curves that score below this. In an ``__init__`` of your
        own, it means this only with the default None, and without ``choose_threshold``.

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

    def __init__(
        self,
        *,
        by: By | None = None,
        missing: str = "omit",
        sample_size: int | None = None,
        grid: ArrayLike | None = None,
        channel: Hashable | None = None,
        dim: Hashable | None = None,
        holidays: str | None = None,
        threshold: float | None = None,
    ) -> None:
        self.by = by
        self.missing = missing
        self.sample_size = sample_size
        self.grid = grid
        self.channel = channel
        self.dim = dim
        self.holidays = holidays
        self.threshold = threshold

    def choose_threshold(self, scores: np.ndarray) -> float | None:
        """Return the score below which a curve is an outlier. You may write this.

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

    def _asked_threshold(self) -> float | None:
        has_own_meaning = not any(
            map(is_built_in, (type(self).__init__, type(self).choose_threshold))
        )
        return None if has_own_meaning else super()._asked_threshold()

    def _threshold_one(self, scores: SortedValues) -> Threshold:
        level = self.choose_threshold(scores.source[~np.isnan(scores.source)])
        if level is None:
            return choose_threshold(scores, "auto", ALPHA, MAX_SHARE, self._fence_scale())
        name = type(self).__name__
        level = check_number(f"What {name}.choose_threshold gives", level, 0, 1, "[]")
        return Threshold(level, "custom", f"{name} chose it.")
