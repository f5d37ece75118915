"""The points that curves are observed on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import InputError
from .._text import listing

_SPACING_TOLERANCE = 1e-3  # Of one step; covers grids that were stored in float32.


def as_labels(values: ArrayLike) -> np.ndarray:
    """Numbers or times where the labels are that, even if written as text; otherwise text."""
    index = pd.Index(values)
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_convert(None).to_numpy() if index.tz else index.to_numpy()
    labels = np.asarray(index.to_flat_index())
    if labels.dtype.kind in "fium":
        return labels
    text = np.array([str(label) for label in labels])
    try:
        return text.astype(np.float64)
    except ValueError:
        return text


def _positions(labels: np.ndarray | None, origin: np.generic | None = None) -> np.ndarray | None:
    if labels is None or labels.dtype.kind not in "fiumM":
        return None
    if labels.dtype.kind in "mM":
        return np.asarray(
            (labels - (labels[0] if origin is None else origin)) / np.timedelta64(1, "s")
        )
    return labels.astype(np.float64)


@dataclass(frozen=True)
class Grid:
    """A curve is ``n_channels`` runs of ``points`` values. Labels are None where unknown."""

    points: int
    labels: np.ndarray | None = None
    n_channels: int = 1
    channels: np.ndarray | None = None

    def quadrature(self) -> np.ndarray:
        """A weight for each value, with mean 1: equal on an even grid, else the trapezoid's."""
        weights, steps = np.ones(self.points), np.abs(np.diff(self.places()))
        if self.points > 2 and np.ptp(steps) > _SPACING_TOLERANCE * steps.min():
            weights = np.convolve(steps, [0.5, 0.5])
        return np.tile(weights / weights.mean(), self.n_channels)

    def places(self) -> np.ndarray:
        """Where the points lie, if that is known and in order; otherwise 0, 1, 2 and so on."""
        positions = _positions(self.labels)
        if positions is not None and ((steps := np.diff(positions)) > 0).all() | (steps < 0).all():
            return positions
        return np.arange(self.points, dtype=np.float64)

    def span(self) -> float:
        """The length of the domain; 1 if the points have no positions."""
        positions = _positions(self.labels)
        return 1.0 if positions is None else float(np.ptp(positions)) or 1.0

    def require_same(self, other: "Grid", model: str) -> None:
        """Refuse curves on another grid than this, the model's."""
        problem = self._difference(other, model)
        if problem:
            raise InputError(f"The curves are on another grid than the model's: {problem}.")

    def _difference(self, other: "Grid", model: str) -> str | None:
        if other.points != self.points:
            return (
                f"they have {other.points} points, not {self.points} (X has {other.points} "
                f"features, but {model} is expecting {self.points} features as input)"
            )
        if other.n_channels != self.n_channels:
            return f"they have {other.n_channels} channels, not {self.n_channels}"
        if not (self.channels is None or other.channels is None):
            if list(self.channels) != list(other.channels):
                return f"their channels are {listing(other.channels)}, not {listing(self.channels)}"
        if self.labels is None or other.labels is None:
            return None
        same = _match(self.labels, other.labels)
        if same.all():
            return None
        i = int(np.argmin(same))
        return f"point {i} is at {other.labels[i]}, not at {self.labels[i]}"


def _match(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    kinds = {"f" if labels.dtype.kind in "iu" else labels.dtype.kind for labels in (ours, theirs)}
    if len(kinds) > 1:
        return np.zeros(len(ours), bool)
    here, there = _positions(ours), _positions(theirs, ours[0])
    if here is None or there is None:
        return np.asarray(ours == theirs)
    step = np.abs(np.diff(here)).min() if len(here) > 1 else 0.0
    return np.asarray(np.abs(here - there) <= _SPACING_TOLERANCE * step)
