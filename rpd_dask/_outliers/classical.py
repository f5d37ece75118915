"""What the classical detectors share."""

from abc import abstractmethod
from typing import cast

import numpy as np
import xarray as xr

from .._chunked.blocks import Array
from .._curves.curves import Curves, CurvesLike
from .._curves.grid import Grid
from .._models.interface import Model
from .._models.parts import Threshold
from .by_group import DetectorByGroup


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


class IndexedDetector(DetectorByGroup):
    """Its plot places each curve by a few indices."""

    @abstractmethod
    def _indices(self, curves: Curves) -> dict[str, Array]: ...

    def _labelled_indices(self, X: CurvesLike, *names: str) -> xr.Dataset:
        curves = self._query(X)
        if self._grouped is None:
            columns = self._indices(curves)
        else:
            found = self._grouped._apply(_index_columns, curves, None, len(names))
            columns = dict(zip(names, found.T, strict=True))
        named = curves.as_xarray()
        return xr.Dataset({name: named.per_curve(columns[name], name) for name in names})


def _index_columns(model: Model, curves: Curves) -> Array:
    return np.column_stack(list(cast("IndexedDetector", model.estimator)._indices(curves).values()))
