"""The base of the classical detectors and of users' own, which fit a copy to each group."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from sklearn.base import clone

from .._base.estimator import ReferenceMixin, record_features
from .._base.model import Model
from .._base.saving import State
from .._base.scorer import ScorerMixin, Threshold
from .._curves.curves import Curves, CurvesLike, Labels
from .._curves.grid import Grid
from .._curves.grouping import By
from .._curves.labels import group_indices
from .._dask.blocks import Array
from .._dask.execution import compute
from .._dask.sorting import SortedValues
from .._depth.grouped import GroupedDepth
from .._engine.reference import Reference
from .base import Detector
from .p_values import RankedScores


class PerGroupDetector(Detector, ReferenceMixin):
    """The base of a detector that fits a copy of itself to each group.

    A subclass writes the methods that end in ``_one``, which see a single reference. With groups, a
    ``GroupedDepth`` fits and applies the copies.
    """

    by: By | None = None
    _grouped: GroupedDepth | None = None
    # Rows of the reference that are outliers despite their score.
    _also_flagged: Sequence[int] = ()

    @abstractmethod
    def _fit_one(self, curves: Curves) -> None: ...

    @abstractmethod
    def _score_one(self, curves: Curves) -> Array: ...

    @abstractmethod
    def _threshold_one(self, scores: SortedValues) -> Threshold: ...

    def _calibrate_one(self, curves: Curves, scores: np.ndarray) -> np.ndarray:
        return np.asarray(super()._calibrate(curves, scores, None))

    def _state_one(self) -> State:
        return {}

    def _restore_one(self, state: State) -> None:
        return None

    @property
    def detectors_(self) -> dict[Hashable, object]:
        """The fitted copy for each group, if there are groups."""
        if self._grouped is None:
            raise AttributeError("Only a detector that was fitted to groups has detectors_.")
        return dict(self._grouped.models_)

    def _begin_fit(self, curves: Curves, min_sample_size: int = 0) -> Reference:
        reference = super()._begin_fit(curves, min_sample_size)
        self.n_curves_ = reference.scan.n_complete
        return reference

    def _inner(self) -> Iterator[ScorerMixin]:
        if self._grouped is not None:
            yield self._grouped

    def _learn(self, curves: Curves, groups: Labels | None, *, score: bool) -> Array | None:
        self._grouped = None
        self._asked_threshold()  # Refuses a bad one before the work.
        if self.by is None and groups is None:
            self._fit_one(curves)
            return None
        each = clone(self)
        if self.by is not None:
            each.set_params(by=None)
        self._grouped = GroupedDepth(each, self.by, holidays=self.holidays)
        self._grid = curves.grid
        record_features(self, curves)
        scores = self._grouped._learn(curves, groups, score=score)
        self.n_curves_ = sum(getattr(each, "n_curves_", 0) for each in self.detectors_.values())
        return scores

    def _score(self, curves: Curves, groups: Labels | None) -> Array:
        if self._grouped is None:
            return self._score_one(curves)
        return Model(self._grouped).score(curves, groups)

    def _choose_threshold(
        self, scores: SortedValues, ranked: RankedScores, group: Hashable
    ) -> Threshold:
        if self._grouped is None:
            return self._threshold_one(scores)
        return Model(self._grouped.models_[group]).thresholds[0]

    def _calibrate(self, curves: Curves, scores: Array, groups: Labels | None) -> np.ndarray:
        scores = compute("Scoring", scores)[0]
        if self._grouped is None:
            return self._calibrate_one(curves, np.asarray(scores))
        flagged = np.asarray(super()._calibrate(curves, scores, groups))
        more = [getattr(each, "_also_flagged", ()) for each in self.detectors_.values()]
        if any(more):
            (codes,) = compute("Reading labels", self._groups().codes(curves, groups))
            for rows, own in zip(group_indices(codes, len(more)), more, strict=True):
                flagged[rows[list(own)]] = True
        return flagged

    def _state(self) -> State:
        own = self._state_one() if self._grouped is None else {}
        return super()._state() | own | {"grouped": self._grouped}

    def _restore(self, state: State) -> None:
        super()._restore(state)
        self._grouped = state.get("grouped")  # The classical detectors have it since format 3.
        if self._grouped is None:
            self._restore_one(state)


def positive_scale(scale: np.ndarray, grid: Grid) -> np.ndarray:
    """Replace each scale of 0, where the curves do not vary, by its channel's smallest other one.

    If they vary nowhere, any departure at all is extreme.
    """
    rows = scale.reshape(grid.n_channels, -1)
    least = np.where(rows > 0, rows, np.inf).min(axis=1, keepdims=True)
    return np.where(rows > 0, rows, np.where(np.isinf(least), 1e-300, least)).ravel()


def indices_dataset(detector: Any, X: CurvesLike, *names: str) -> xr.Dataset:
    """Return the numbers by which a detector's plot places each curve, from its ``_indices``."""
    curves = detector._validate_query(X)
    if detector._grouped is None:
        columns = detector._indices(curves)
    else:
        found = detector._grouped._apply(_index_columns, curves, None, len(names))
        columns = dict(zip(names, found.T, strict=True))
    named = curves.as_xarray()
    return xr.Dataset({name: named.per_curve(columns[name], name) for name in names})


def _index_columns(model: Model, curves: Curves) -> Array:
    detector: Any = model.estimator
    return np.column_stack(list(detector._indices(curves).values()))
