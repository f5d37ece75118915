"""What the base classes for a user's own depth and detector share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._chunked.blocks import Array
from .._chunked.execute import compute
from .._curves.curves import Curves
from .._curves.gaps import complete_rows
from .._engine.survey import survey
from .._errors import InputError
from .._parameters import choice, whole_number
from .estimator import LEAST_CURVES, CurveEstimator
from .parts import ON_DEPTH, ON_OUTLYINGNESS, FenceScale

_SCORING_COST = 10**5  # Unknown; this many operations a curve spreads a thousand over threads.


class CustomEstimator(CurveEstimator):
    """Turns two functions of NumPy arrays into an estimator of any input."""

    fence_on: ClassVar[Literal["outlyingness", "depth"]] = "outlyingness"

    # For a subclass whose ``__init__`` does not take these.
    missing: str = "omit"
    sample_size: int | None = None
    grid: ArrayLike | None = None
    channel: Hashable | None = None

    @abstractmethod
    def fit_curves(self, curves: np.ndarray) -> None:
        """Learn from the reference, and keep the result in attributes. You write this.

        Parameters
        ----------
        curves : ndarray of shape (n, T)
            At least three complete curves, in memory, with any channels end to end. To have a
            group skipped, raise :class:`InputError`.
        """

    @abstractmethod
    def score_curves(self, curves: np.ndarray) -> np.ndarray:
        """Score a block of curves, each on its own. You write this; it may run on any worker.

        Parameters
        ----------
        curves : ndarray of shape (n, T)
            Complete curves.

        Returns
        -------
        ndarray of shape (n,)
            From 0 to 1, and low for odd curves.
        """

    def _check_parameters(self, curves: Curves) -> None:
        super()._check_parameters(curves)
        choice("fence_on", self.fence_on, "outlyingness", "depth")
        if self.sample_size is not None:
            whole_number("sample_size", self.sample_size, LEAST_CURVES)

    def _fence_scale(self) -> FenceScale:
        return ON_DEPTH if self.fence_on == "depth" else ON_OUTLYINGNESS

    def _fit_custom(self, curves: Curves) -> None:
        n = self._begin_fit(curves).survey.n_complete
        if self.sample_size is not None and self.sample_size < n:
            rows = survey(curves.values, self.sample_size).sample
        else:
            (rows,) = compute("Reading curves", curves.values)
            rows = rows[complete_rows(rows)].astype(np.float64, copy=False)
        self.fit_curves(rows)
        self.n_curves_ = len(rows)

    def _score_custom(self, curves: Curves) -> Array:
        return self._map(self._score_block, curves, cost=_SCORING_COST)

    def _score_block(self, rows: np.ndarray) -> np.ndarray:
        complete, scores = complete_rows(rows), np.full(len(rows), np.nan)
        if n := int(complete.sum()):
            own = np.asarray(self.score_curves(rows[complete].astype(np.float64, copy=False)))
            wrong = ~((own >= 0) & (own <= 1))
            if own.shape != (n,) or wrong.any():
                got = own[wrong][0] if own.shape == (n,) else f"the shape {own.shape}"
                raise InputError(
                    f"{type(self).__name__}.score_curves must give a number from 0 to 1 for each "
                    f"of its {n} curves, not {got}. For a distance d, give 1 / (1 + d)."
                )
            scores[complete] = own
        return scores
