"""Depth within groups: each station, or each weekday, is its own reference."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._base.depth import DepthMixin, as_column
from .._base.estimator import Estimator, record_features
from .._base.groupby import Method, apply_by_group, fit_groups
from .._base.model import DepthLike, Model, as_scorer
from .._base.saving import State
from .._base.scorer import DirectionPools, Explanation, ScorerMixin, for_set_output, over_partitions
from .._curves.conversion import with_hints
from .._curves.curves import Curves, CurvesLike, Labels, PerCurve
from .._curves.grouping import By, FittedGroups, GroupCodes, ReferenceGroups
from .._dask.blocks import Array, is_lazy
from .._dask.disk_arrays import ArrayCache
from .._dask.execution import compute
from .._errors import SkippedGroupWarning
from .._exports import is_built_in
from .._text import format_names, pluralize
from .._validation import seed_from
from .default_depth import DefaultDepthMixin, clone_depth
from .projection import ProjectionDepth


@dataclass
class _GroupFit:
    estimator: DepthLike
    depths: np.ndarray | None  # Of its own curves.


def _projection_depths(estimator: DepthLike) -> list[ProjectionDepth]:
    return [part for part in Model(estimator).parts() if isinstance(part, ProjectionDepth)]


def share_directions(estimator: DepthLike, pools: DirectionPools) -> None:
    """Let an estimator give up any directions that the pools can hold once for many."""
    for depth in _projection_depths(estimator):
        depth._share_directions(pools)


def _fit_group(template: Model, score: bool, curves: Curves, pools: DirectionPools) -> _GroupFit:
    model, depths = Model(clone(template.estimator, safe=False)), None
    if score:
        depths = model.fit_score(curves)
    else:
        model.fit(curves)
    share_directions(model.estimator, pools)
    return _GroupFit(model.estimator, depths)


def _explanation_columns(model: Model, curves: Curves) -> Array:
    found = model.explain(curves)
    return np.hstack([found.direction, found.contribution])


class GroupedDepth(DepthMixin, DefaultDepthMixin, Estimator):
    """A depth for which each group of curves is its own reference.

    Curves of a group that could not be fitted, or that the fit did not see, get NaN.

    Parameters
    ----------
    depth : depth estimator, optional
        Fitted to each group; by default :class:`ProjectionDepth`.
    by : str or list of str, optional
        The keys that name each curve's group: coordinates or index levels, or ``"weekday"``,
        ``"daytype"`` (workday or weekend) and ``"month"``, which follow from the date. Several
        make names such as ``"A, Monday"``. For input without labels, pass ``groups=`` to each
        method instead.
    holidays : str, optional
        A region, such as ``"US"`` or ``"DE-BY"``, whose public holidays count as Sundays.
    dim : str or int, optional
        The dimension that each curve runs along, as for :class:`ProjectionDepth`.

    Attributes
    ----------
    models_ : dict
        The fitted depth of each group.
    skipped_ : dict
        For each group that could not be fitted, the reason.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.bike_network(n_stations=2, n_days=50)
    >>> list(rpd.GroupedDepth(by="id").fit(curves).models_)
    ['S001', 'S002']
    """

    holidays: str | None = None  # Also for a subclass whose ``__init__`` lacks it.
    _fitted: FittedGroups[DepthLike]

    def __init__(
        self,
        depth: DepthLike | None = None,
        by: By | None = None,
        *,
        holidays: str | None = None,
        dim: Hashable | None = None,
    ) -> None:
        self.depth = depth
        self.by = by
        self.holidays = holidays
        self.dim = dim

    def fit(self, X: CurvesLike, y: object = None, *, groups: Labels | None = None) -> Self:
        """Fit each group. One that is too small is listed in ``skipped_``, with a warning.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            One curve a row.
        y : ignored
        groups : array-like, optional
            A label for each curve, in place of ``by``.

        Returns
        -------
        self
        """
        self._learn(self._prepare(X), groups, score=False)
        return self

    def fit_score(
        self, X: CurvesLike, y: object = None, *, groups: Labels | None = None
    ) -> PerCurve:
        """Fit each group and score its curves, as ``fit(X).score_samples(X)`` but in one read.

        Parameters
        ----------
        X, y, groups
            As for :meth:`fit`.

        Returns
        -------
        array, Series, Dask array or DataArray
            The depth of each curve in its own group.
        """
        curves = self._prepare(X)
        if (depths := self._learn(curves, groups, score=True)) is None:
            depths = self._score(curves, groups)
        return curves.per_curve(curves.like_values(depths), "depth")

    @over_partitions
    def score_samples(self, X: CurvesLike, *, groups: Labels | None = None) -> PerCurve:
        """Return the depth of each curve in its own group.

        Parameters
        ----------
        X, groups
            As for :meth:`fit`.

        Returns
        -------
        array, Series, Dask array or DataArray
            Of the same kind as ``X``: labelled, and lazy, if that is.
        """
        curves = self._validate_query(X)
        return curves.per_curve(self._score(curves, groups), "depth")

    @for_set_output
    @over_partitions
    def transform(self, X: CurvesLike, *, groups: Labels | None = None) -> PerCurve | pd.DataFrame:
        """Return the depths as a column of features, for the next step of a pipeline.

        Parameters
        ----------
        X, groups
            As for :meth:`fit`.

        Returns
        -------
        array, DataFrame, Dask array or DataArray
            With a row for each curve, and the one column ``depth``.
        """
        curves = self._validate_query(X)
        given = {} if groups is None else {"groups": groups}  # A subclass may not take them.
        return as_column(curves, self.score_samples(curves.with_flat_results(), **given))

    @over_partitions
    def outlyingness(self, X: CurvesLike, *, groups: Labels | None = None) -> PerCurve:
        """Return each curve's largest distance from its group's median, in MADs.

        Parameters
        ----------
        X, groups
            As for :meth:`fit`.

        Returns
        -------
        array, Series, Dask array or DataArray
            ``1 / depth - 1``.
        """
        curves = self._validate_query(X)
        return curves.per_curve(Model(self).outlyingness(curves, groups), "outlyingness")

    def explain(self, X: CurvesLike, *, groups: Labels | None = None) -> xr.Dataset:
        """Find where along ``t`` each curve is odd for its group.

        Parameters
        ----------
        X, groups
            As for :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            As from :meth:`ProjectionDepth.explain`.
        """
        curves = self._validate_query(X)
        return Model(self).explain(curves, groups).labelled(curves)

    @property
    def models_(self) -> dict[Hashable, DepthLike]:
        """The fitted depth of each group."""
        return self._fitted.fits

    @property
    def skipped_(self) -> dict[Hashable, str]:
        """The reason why each skipped group could not be fitted."""
        return self._fitted.skipped

    def _fit_summary(self) -> list[str]:
        skipped = f", and {len(self.skipped_):,} skipped" if self.skipped_ else ""
        curves = sum(getattr(each, "n_curves_", 0) for each in self.models_.values())
        sizes = [f"{pluralize(curves, 'curve')} of {pluralize(self.n_features_in_, 'point')}"]
        return [*(sizes if curves else ()), pluralize(len(self.models_), "group") + skipped]

    def _prepare(self, X: CurvesLike) -> Curves:
        return clone_depth(self.depth).prepare(with_hints(X, self._own_dim()))

    def _inner(self) -> Iterator[ScorerMixin]:
        return map(as_scorer, getattr(self, "models_", {}).values())

    def _groups(self) -> ReferenceGroups:
        return ReferenceGroups(self._fitted.names, True, self.by, self.skipped_, self.holidays)

    def _fitted_groups(self) -> FittedGroups[DepthLike]:
        return self._fitted

    def _add_groups(self, other: GroupedDepth) -> None:
        self._fitted.add(other._fitted)
        share_directions(self, {})

    def _drop_groups(self, names: Collection[Hashable]) -> None:
        self._fitted.drop(names)

    def _without_self(self, depths: np.ndarray, own: np.ndarray) -> np.ndarray:
        return depths

    def _learn(self, curves: Curves, groups: Labels | None, *, score: bool) -> Array | None:
        template = clone_depth(self.depth)
        drawing = template.innermost
        if is_built_in(type(drawing)) and hasattr(drawing, "random_state"):
            drawing.random_state = seed_from(drawing.random_state)  # So directions are shared.
        labels = ReferenceGroups(by=self.by, holidays=self.holidays).labels(curves, groups)
        template.check_reference(curves)
        grouping, pools, cache = GroupCodes.from_labels(labels), DirectionPools(), ArrayCache()
        score = score and not is_lazy(grouping.codes)
        depths = np.full(len(curves), np.nan) if score else None

        def keep(code: int, fit: _GroupFit) -> None:
            for depth in _projection_depths(fit.estimator):
                depth._share_directions(pools)
                depth._move_to_cache(cache)
            if depths is not None:
                depths[grouping.places[code]], fit.depths = fit.depths, None

        fitted = fit_groups(partial(_fit_group, template, score), curves, grouping, keep)
        for fit in fitted.fits.values():  # The pools may have grown since it arrived.
            share_directions(fit.estimator, pools)
        models = {name: fit.estimator for name, fit in fitted.fits.items()}
        self._fitted = FittedGroups(models, fitted.skipped)
        record_features(self, curves)
        return depths

    def _score(self, curves: Curves, groups: Labels | None) -> Array:
        return self._apply(Model.score, curves, groups)

    def _outlyingness(self, curves: Curves, groups: Labels | None) -> Array:
        return self._apply(Model.outlyingness, curves, groups)

    def _explain(self, curves: Curves, groups: Labels | None) -> Explanation:
        columns = 2 * curves.values.shape[1]
        return Explanation.from_columns(self._apply(_explanation_columns, curves, groups, columns))

    def _filled(self, curves: Curves, groups: Labels | None) -> Array:
        return self._apply(Model.filled, curves, groups, curves.values.shape[1])

    def _whitened(self, curves: Curves, groups: Labels | None) -> Array:
        return self._apply(Model.whitened, curves, groups, curves.values.shape[1])

    def _apply(
        self, method: Method, curves: Curves, groups: Labels | None, columns: int | None = None
    ) -> Array:
        check_is_fitted(self)
        self._check_query(curves)
        known = self._groups()
        codes = known.codes(curves, groups)
        if not is_lazy(curves.values):
            (codes,) = compute("Reading labels", codes)
            if (codes < 0).any():
                (labels,) = compute("Reading labels", known.labels(curves, groups))
                if unknown := known.unknown(labels[codes < 0]):
                    message = (
                        f"No depth for the groups {format_names(unknown)}, which the fit never saw."
                    )
                    warnings.warn(message, SkippedGroupWarning, stacklevel=4)
        models, strict = list(self.models_.values()), self._refuses_gaps()
        return apply_by_group(models, method, curves, codes, strict=strict, columns=columns)

    def _state(self) -> State:
        return self._fitted.state() | {"models": list(self.models_.values())}

    def _restore(self, state: State) -> None:
        self._fitted = FittedGroups.from_state(state, state["models"])
        self.n_features_in_ = state["models"][0].n_features_in_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "models_")
