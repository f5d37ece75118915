"""A fitted projection depth: directions with their medians and MADs, and scoring against them."""

import weakref
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._chunked.deferred import Held, Shelf
from .._kernels.jit import writable
from .._kernels.panels import as_panels
from .._kernels.project import (
    ROWS_AT_ONCE,
    outlyingness,
    project_rows,
    row_buffer,
    worst_directions,
)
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


_packed_pools: dict[tuple[int, str], np.ndarray] = {}


def _panels_of(pool: np.ndarray, dtype: str) -> np.ndarray:
    """Kept for as long as the pool is, since thousands of groups ask for the same."""
    if (key := (id(pool), dtype)) not in _packed_pools:
        _packed_pools[key] = as_panels(pool, dtype)
        weakref.finalize(pool, _packed_pools.pop, key, None)
    return _packed_pools[key]


@dataclass(frozen=True)
class FittedDirections:
    """Medians, MADs and beta are in rescaled units, where no offset blurs them."""

    rescaling: Rescaling
    pool: np.ndarray  # The directions; if ``pooled``, the start of the stream that they are from.
    held_centres: Held  # The medians; if ``pooled``, in the working precision, which they fit.
    held_scales: Held  # A MAD for each direction, or a scale below its median and one above.
    beta: float
    seed: int
    kept: np.ndarray  # The ``draws``; if ``pooled``, as the bytes of a packed mask.
    pooled: bool = False

    def __len__(self) -> int:
        return len(self.held_scales)

    @property
    def centres(self) -> np.ndarray:
        return np.asarray(self.held_centres)

    @property
    def scales(self) -> np.ndarray:
        return np.asarray(self.held_scales)

    @property
    def medians(self) -> np.ndarray:
        return self.centres.astype(np.float64, copy=False)

    @property
    def draws(self) -> np.ndarray:
        """Each direction's number in the seed's stream."""
        if self.kept.dtype != np.uint8:
            return self.kept
        return np.flatnonzero(np.unpackbits(self.kept).view(bool))

    @property
    def directions(self) -> np.ndarray:
        return self.pool[self.draws] if self.pooled else self.pool

    @property
    def mads(self) -> np.ndarray:
        return one_scale(self.scales)

    @property
    def sides(self) -> np.ndarray:
        """The scale below and above each median."""
        return np.broadcast_to(self.scales.reshape(len(self), -1), (len(self), 2))

    def sharing(self, pools: dict[int, np.ndarray]) -> "FittedDirections":
        """The same model, with its directions in a pool that serves all models of its seed."""
        needed = int((draws := self.draws)[-1]) + 1
        if len(pools.get(self.seed, ())) < needed:
            pools[self.seed] = draw(
                self.seed, MAIN, 0, np.empty((needed + needed // 20, self.pool.shape[1]))
            )
        if self.pooled:
            return replace(self, pool=pools[self.seed])
        mask = np.zeros(needed, bool)
        mask[draws] = True
        centres = self.centres.astype(self.rescaling.dtype, copy=False)
        return replace(
            self, pool=pools[self.seed], held_centres=centres, kept=np.packbits(mask), pooled=True
        )

    def shelved(self, shelf: Shelf) -> "FittedDirections":
        centres, scales = shelf.put(self.held_centres), shelf.put(self.held_scales)
        return replace(self, held_centres=centres, held_scales=scales)

    def is_quicker_unpacked(self, count: int) -> bool:
        """Whether so few curves are better projected on the whole pool, which is packed once."""
        return self.pooled and count <= ROWS_AT_ONCE

    def standardized(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a few curves: ``|projection - median| / MAD`` as the kernels round it; shrinkage."""
        panels, shrinkage = self.rescaling.pack(rows)
        pool, dtype = _panels_of(self.pool, self.rescaling.dtype), self.rescaling.dtype
        projected = row_buffer(pool)
        project_rows(pool, np.ascontiguousarray(panels[0].T[: len(rows)]), projected)
        offsets = projected[: len(rows)].take(self.draws, axis=1) - self.centres.astype(dtype)
        factors = (1 / self.scales).astype(dtype)
        if factors.ndim > 1:
            factors = np.where(offsets <= 0, factors[:, 0], factors[:, 1])
        with np.errstate(over="ignore"):
            return np.abs(offsets) * factors, shrinkage

    def outlyingness_of_few(self, rows: np.ndarray) -> np.ndarray:
        standardized, shrinkage = self.standardized(rows)
        return unshrunk(standardized.max(axis=1), shrinkage)

    def packed(self) -> "PackedDirections":
        dtype = self.rescaling.dtype
        arrays = (self.directions, self.medians, 1 / self.scales)
        return PackedDirections(self.rescaling, tuple(array.astype(dtype) for array in arrays))

    def explain(self, rows: np.ndarray) -> np.ndarray:
        """For each row, its worst direction and each point's contribution, side by side."""
        if self.is_quicker_unpacked(len(rows)) and len(rows):
            worst = self.standardized(rows)[0].argmax(axis=1)
        else:
            worst = self.packed().worst_directions(rows)
        rescaling = self.rescaling
        directions = self.pool[self.draws[worst] if self.pooled else worst]
        with np.errstate(over="ignore", invalid="ignore"):
            offsets = rescaling.offsets(rows)
            # Measure from the curve nearest the centre that projects onto the median.
            offsets -= self.centres[worst, None] * directions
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
