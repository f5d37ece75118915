"""A fitted projection depth: directions with their medians and MADs, and scoring against them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._kernels.jit import writable
from .._kernels.project import outlyingness, worst_directions
from .directions import MAIN, draw
from .rescaling import Rescaling

_MOST_OUTLYING = 1e300  # Keeps depth above 0.


def unshrunk(worst: np.ndarray, shrinkage: np.ndarray) -> np.ndarray:
    """The outlyingness of curves from that of their packed form; NaN for incomplete ones."""
    with np.errstate(over="ignore"):
        return np.minimum(worst[: len(shrinkage)] * shrinkage, _MOST_OUTLYING)


def one_scale(scales: np.ndarray) -> np.ndarray:
    """The MADs themselves, or the mean of the two sides."""
    return scales if scales.ndim == 1 else scales.mean(axis=1)


@dataclass(frozen=True)
class FittedDirections:
    """Medians, MADs and beta are in rescaled units, where no offset blurs them."""

    rescaling: Rescaling
    pool: np.ndarray  # The directions; if ``pooled``, the start of the stream that they are from.
    medians: np.ndarray
    scales: np.ndarray  # A MAD for each direction, or a scale below its median and one above.
    beta: float
    seed: int
    draws: np.ndarray  # Each direction's number in the seed's stream.
    pooled: bool = False

    @property
    def directions(self) -> np.ndarray:
        return self.pool[self.draws] if self.pooled else self.pool

    @property
    def mads(self) -> np.ndarray:
        return one_scale(self.scales)

    @property
    def sides(self) -> np.ndarray:
        """The scale below and above each median."""
        return np.broadcast_to(self.scales.reshape(len(self.medians), -1), (len(self.medians), 2))

    def sharing(self, pools: dict[int, np.ndarray]) -> "FittedDirections":
        """The same model, with its directions in a pool that serves all models of its seed."""
        needed = int(self.draws[-1]) + 1
        if len(pools.get(self.seed, ())) < needed:
            pools[self.seed] = draw(
                self.seed, MAIN, 0, np.empty((needed + needed // 20, self.pool.shape[1]))
            )
        return replace(self, pool=pools[self.seed], pooled=True)

    def packed(self) -> "PackedDirections":
        dtype = self.rescaling.dtype
        arrays = (self.directions, self.medians, 1 / self.scales)
        return PackedDirections(self.rescaling, tuple(array.astype(dtype) for array in arrays))

    def explain(self, rows: np.ndarray) -> np.ndarray:
        """For each row, its worst direction and each point's contribution, side by side."""
        rescaling, worst = self.rescaling, self.packed().worst_directions(rows)
        directions = self.pool[self.draws[worst] if self.pooled else worst]
        with np.errstate(over="ignore", invalid="ignore"):
            offsets = rescaling.offsets(rows)
            # Measure from the curve nearest the centre that projects onto the median.
            offsets -= self.medians[worst, None] * directions
            parts = directions * offsets
            signs = np.where(parts.sum(axis=1) < 0, -1.0, 1.0)
            parts /= self.sides[worst, (signs > 0).astype(np.intp), None]
        signs[~np.isfinite(rows).all(axis=1)] = np.nan
        return np.hstack([directions, parts]) * signs[:, None]


@dataclass(frozen=True)
class PackedDirections:
    """The part of a model that scoring tasks need, in the working precision."""

    rescaling: Rescaling
    arrays: tuple[np.ndarray, ...]

    @cached_property
    def _writable(self) -> tuple[np.ndarray, ...]:
        return tuple(map(writable, self.arrays))

    def outlyingness(self, rows: np.ndarray) -> np.ndarray:
        panels, shrinkage = self.rescaling.pack(rows)
        return unshrunk(outlyingness(panels, *self._writable), shrinkage)

    def worst_directions(self, rows: np.ndarray) -> np.ndarray:
        return worst_directions(self.rescaling.panels(rows), *self._writable)[: len(rows)]
