"""Flagging the curves of low depth."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr
from sklearn.pipeline import Pipeline

from .._base.estimator import Estimator, copy_features, record_features
from .._base.model import DepthLike, Model, as_scorer, group_keyword
from .._base.saving import State
from .._base.scorer import ScorerMixin, Threshold, over_partitions
from .._curves.conversion import with_hints
from .._curves.curves import Curves, CurvesLike, Labels, PerCurve
from .._curves.grouping import By, keys_of
from .._curves.labels import group_indices
from .._dask.blocks import Array, flatnonzero, sparse_vector
from .._dask.execution import compute
from .._dask.sorting import SortedValues
from .._depth.default_depth import DefaultDepthMixin, clone_depth
from .._depth.grouped import GroupedDepth
from .._errors import InputError, ignore_skipped_groups, warn_of_input
from .._exports import is_built_in
from .._validation import check_choice, check_number
from .base import Detector, Ranker
from .outlier_types import find_types
from .p_values import RankedScores, check_flag_control, requested_threshold
from .thresholds import ALPHA, MAX_SHARE, RULES, choose_threshold

_FOLDS = 10

_OF_THE_DEPTH = ("directions_", "medians_", "mads_", "scales_", "beta_")


def _cross_fitted_scores(fitted: Model, curves: Curves, groups: Labels | None) -> np.ndarray:
    known = fitted.groups
    labels = compute("Reading labels", known.labels(curves, groups))[0] if known.named else None
    folds = np.random.default_rng(0).permutation(len(curves)) % _FOLDS
    scores = np.full(len(curves), np.nan)
    for fold in np.unique(folds):
        model, held = clone_depth(fitted.estimator), folds == fold
        with ignore_skipped_groups():
            model.fit(curves.subset(~held), None if labels is None else labels[~held])
            found = model.score(curves.subset(held), None if labels is None else labels[held])
        (scores[held],) = compute("Scoring held-out curves", found)
    return scores


def _warn_if_new_curves_differ(threshold: Threshold, held_out: RankedScores, share: float) -> None:
    """Warn if a threshold that flags this share of the reference doubles it on new curves."""
    (new_share,) = held_out.p_values(np.array([threshold.depth]))
    if new_share > 2 * (share + 1 / held_out.n):
        warn_of_input(
            "contamination is the share of the fitted curves that are flagged. Refined depth fits "
            "so few curves closely, and will flag a far larger share of new ones. If you will "
            "score new curves, give false_alarm_rate (--false-alarm-rate) instead."
        )


def _last_step(depth: DepthLike) -> DepthLike:
    return _last_step(depth[-1]) if isinstance(depth, Pipeline) else depth


class OutlierDetector(DefaultDepthMixin, Detector):
    """Flags the curves whose depth is below a threshold that it chooses from the sample.

    Parameters
    ----------
    depth : depth estimator, optional
        By default :class:`ProjectionDepth`. It may be the last step of a ``Pipeline``.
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
    by : str or list of str, optional
        Keys, as for :class:`GroupedDepth`. Each group gets its own reference and threshold.
        For input without labels, pass ``groups=`` to each method instead.
    contamination : float in (0, 0.5], optional
        In place of a rule: flag this share of the reference, or of each of its groups.
    false_alarm_rate : float in (0, 0.5], optional
        In place of a rule: flag this share of new curves that are like the reference, namely
        those with ``p_values`` up to it. Another library's depth is fitted ten more times for it.
    holidays : str, optional
        A region, such as ``"US"`` or ``"DE-BY"``, whose public holidays count as Sundays.
    dim : str or int, optional
        The dimension that each curve runs along, as for :class:`ProjectionDepth`.
    threshold : float in [0, 1], optional
        In place of a rule: flag the curves that score below this.

    Attributes
    ----------
    depth_ : estimator
        The fitted depth, a :class:`GroupedDepth` if there are groups. Its ``directions_``,
        ``medians_``, ``mads_`` and ``beta_`` are the detector's too.
    threshold_ : float or Series
        Curves with a smaller depth are outliers. It is 0 if the rule flags nothing. With
        groups, this and the next two are indexed by group.
    rule_, reason_ : str or Series
        The rule that set the threshold, and why.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D4", n=200, m=2)
    >>> labels = rpd.OutlierDetector().fit_predict(curves)
    >>> (labels == -1).to_numpy().nonzero()
    (array([ 99, 199]),)
    """

    def __init__(
        self,
        depth: DepthLike | None = None,
        rule: str = "auto",
        *,
        alpha: float = ALPHA,
        max_share: float = MAX_SHARE,
        by: By | None = None,
        contamination: float | None = None,
        false_alarm_rate: float | None = None,
        holidays: str | None = None,
        dim: Hashable | None = None,
        threshold: float | None = None,
    ) -> None:
        self.depth = depth
        self.rule = rule
        self.alpha = alpha
        self.max_share = max_share
        self.by = by
        self.contamination = contamination
        self.false_alarm_rate = false_alarm_rate
        self.holidays = holidays
        self.dim = dim
        self.threshold = threshold

    @over_partitions
    def outlyingness(self, X: CurvesLike, *, groups: Labels | None = None) -> PerCurve:
        """Return each curve's largest distance from the median, in MADs.

        Parameters
        ----------
        X, groups
            As for :meth:`fit`.

        Returns
        -------
        array, Series, Dask array or DataArray
            ``1 / depth - 1``.
        """
        curves = self._validate_query(X, groups)
        if hasattr(self.depth_, "outlyingness"):
            return self.depth_.outlyingness(self._for_depth(X, curves), **group_keyword(groups))
        return curves.per_curve(Model(self).outlyingness(curves, groups), "outlyingness")

    def explain(self, X: CurvesLike, *, groups: Labels | None = None) -> xr.Dataset:
        """Show where along ``t`` each curve is odd.

        Parameters
        ----------
        X, groups
            As for :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            As from :meth:`ProjectionDepth.explain`.
        """
        curves = self._validate_query(X, groups)
        if hasattr(self.depth_, "explain"):
            return self.depth_.explain(self._for_depth(X, curves), **group_keyword(groups))
        return Model(self).explain(curves, groups).labelled(curves)

    def outlier_types(self, X: CurvesLike, *, groups: Labels | None = None) -> PerCurve:
        """Sort the flagged curves into a few types that are odd in the same way.

        Two curves are of one type if they depart from the usual in about the same direction,
        however far. The number of types, at most eight, is chosen from these curves, so the types
        of two calls need not match. This computes, even if ``X`` is lazy.

        Parameters
        ----------
        X, groups
            As for :meth:`fit`. Unless the depth has ``refine=True``, most must be usual curves.

        Returns
        -------
        array, Series, Dask array or DataArray
            0 for the largest type, 1 for the next, and so on; -1 for a curve that is not flagged.

        Examples
        --------
        >>> import numpy as np, rpd_dask as rpd
        >>> curves = np.random.default_rng(0).normal(size=(500, 24)).cumsum(axis=1)
        >>> curves[:3, 5:8] += 12
        >>> curves[3:5, 15] -= 12
        >>> detector = rpd.OutlierDetector(rpd.ProjectionDepth(refine=True)).fit(curves)
        >>> detector.outlier_types(curves)[:7].tolist()
        [0, 0, 0, 1, 1, -1, -1]
        """
        curves = self._validate_query(X, groups)
        model = Model(self)
        scores = model.score(curves, groups)
        flagged = flatnonzero(model.flag(curves, scores, groups))
        types = find_types(model, curves, groups, flagged).types
        return curves.per_curve(sparse_vector(types, flagged, np.int64(-1), scores), "type")

    def _for_depth(self, X: CurvesLike, curves: Curves) -> CurvesLike:
        """Return the input for the depth's method: ``X`` as it came, if the depth is a user's."""
        return curves if is_built_in(type(self.depth_)) else with_hints(X, self._own_dim())

    def _fit_summary(self) -> list[str]:
        depth = _last_step(self.depth_)
        return [
            *(depth._fit_summary() if isinstance(depth, Estimator) else ()),
            *self._threshold_summary(),
        ]

    def __getattr__(self, name: str) -> np.ndarray | float:
        if name not in _OF_THE_DEPTH:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(_last_step(self.depth_), name)

    def _inner(self) -> Iterator[ScorerMixin]:
        if hasattr(self, "depth_"):
            yield as_scorer(self.depth_)

    def _prepare(self, X: CurvesLike) -> Curves:
        return clone_depth(self.depth).prepare(with_hints(X, self._own_dim()))

    def _learn(self, curves: Curves, groups: Labels | None, *, score: bool) -> Array | None:
        check_choice("rule", self.rule, *RULES)
        check_number("alpha", self.alpha, 0, 1, "()")
        check_number("max_share", self.max_share, 0, 1, "[]")
        check_flag_control(self.contamination, self.false_alarm_rate, self._asked_threshold())
        if self.rule != "auto" and self._asked_threshold() is not None:
            raise InputError("threshold replaces the rule. Leave that out.")
        if self.rule != "auto" and (self.contamination or self.false_alarm_rate):
            raise InputError("contamination and false_alarm_rate replace the rule. Leave that out.")
        depth = clone_depth(self.depth).estimator
        if self.by is not None or groups is not None:
            if isinstance(grouped := _last_step(depth), GroupedDepth):
                self._hand_over_keys(grouped)
            else:
                depth = GroupedDepth(depth, self.by, holidays=self.holidays)
        self.depth_: DepthLike = depth
        record_features(self, curves)
        inner = Model(depth, as_depth=True)
        if score:
            return (inner.fit_score_persisted if inner.is_detector else inner.learn_and_score)(
                curves, groups
            )
        inner.fit(curves, groups)
        return None

    def _hand_over_keys(self, grouped: GroupedDepth) -> None:
        """Give a depth that has groups the detector's keys, unless it has others."""
        if (
            self.by is not None
            and grouped.by is not None
            and keys_of(self.by) != keys_of(grouped.by)
        ):
            raise InputError(
                f"The detector has by={self.by!r}, but its depth has by={grouped.by!r}. "
                "Give all the keys in one place, as a list."
            )
        if self.holidays and grouped.holidays not in (None, self.holidays):
            raise InputError("The detector and its depth name different holidays. Give them once.")
        grouped.set_params(by=self.by or grouped.by, holidays=self.holidays or grouped.holidays)

    def _score(self, curves: Curves, groups: Labels | None) -> Array:
        return Model(self.depth_, as_depth=True).score(curves, groups)

    def _ranker(self, curves: Curves, groups: Labels | None) -> Ranker:
        last = _last_step(self.depth_)
        depths = last.models_.values() if isinstance(last, GroupedDepth) else [self.depth_]
        models = [Model(depth, as_depth=True) for depth in depths]
        if self.false_alarm_rate is not None and models[0].held_out(np.empty(0), 1) is None:
            refitted = _cross_fitted_scores(Model(self.depth_), curves, groups)
            (codes,) = compute("Reading labels", self._groups().codes(curves, groups))
            parts = group_indices(codes, len(models))
            return lambda code, _: RankedScores.from_sorted(
                SortedValues.from_values(refitted[parts[code]])
            )

        def rank(code: int, own: SortedValues) -> RankedScores:
            ranked = RankedScores.from_sorted(own)
            held_out = models[code].held_out(ranked.scores, ranked.n)
            return ranked if held_out is None else RankedScores(held_out, ranked.n)

        return rank

    def _choose_threshold(
        self, scores: SortedValues, ranked: RankedScores, group: Hashable
    ) -> Threshold:
        if asked := requested_threshold(self.contamination, self.false_alarm_rate, scores, ranked):
            if self.contamination and self._is_refined():
                _warn_if_new_curves_differ(asked, ranked, self.contamination)
            return asked
        # A scatter suits its own sample so well that a rule on those scores would flag new curves.
        if self._is_refined() and len(ranked.scores) == ranked.n:
            scores = SortedValues.from_values(ranked.scores)
        return choose_threshold(scores, self.rule, self.alpha, self.max_share, self._fence_scale())

    def _state(self) -> State:
        return {"depth": self.depth_} | super()._state()

    def _restore(self, state: State) -> None:
        self.depth_ = state["depth"]
        super()._restore(state)
        copy_features(self.depth_, self)
