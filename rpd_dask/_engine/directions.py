"""Random unit directions; and a fitted depth, which has their medians and MADs and scores on them.

Direction i of a stream depends on the seed and on i alone.
"""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._dask.disk_arrays import ArrayCache, MaybeOnDisk
from .._dask.resources import memory_left, slices, thread_map
from .._errors import InputError
from .._kernels.jit import writable
from .._kernels.panels import as_panels
from .._kernels.projection import (
    BUFFERED_DIRECTIONS,
    outlyingness,
    project_rows,
    row_buffer,
    worst_directions,
)
from .._kernels.random_directions import fill_with_directions
from .._validation import check_integer
from .rescaling import Rescaling

MAX_DIRECTIONS = 10_000_000
MAX_DIRECTION_VALUES = 600_000_000
PILOT, MAIN = 0, 1
_VALUES_PER_THREAD = 2**19
_SURELY_FITS, _WORKING_ROOM = 2**28, 2**30  # Bytes.
_MAX_REUSED = 2**22  # Numbers.
# By stream and number of points: the latest seed, and the start of its directions.
_drawn: ContextVar[dict[tuple[int, int], tuple[int, np.ndarray]] | None] = ContextVar(
    "drawn", default=None
)

_MAX_OUTLYING = 1e300  # Keeps depth above 0.


def require_room_for(name: str, count: int, points: int) -> None:
    if check_integer(name, count, 1, MAX_DIRECTIONS) * points > MAX_DIRECTION_VALUES:
        raise InputError(
            f"{count:,} directions of {points:,} points exceed the limit of "
            f"{MAX_DIRECTION_VALUES:,} numbers. Lower {name} or use a coarser grid."
        )


def require_memory_for(kept: int, pilot: int, points: int, precision: str) -> None:
    """Raise an ``InputError`` if the directions would not fit in this process's memory.

    The model holds its directions in float64, and scoring copies them in its own precision.
    """
    needed = (kept + pilot) * points * (8 + np.dtype(precision).itemsize)
    if needed > _SURELY_FITS and (needed := needed + _WORKING_ROOM) > (left := memory_left()):
        raise InputError(
            f"{kept:,} directions of {points:,} points need {needed / 1e9:.1f} GB of memory, but "
            f"this process can get {left / 1e9:.1f} GB. Lower n_directions (--directions), use a "
            "coarser grid, or give it more memory."
        )


@contextmanager
def reusing_draws() -> Iterator[None]:
    """Keep the directions that are drawn in this context, for later draws with the same seed.

    This is for many small fits with one seed, of which drawing would be a good part.
    """
    token = _drawn.set({})
    try:
        yield
    finally:
        _drawn.reset(token)


def draw(seed: int, stream: int, start: int, directions: np.ndarray) -> np.ndarray:
    """Fill the rows from a stream that is uniform on the sphere, from ``start`` on."""
    stop, points = start + len(directions), directions.shape[1]
    if (drawn := _drawn.get()) is None or stop * points > _MAX_REUSED:
        return _draw(seed, stream, start, directions)
    own_seed, known = drawn.get((stream, points), (seed, directions[:0]))
    if own_seed != seed or len(known) < stop:
        known = _draw(seed, stream, 0, np.empty((stop + stop // 10, points)))
        drawn[stream, points] = seed, known
    directions[:] = known[start:stop]
    return directions


def _draw(seed: int, stream: int, start: int, directions: np.ndarray) -> np.ndarray:
    (key,) = np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)
    thread_map(
        lambda part: fill_with_directions(key, start + part.start, directions[part]),
        slices(len(directions), _VALUES_PER_THREAD // directions.shape[1]),
    )
    return directions


def undo_shrinkage(worst: np.ndarray, shrinkage: np.ndarray) -> np.ndarray:
    """Return the outlyingness of curves from that of their packed form; NaN for incomplete ones.

    ``worst`` is (lanes,). ``shrinkage`` and the result are (curves,).
    """
    with np.errstate(over="ignore"):
        return np.minimum(worst[: len(shrinkage)] * shrinkage, _MAX_OUTLYING)


def mean_scale(scales: np.ndarray) -> np.ndarray:
    """Return each direction's MAD, or the mean of its two scales if it is two-sided."""
    return scales if scales.ndim == 1 else scales.mean(axis=1)


_packed_pools: dict[tuple[int, str], np.ndarray] = {}


def _panels_of(pool: np.ndarray, dtype: str) -> np.ndarray:
    """Return a pool of directions as panels.

    They are kept for as long as the pool is, since thousands of groups ask for the same.
    """
    if (key := (id(pool), dtype)) not in _packed_pools:
        _packed_pools[key] = as_panels(pool, dtype)
        weakref.finalize(pool, _packed_pools.pop, key, None)
    return _packed_pools[key]


@dataclass(frozen=True)
class FittedDirections:
    """A fitted depth: its directions, with the median and scale of each.

    Medians, MADs and beta are in rescaled units, where no offset blurs them.
    """

    rescaling: Rescaling
    pool: np.ndarray  # The directions; if ``pooled``, the start of the stream that they are from.
    held_centres: MaybeOnDisk  # The medians; if ``pooled``, in the working precision. They fit it.
    held_scales: MaybeOnDisk  # A MAD for each direction, or a scale below its median and one above.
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
        return mean_scale(self.scales)

    @property
    def sides(self) -> np.ndarray:
        """The scale below and above each median."""
        return np.broadcast_to(self.scales.reshape(len(self), -1), (len(self), 2))

    def with_shared_directions(self, pools: dict[int, np.ndarray]) -> "FittedDirections":
        """Return the same model, with its directions in a pool shared by all models of its seed."""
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

    def with_cached_arrays(self, cache: ArrayCache) -> "FittedDirections":
        centres, scales = cache.put(self.held_centres), cache.put(self.held_scales)
        return replace(self, held_centres=centres, held_scales=scales)

    def is_quicker_unpacked(self, count: int) -> bool:
        """Tell whether so few curves are best projected on the whole pool, which is packed once."""
        return self.pooled and count <= BUFFERED_DIRECTIONS

    def standardized(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``|projection - median| / MAD`` for a few curves, and their shrinkage.

        The first is rounded as in the kernels. The shapes are (curves, directions) and (curves,).
        """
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
        return undo_shrinkage(standardized.max(axis=1), shrinkage)

    def packed(self) -> "PackedDirections":
        dtype = self.rescaling.dtype
        arrays = (self.directions, self.medians, 1 / self.scales)
        return PackedDirections(self.rescaling, tuple(array.astype(dtype) for array in arrays))

    def explain(self, rows: np.ndarray) -> np.ndarray:
        """Return each row's worst direction and each point's contribution, side by side.

        The shape is (curves, 2 x points).
        """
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
        return undo_shrinkage(outlyingness(panels, *self._writable), shrinkage)

    def worst_directions(self, rows: np.ndarray) -> np.ndarray:
        return worst_directions(self.rescaling.panels(rows), *self._writable)[: len(rows)]
