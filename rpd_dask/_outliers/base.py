"""What all outlier detectors share: a score in [0, 1], and a threshold below which it flags."""

from __future__ import annotations

import inspect
from abc import abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from functools import partial
from itertools import compress
from typing import Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import OutlierMixin
from sklearn.utils.validation import check_is_fitted

from .._base.estimator import Estimator
from .._base.groupby import for_each_group
from .._base.model import Model
from .._base.saving import State
from .._base.scorer import ScorerMixin, Threshold, over_partitions
from .._curves.curves import Curves, CurvesLike, Labels, PerCurve
from .._curves.grouping import GroupCodes
from .._curves.labels import map_labels
from .._dask.blocks import Array, chunked_like, hstack, is_lazy, map_rows
from .._dask.execution import compute
from .._dask.sorting import SortedValues
from .._errors import InputError
from .._text import pluralize
from .._validation import check_number
from .p_values import RankedScores, p_values_by_group

Value = TypeVar("Value")
Ranker = Callable[[int, SortedValues], RankedScores]


class Detector(OutlierMixin, ScorerMixin, Estimator):
    """The base class of all outlier detectors.

    A fit has three stages, which a run saves one by one: learn, score and calibrate.
    """

    _IS_DETECTOR = True
    holidays: str | None = None  # Also for a subclass whose ``__init__`` lacks it.
    threshold: float | None = None
    _ranked: Sequence[RankedScores] = ()  # One for each reference group.

    @abstractmethod
    def _choose_threshold(
        self, scores: SortedValues, ranked: RankedScores, group: Hashable
    ) -> Threshold:
        """Choose the threshold of one reference group.

        ``scores`` are the group's own, and ``ranked`` those that its p-values rank among.
        """

    def fit(self, X: CurvesLike, y: object = None, *, groups: Labels | None = None) -> Self:
        """Learn from ``X``, and choose the threshold. This computes, even if ``X`` is lazy.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            One curve a row.
        y : ignored
        groups : array-like, optional
            A label for each curve, in place of ``by``, for a detector that has that.

        Returns
        -------
        self
        """
        Model(self).fit(self._prepare(X), groups)
        return self

    def fit_predict(
        self, X: CurvesLike, y: object = None, *, groups: Labels | None = None
    ) -> PerCurve:
        """Fit, and label the same curves.

        Parameters
        ----------
        X, y, groups
            As for :meth:`fit`.

        Returns
        -------
        array, Series, Dask array or DataArray
            -1 for an outlier, and +1 for any other curve.
        """
        curves = self._prepare(X)
        flagged = Model(self).fit_flag(curves, groups)
        return curves.per_curve(curves.like_values(_labels(flagged)), "label")

    @over_partitions
    def predict(self, X: CurvesLike, *, groups: Labels | None = None) -> PerCurve:
        """Label new curves by the fitted threshold.

        Parameters
        ----------
        X, groups
            As for :meth:`fit`.

        Returns
        -------
        array, Series, Dask array or DataArray
            -1 for an outlier, else +1. A curve with no score, for its gaps or its group, gets
            +1; ``score_samples`` is NaN there.
        """
        curves = self._validate_query(X, groups)
        flagged = Model(self).flag(curves, self._score(curves, groups), groups)
        return curves.per_curve(_labels(flagged), "label")

    @over_partitions
    def decision_function(self, X: CurvesLike, *, groups: Labels | None = None) -> PerCurve:
        """Return each curve's score minus the threshold.

        Parameters
        ----------
        X, groups
            As for :meth:`fit`.

        Returns
        -------
        array, Series, Dask array or DataArray
            Negative for outliers.
        """
        curves = self._validate_query(X, groups)
        margins = Model(self).margins(curves, self._score(curves, groups), groups)
        return curves.per_curve(margins, "margin")

    @over_partitions
    def score_samples(self, X: CurvesLike, *, groups: Labels | None = None) -> PerCurve:
        """Return how ordinary each curve is: its depth, or the detector's stand-in for one.

        Parameters
        ----------
        X, groups
            As for :meth:`fit`.

        Returns
        -------
        array, Series, Dask array or DataArray
            Low for odd curves. Of the same kind as ``X``: labelled, and lazy, if that is.
        """
        curves = self._validate_query(X, groups)
        return curves.per_curve(self._score(curves, groups), "depth")

    def fit_score(
        self, X: CurvesLike, y: object = None, *, groups: Labels | None = None
    ) -> PerCurve:
        """Do ``fit(X).score_samples(X)``, scoring the curves only once.

        Parameters
        ----------
        X, y, groups
            As for :meth:`fit`.

        Returns
        -------
        array, Series, Dask array or DataArray
            Low for odd curves.
        """
        curves = self._prepare(X)
        return curves.per_curve(
            curves.like_values(Model(self).fit_score_persisted(curves, groups)), "depth"
        )

    @over_partitions
    def p_values(self, X: CurvesLike, *, groups: Labels | None = None) -> PerCurve:
        """Return, for each new curve, the chance that an ordinary one scores as low.

        It is the curve's rank among the scores of the reference, which are first corrected for
        having helped to fit.

        Parameters
        ----------
        X, groups
            As for :meth:`fit`.

        Returns
        -------
        array, Series, Dask array or DataArray
            From ``1 / (n + 1)`` to 1, for n reference curves; NaN where there is no score.
        """
        curves = self._validate_query(X, groups)
        if not self._ranked:
            raise InputError("This model was saved before p-values existed. Fit it again.")
        codes = self._groups().codes(curves, groups)
        codes = curves.like_values(codes if is_lazy(curves.values) else np.asarray(codes))
        table = hstack([self._score(curves, groups)[:, None], codes[:, None]])
        ranks = partial(p_values_by_group, self._ranked)
        return curves.per_curve(map_rows(ranks, table, cost=100), "p_value")

    @property
    def threshold_(self) -> float | pd.Series:
        """The score below which curves are outliers. With groups, a Series."""
        return self._of_groups([threshold.depth for threshold in self._thresholds])

    @property
    def offset_(self) -> float | pd.Series:
        """scikit-learn's name for the threshold."""
        return self.threshold_

    @property
    def rule_(self) -> str | pd.Series:
        """The rule that set the threshold."""
        return self._of_groups([threshold.rule for threshold in self._thresholds])

    @property
    def reason_(self) -> str | pd.Series:
        """Why the threshold is where it is, in a sentence or two."""
        return self._of_groups([threshold.reason for threshold in self._thresholds])

    def _of_groups(self, values: Sequence[Value]) -> Value | pd.Series:
        check_is_fitted(self)
        groups = self._groups()
        return pd.Series(values, groups.names) if groups.named else values[0]

    def _asked_threshold(self) -> float | None:
        """Return the threshold that the user set by hand, or None.

        A user's class may have had a ``threshold`` before we did, and mean something else.
        """
        parameter = inspect.signature(type(self).__init__).parameters.get("threshold")
        if self.threshold is None or parameter is None or parameter.default is not None:
            return None
        return check_number("threshold", self.threshold, 0, 1, "[]")

    def _ranker(self, curves: Curves, groups: Labels | None) -> Ranker:
        """Return a function that gives the scores among which a group's p-values rank.

        It takes the group's code and its own scores.
        """
        return lambda _, scores: RankedScores.from_sorted(scores)

    def _calibrate(self, curves: Curves, scores: Array, groups: Labels | None) -> Array:
        known, rank = self._groups(), self._ranker(curves, groups)
        names, found = list(known.names), dict[int, tuple[RankedScores, Threshold]]()

        def set_threshold(code: int, own: SortedValues) -> None:
            ranked = rank(code, own)
            if (level := self._asked_threshold()) is None:
                found[code] = ranked, self._choose_threshold(own, ranked, names[code])
            else:
                found[code] = ranked, Threshold(level, "given", "The threshold was set by hand.")

        if known.named:
            grouping = GroupCodes.from_codes(known.names, known.codes(curves, groups))
            if not (is_lazy(scores) and is_lazy(grouping.codes)):
                codes, scores = compute("Reading labels", grouping.codes, scores)
                grouping = GroupCodes(known.names, codes)
            for_each_group(
                "Ranking scores", _sort_columns, scores[:, None], grouping, set_threshold
            )
        else:
            set_threshold(0, SortedValues.from_values(scores))
        self._ranked = [found[code][0] for code in range(len(names))]
        self._thresholds = [found[code][1] for code in range(len(names))]
        levels = np.append(self.threshold_, np.nan)
        if not known.named:
            return scores < levels[0]
        return scores < map_labels(levels.take, chunked_like(scores, grouping.codes), np.float64)

    def _reference_sizes(self) -> list[int]:
        return [each.n for each in self._ranked]

    def _add_groups(self, other: Self) -> None:
        super()._add_groups(other)
        self._thresholds = [*self._thresholds, *other._thresholds]
        self._ranked = [*self._ranked, *other._ranked] if self._ranked else ()

    def _drop_groups(self, names: Collection[Hashable]) -> None:
        kept = ~self._groups().names.isin(names)
        self._thresholds = list(compress(self._thresholds, kept))
        self._ranked = list(compress(self._ranked, kept))
        super()._drop_groups(names)

    def _validate_query(self, X: CurvesLike, groups: Labels | None = None) -> Curves:
        check_is_fitted(self)
        if groups is not None and not self._groups().named:
            raise InputError(f"groups= was given, but this {type(self).__name__} has no groups.")
        return self._prepare_query(X)

    def _fit_summary(self) -> list[str]:
        groups = [pluralize(len(known), "group")] if (known := self._groups()).named else []
        return [*super()._fit_summary(), *groups, *self._threshold_summary()]

    def _threshold_summary(self) -> list[str]:
        levels = [each.depth for each in self._thresholds]
        if self._groups().named:
            return [f"thresholds from {min(levels):.3g} to {max(levels):.3g}"]
        below = f"flags scores below {levels[0]:.3g}" if levels[0] else "flags nothing"
        return [f"{below} (rule: {self._thresholds[0].rule})"]

    def _state(self) -> State:
        return super()._state() | {
            "thresholds": [[each.depth, each.rule, each.reason] for each in self._thresholds],
            "ranked": [[each.scores, each.n] for each in self._ranked],
        }

    def _restore(self, state: State) -> None:
        super()._restore(state)
        self._thresholds = [Threshold(*each) for each in state["thresholds"]]
        self._ranked = [RankedScores(*each) for each in state.get("ranked", ())]  # Since format 2.

    def __sklearn_is_fitted__(self) -> bool:
        return bool(self._thresholds)


def _sort_columns(columns: Iterable[Array]) -> list[SortedValues]:
    return [SortedValues.from_values(column[:, 0]) for column in columns]


def _labels(flagged: Array) -> Array:
    return 1 - 2 * flagged.astype(np.int64)
