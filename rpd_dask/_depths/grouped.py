"""Depth within groups: each station, or each weekday, is its own reference."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._chunked.blocks import Array, blocks_of, is_lazy, map_rows, shared, task
from .._chunked.execute import announce, compute, listening
from .._chunked.resources import memory_budget, one_thread, slices, thread_map
from .._curves.curves import Curves
from .._curves.gaps import require_complete_block
from .._curves.grid import Grid
from .._curves.labels import encode, factorize, members
from .._errors import InputError, SkippedGroupWarning
from .._models.depth import DepthEstimator
from .._models.estimator import record_features
from .._models.saving import Saveable, State
from .._parameters import seed_from
from .._text import listing
from .projection import ProjectionDepth, explanation

_GROUPS_PER_TASK = 32

Fitted = tuple[DepthEstimator | str, np.ndarray | None]  # A model or why there is none; depths.


def _fit_group(
    template: DepthEstimator, curves: Curves, score: bool, common: dict[Any, Any]
) -> Fitted:
    model = clone(template)
    try:
        fitted = model.fit_score(curves) if score else model.fit(curves)
    except InputError as error:
        return str(error), None
    model._share(common)
    return model, compute("Scoring", fitted)[0] if score else None


def _fit_groups(
    values: np.ndarray, groups: list[np.ndarray], template: DepthEstimator, grid: Grid, score: bool
) -> list[Fitted]:
    common: dict[Any, Any] = {}
    with listening(None):
        return [
            _fit_group(template, Curves.bare(values[rows], grid), score, common) for rows in groups
        ]


def _fit_groups_alone(*args: Any) -> list[Fitted]:
    with one_thread():
        return _fit_groups(*args)


def _waves(groups: list[np.ndarray], most_rows: int) -> Iterator[list[np.ndarray]]:
    """Runs of groups that fit in memory together; a larger group is a run of its own."""
    wave: list[np.ndarray] = []
    size = 0
    for rows in groups:
        if wave and size + len(rows) > most_rows:
            yield wave
            wave, size = [], 0
        wave.append(rows)
        size += len(rows)
    yield wave


def _apply_by_group(
    models: list[Any], method: str, columns: int | None, rows: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    result = np.full((len(rows),) if columns is None else (len(rows), columns), np.nan)

    def fill(job: tuple[Any, np.ndarray]) -> None:
        model, places = job
        result[places] = getattr(model, method)(Curves.bare(rows[places], model._grid))

    jobs = zip(models, members(codes, len(models)), strict=True)
    thread_map(fill, [job for job in jobs if len(job[1])])
    return result


def _apply_to_block(apply: Any, strict: bool, block: np.ndarray, start: int) -> np.ndarray:
    """The block's first column holds the codes."""
    if strict:
        require_complete_block(block, start)
    with one_thread():
        return np.asarray(apply(block[:, 1:], block[:, 0].astype(np.intp)))


