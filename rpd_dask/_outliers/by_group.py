"""Detectors that know nothing of groups, and so fit a copy of themselves to each."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
from sklearn.base import clone

from .._chunked.blocks import Array
from .._chunked.execute import compute
from .._chunked.ordering import Ordered
from .._curves.curves import Curves, Labels
from .._curves.grouping import By
from .._curves.labels import members
from .._depths.grouped import GroupedDepth
from .._models.estimator import record_features
from .._models.interface import Model
from .._models.parts import Threshold
from .._models.scorer import Scorer
from .._models.state import State
from .detector import CurveDetector


class DetectorByGroup(CurveDetector):
    """A subclass writes the methods that end in ``_one``, which see a single reference."""

    _TAKES_GROUPS = True

    by: By | None = None
    _grouped: GroupedDepth | None = None
    _also_flagged: Sequence[
        int
    ] = ()  # Rows of the reference that are outliers despite their score.

    @abstractmethod
    def _learn_one(self, curves: Curves) -> None: ...

    @abstractmethod
    def _score_one(self, curves: Curves) -> Array: ...

    @abstractmethod
    def _threshold_one(self, scores: Ordered) -> Threshold: ...

    def _calibrate_one(self, curves: Curves, scores: np.ndarray) -> np.ndarray:
        return np.asarray(super()._calibrate(curves, scores, None))

    def _state_one(self) -> State:
        return {}

    def _restore_one(self, state: State) -> None:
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
            self._learn_one(curves)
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

    def _choose_threshold(self, scores: Ordered, group: Hashable) -> Threshold:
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
            for rows, own in zip(members(codes, len(more)), more, strict=True):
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
