"""A fitted projection depth: directions with their medians and MADs, and scoring against them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._kernels.project import outlyingness, worst_directions
from .frame import Frame

_MOST_OUTLYING = 1e300  # Keeps depth above 0.


def unshrunk(worst: np.ndarray, shrinkage: np.ndarray) -> np.ndarray:
    """The outlyingness of curves from that of their packed form; NaN for incomplete ones."""
    with np.errstate(over="ignore"):
        return np.minimum(worst[: len(shrinkage)] * shrinkage, _MOST_OUTLYING)


@dataclass(frozen=True)
class ProjectionModel:
    """Medians, MADs and beta are in the frame's units, where no offset blurs them."""

    frame: Frame
    directions: np.ndarray
    medians: np.ndarray
    mads: np.ndarray
    beta: float

    def scorer(self) -> "Scorer":
        dtype = self.frame.dtype
        arrays = (self.directions, self.medians, 1 / self.mads)
        return Scorer(self.frame, tuple(array.astype(dtype) for array in arrays))


@dataclass(frozen=True)
class Scorer:
    """The part of a model that scoring tasks need, in the working precision."""

    frame: Frame
    arrays: tuple[np.ndarray, ...]

    @cached_property
    def _writable(self) -> tuple[np.ndarray, ...]:
        """A worker's copy may be read-only, for which numba would compile afresh."""
        return tuple(np.require(array, requirements=["W", "A"]) for array in self.arrays)

    def outlyingness(self, rows: np.ndarray) -> np.ndarray:
        panels, shrinkage = self.frame.pack(rows)
        return unshrunk(outlyingness(panels, *self._writable), shrinkage)

    def worst_directions(self, rows: np.ndarray) -> np.ndarray:
        return worst_directions(self.frame.panels(rows), *self._writable)[: len(rows)]
