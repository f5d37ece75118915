"""The median and MAD of a reference sample along any directions, by the route that fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from .._chunked.blocks import Array, is_lazy, map_rows, row_blocks, shared, task
from .._chunked.execute import compute, persist, staged_map
from .._chunked.resources import (
    Result,
    local_threads,
    memory_budget,
    slices,
    total_threads,
)
from .._curves.gaps import blank_incomplete
from .._kernels.jit import writable
from .._kernels.panels import aligned_empty
from .._kernels.project import ROWS_AT_ONCE, guess_windows, measure
from .._kernels.quantiles import median_and_sides
from .._kernels.windowed import measure_in_windows
from .reduction import Reduction, bracket_sample_size
from .rescaling import Rescaling, rescaling_sample_size
from .survey import Survey, survey

_WORK_PER_THREAD = 2 * 10**7  # Multiply-adds that repay waking a thread.
_WORK_PER_TASK = 10**10
_POINTS_AT_ONCE = 256  # Each is picked out by a projection, at a cost of this many products.
_MOST_IN_CACHE = 100_000  # Curves whose projections on a direction are all worth storing.
_SIGMAS = 3.0  # With the curves at hand, a window that misses costs little.


@dataclass(frozen=True)
class Reference:
    """The curves that a depth is fitted to, surveyed."""

    values: Array
    survey: Survey
    budget: int

    @classmethod
    def of(cls, values: Array) -> "Reference":
        n, points = values.shape
        budget = memory_budget(local=not is_lazy(values))
        size = rescaling_sample_size(points)
        if n > _MOST_IN_CACHE or not _fits_one_task(values, "float64", budget):
            size = max(size, bracket_sample_size(n, points, budget))
        return cls(values, survey(values, size), budget)


def _fits_one_task(values: Array, dtype: str, budget: int) -> bool:
    n, points = values.shape
    return bool(n * (points + ROWS_AT_ONCE) * np.dtype(dtype).itemsize <= budget)


@dataclass(frozen=True)
class _Resident:
    """All the curves, packed; with a packed random sample if they are many."""

    panels: np.ndarray
    n: int
    sample: np.ndarray | None
    n_sample: int
    two_sided: bool

    def measure(self, directions: np.ndarray, least_mad: float = np.inf) -> tuple[np.ndarray, ...]:
        panels = writable(self.panels)
        directions = directions.astype(panels.dtype)
        if self.sample is None:
            return measure(panels, self.n, directions, least_mad)
        guess = guess_windows(self.sample, self.n_sample, directions, _SIGMAS)
        return measure_in_windows(panels, self.n, directions, *guess)

    def median_mad(self, directions: np.ndarray) -> tuple[np.ndarray, ...]:
        if self.two_sided:
            return median_and_sides(self.panels, self.n, directions.astype(self.panels.dtype))
        return self.measure(directions)[:2]


def _joined(
    blocks: list[np.ndarray], n: int, sample: np.ndarray | None, n_sample: int, two_sided: bool
) -> _Resident:
    panels = aligned_empty((sum(map(len, blocks)), *blocks[0].shape[1:]), blocks[0].dtype)
    return _Resident(np.concatenate(blocks, out=panels), n, sample, n_sample, two_sided)


class MedianMadFinder:
    """Measures directions, in rescaled units. Every route gives the same numbers.

    If ``two_sided``, each MAD gives way to a pair: the scale below the median, and that above.
    """

    def __init__(self, reference: Reference, rescaling: Rescaling, two_sided: bool = False) -> None:
        values, n, sample = reference.values, reference.survey.n_complete, reference.survey.sample
        self._dtype, self._size, self._lazy = rescaling.dtype, values.size, is_lazy(values)
        self._reduction, self.scores_too = None, False
        many = len(values) > _MOST_IN_CACHE
        if (many and two_sided) or not _fits_one_task(values, rescaling.dtype, reference.budget):
            self._reduction = Reduction(values, n, sample, rescaling, reference.budget, two_sided)
            return
        packed = rescaling.panels(sample) if many else None
        if is_lazy(values):
            common = shared(rescaling)
            blocks = [task(Rescaling.panels, common, block) for block, _ in row_blocks(values)]
            (self._resident,) = persist(
                "Loading curves", task(_joined, blocks, n, shared(packed), len(sample), two_sided)
            )
        else:
            panels, self.shrinkage = rescaling.pack(values)
            self._resident = _Resident(panels, n, packed, len(sample), two_sided)
            self.scores_too = not (many or two_sided)

    @property
    def rereads(self) -> bool:
        """Whether each call of ``measure`` passes over the chunks again."""
        return self._reduction is not None

    def _parts(self, count: int, threads: int) -> list[slice]:
        even = max(_WORK_PER_THREAD // self._size, -(-count // threads))
        return slices(
            count, min(even, max(ROWS_AT_ONCE, _WORK_PER_TASK // self._size)), ROWS_AT_ONCE
        )

    def measure(self, directions: np.ndarray, stage: str) -> tuple[np.ndarray, np.ndarray]:
        if self._reduction is not None:
            return self._reduction.measure(directions.astype(self._dtype), stage)
        results: Sequence[tuple[np.ndarray, ...]]
        if self._lazy:
            pieces = (
                directions[p].astype(self._dtype)
                for p in self._parts(len(directions), 2 * total_threads())
            )
            results = compute(
                stage, *(task(_Resident.median_mad, self._resident, shared(p)) for p in pieces)
            )
        else:
            results = self._on_threads(self._resident.median_mad, directions, stage)
        medians, mads = map(np.concatenate, zip(*results, strict=True))
        return medians, mads

    def measure_and_score(
        self, directions: np.ndarray, stage: str, least_mad: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """If ``scores_too``: also score the reference on the directions with a large MAD."""
        parts = self._on_threads(
            partial(self._resident.measure, least_mad=least_mad), directions, stage
        )
        medians, mads, worst = zip(*parts, strict=True)
        return np.concatenate(medians), np.concatenate(mads), reduce(np.maximum, worst)

    def _on_threads(
        self, function: Callable[[np.ndarray], Result], directions: np.ndarray, stage: str
    ) -> list[Result]:
        parts = self._parts(len(directions), 12 * local_threads())
        return staged_map(stage, function, [directions[part] for part in parts])


def pointwise_median_mad(reference: Reference) -> tuple[np.ndarray, np.ndarray]:
    """The exact median and MAD at each grid point."""
    values, found, parts = reference.values, reference.survey, []
    if found.first_incomplete is not None:
        values = map_rows(blank_incomplete, values, cost=1, columns=values.shape[1])
    for part in slices(values.shape[1], _POINTS_AT_ONCE):
        points, sampled = part.stop - part.start, replace(found, sample=found.sample[:, part])
        few = Reference(values[:, part], sampled, reference.budget)
        finder = MedianMadFinder(few, Rescaling.at(np.zeros(points), np.ones(points), 1.0))
        parts.append(finder.measure(np.eye(points), "Pointwise medians"))
    medians, mads = np.concatenate(parts, axis=1)
    return medians, mads
