"""What the classical detectors share."""

from dataclasses import replace

import numpy as np
import xarray as xr

from .._chunked.blocks import Array
from .._curves.curves import Curves
from .._curves.grid import Grid
from .._models.parts import Threshold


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


def labelled(curves: Curves, columns: dict[str, Array]) -> xr.Dataset:
    named = replace(curves, source=curves.template())
    return xr.Dataset({name: named.per_curve(flat, name) for name, flat in columns.items()})