class GroupedDepth(Saveable):
    """A depth for which each group of curves is its own reference.

    Curves of a group that could not be fitted, or that the fit did not see, get NaN.

    Parameters
    ----------
    depth : depth estimator, optional
        Fitted to each group; by default :class:`ProjectionDepth`.
    by : str, optional
        The coordinate, or the index level, that names each curve's group. For input without
        labels, pass ``groups=`` to each method instead.

    Attributes
    ----------
    models_ : dict
        The fitted depth of each group.
    skipped_ : dict
        For each group that could not be fitted, the reason.
    """

    def __init__(self, depth: DepthEstimator | None = None, by: str | None = None) -> None:
        self.depth = depth
        self.by = by

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Fit each group. One that is too small is listed in ``skipped_``, with a warning."""
        self._fit(self._as_curves(X), groups, score=False)
        return self

    def fit_score(self, X: Any, y: Any = None, *, groups: Any = None) -> Any:
        """``fit(X).score_samples(X)``, in one read of the curves."""
        curves = self._as_curves(X)
        return curves.per_curve(curves.like_values(self._fit(curves, groups, score=True)), "depth")

    def score_samples(self, X: Any, *, groups: Any = None) -> Any:
        """The depth of each curve in its own group; lazy if ``X`` is."""
        curves = self._query_input(X)
        return curves.per_curve(self._apply("_depth", curves, groups), "depth")

    def outlyingness(self, X: Any, *, groups: Any = None) -> Any:
        """As :meth:`ProjectionDepth.outlyingness`, within each group."""
        curves = self._query_input(X)
        return curves.per_curve(self._apply("_outlyingness", curves, groups), "outlyingness")

    def explain(self, X: Any, *, groups: Any = None) -> xr.Dataset:
        """As :meth:`ProjectionDepth.explain`, within each group."""
        curves = self._query_input(X)
        return explanation(
            curves, self._apply("_explain", curves, groups, 2 * curves.values.shape[1])
        )

    def _template(self) -> DepthEstimator:
        if self.depth is not None and not isinstance(self.depth, DepthEstimator):
            raise InputError(f"Groups need one of rpd-dask's depths, not {self.depth!r}.")
        return ProjectionDepth() if self.depth is None else self.depth

    def _as_curves(self, X: Any) -> Curves:
        return self._template()._as_curves(X)

    def _query_input(self, X: Any) -> Curves:
        check_is_fitted(self)
        return next(iter(self.models_.values()))._query_input(X)

    def _tolerate_gaps(self) -> None:
        for model in self.models_.values():
            model._tolerate_gaps()

    def _labels(self, curves: Curves, groups: Any) -> Array:
        if groups is None and self.by is None:
            raise InputError(
                "Name a coordinate with by=, or pass groups= with a label for each curve."
            )
        return curves.labels(self.by if groups is None else groups, "groups")

    def _codes(self, curves: Curves, groups: Any) -> Array:
        """Each curve's place in ``models_``, or -1."""
        labels = self._labels(curves, groups)
        code = partial(encode, names=pd.Index(list(self.models_)))
        return (
            labels.map_blocks(code, meta=np.empty(0, np.intp)) if is_lazy(labels) else code(labels)
        )

    def _unknown(self, labels: Any) -> list[Any]:
        """The groups among these labels that the fit did not see."""
        names = factorize(np.asarray(labels))[1]
        return [name for name in names if name not in self.models_ and name not in self.skipped_]

    def _fit(self, curves: Curves, groups: Any, *, score: bool) -> np.ndarray:
        template = clone(self._template())
        if "random_state" in template.get_params():  # One seed, so that directions are shared.
            template.set_params(random_state=seed_from(template.get_params()["random_state"]))
        codes, names = factorize(self._labels(curves, groups))
        template._check_parameters(curves)
        template._require_complete(curves)
        places, depths = members(codes, len(names)), np.full(len(curves) if score else 0, np.nan)
        models: dict[Any, DepthEstimator] = {}
        skipped: dict[Any, str] = {}
        common: dict[Any, Any] = {}
        fits = self._fit_all(template, curves, places, score)
        for name, rows, (model, own) in zip(names, places, fits, strict=False):
            if isinstance(model, str):
                skipped[name] = model
                continue
            model._share(common)
            models[name] = model
            if score:
                depths[rows] = own
        if not models:
            why = next(iter(skipped.values()), "No curve has a label.")
            raise InputError(f"None of the {len(names)} groups can be fitted. {why}")
        if skipped:
            message = f"No depth for the groups {listing(skipped)}; see skipped_ for the reasons."
            warnings.warn(message, SkippedGroupWarning, stacklevel=3)
        self.models_, self.skipped_ = models, skipped
        record_features(self, curves)
        return depths

    @staticmethod
    def _fit_all(
        template: DepthEstimator, curves: Curves, groups: list[np.ndarray], score: bool
    ) -> Iterator[Fitted]:
        common = (template, curves.grid, score)
        if not is_lazy(curves.values):
            batches = [
                groups[part]
                for part in slices(len(groups), min(_GROUPS_PER_TASK, len(groups) // 8))
            ]
            for fits in thread_map(
                lambda batch: _fit_groups(curves.values, batch, *common), batches
            ):
                yield from fits
            return
        most_rows, done = memory_budget() // (8 * curves.values.shape[1]), 0
        for wave in _waves(groups, most_rows) if groups else ():
            announce("Groups", done, len(groups))
            wanted = np.zeros(len(curves), bool)
            wanted[np.concatenate(wave)] = True
            subset, done = curves.subset(wanted), done + len(wave)
            if len(subset) > most_rows:
                yield _fit_group(template, subset, score, {})
                continue
            positions, values = np.flatnonzero(wanted), blocks_of(subset.values.rechunk(-1))[0]
            local = [np.searchsorted(positions, rows) for rows in wave]
            parts = slices(len(wave), min(_GROUPS_PER_TASK, len(wave) // 8))
            tasks = [
                task(_fit_groups_alone, values, *map(shared, (local[p], *common))) for p in parts
            ]
            for fits in compute("Fitting groups", *tasks):
                yield from fits
        announce("Groups", done, len(groups))

    def _apply(self, method: str, curves: Curves, groups: Any, columns: int | None = None) -> Array:
        models = list(self.models_.values())
        if not hasattr(models[0], method):
            raise InputError(
                f"{type(models[0]).__name__} has no {method[1:]}; ProjectionDepth has."
            )
        codes = self._codes(curves, groups)
        apply = partial(_apply_by_group, models, method, columns)
        if not is_lazy(curves.values):
            (codes,) = compute("Reading labels", codes)
            if (codes < 0).any():
                (labels,) = compute("Reading labels", self._labels(curves, groups))
                if unknown := self._unknown(labels[codes < 0]):
                    message = (
                        f"No depth for the groups {listing(unknown)}, which the fit never saw."
                    )
                    warnings.warn(message, SkippedGroupWarning, stacklevel=3)
            return apply(curves.values, codes)
        column = curves.like_values(codes).astype(np.float64)[:, None]
        coded = da.concatenate([column, curves.values], axis=1).rechunk({1: -1})
        function = partial(_apply_to_block, apply, models[0].missing == "raise")
        return map_rows(function, coded, cost=1, columns=columns)

    def _state(self) -> State:
        return {
            "groups": pd.Index(list(self.models_)),
            "models": list(self.models_.values()),
            "skipped": pd.Index(list(self.skipped_)) if self.skipped_ else [],
            "reasons": list(self.skipped_.values()),
        }

    def _restore(self, state: State) -> None:
        self.models_ = dict(zip(pd.Index(state["groups"]), state["models"], strict=True))
        self.skipped_ = dict(zip(pd.Index(state["skipped"]), state["reasons"], strict=True))
        self.n_features_in_ = state["models"][0].n_features_in_
