"""What the classical detectors share."""

from dataclasses import astuple, replace

import numpy as np
import xarray as xr

from .._chunked.blocks import Array
from .._curves.curves import Curves
from .._curves.grid import Grid
from .._models.estimator import CurveEstimator
from .._models.saving import State
from .detector import Detector
from .thresholds import Threshold


def at_most(score: float, rule: str, reason: str) -> Threshold:
    """The threshold that flags this very score too."""
    return Threshold(float(np.nextafter(score, 1)), rule, reason)


def positive_scale(scale: np.ndarray, grid: Grid) -> np.ndarray:
    """Where the curves do not vary, borrow the channel's smallest scale from where they do.

    If they vary nowhere, any departure at all is extreme.
    """
    rows = scale.reshape(grid.n_channels, -1)
    least = np.where(rows > 0, rows, np.inf).min(axis=1, keepdims=True)
    return np.where(rows > 0, rows, np.where(np.isinf(least), 1e-300, least)).ravel()


class ClassicalDetector(Detector, CurveEstimator):
    _FITTED: tuple[str, ...]  # The attributes to save.

    def _as_curves(self, X: object) -> Curves:
        return CurveEstimator._as_curves(self, X)

    def _labelled(self, curves: Curves, columns: dict[str, Array]) -> xr.Dataset:
        labelled = replace(curves, source=curves.template())
        return xr.Dataset({name: labelled.per_curve(flat, name) for name, flat in columns.items()})

    def _state(self) -> State:
        fitted = {name.strip("_"): getattr(self, name) for name in self._FITTED}
        return (
            super()._state() | fitted | {"thresholds": [astuple(each) for each in self._thresholds]}
        )

    def _restore(self, state: State) -> None:
        super()._restore(state)
        self.__dict__.update({name: state[name.strip("_")] for name in self._FITTED})
        self._thresholds = [Threshold(*each) for each in state["thresholds"]]
