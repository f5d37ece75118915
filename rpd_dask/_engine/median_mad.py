"""The median and MAD of a reference sample along any directions, by the route that fits."""

from collections import deque
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import attrgetter

import numpy as np

from .._chunked.blocks import Array, is_lazy, map_rows, row_blocks, shared, task, tree_reduce
from .._chunked.execute import compute, persist, staged_map
from .._chunked.resources import (
    local_threads,
    memory_budget,
    slices,
    total_threads,
)
from .._curves.gaps import blank_incomplete
from .._kernels.project import ROWS_AT_ONCE
from .fitted_directions import FittedDirections
from .leads import Foresee
from .reduction import Reduction, bracket_sample_size
from .rescaling import Rescaling, rescaling_sample_size
from .resident import Measured, Resident
from .survey import Survey, survey

_WORK_PER_THREAD = 2 * 10**7  # Multiply-adds that repay waking a thread.
_WORK_PER_TASK = 10**10
_POINTS_AT_ONCE = 256  # Each is picked out by a projection, at a cost of this many products.
_MOST_IN_CACHE = 100_000  # Curves whose projections on a direction are all worth storing.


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


class MedianMadFinder:
    """Measures directions, in rescaled units. Every route gives the same numbers.

    If ``two_sided``, each MAD gives way to a pair: the scale below the median, and that above.
    """

    def __init__(self, reference: Reference, rescaling: Rescaling, two_sided: bool = False) -> None:
        values, n, sample = reference.values, reference.survey.n_complete, reference.survey.sample
        self._dtype, self._size, self._lazy = rescaling.dtype, values.size, is_lazy(values)
        self._reduction = None
        self._worst: np.ndarray | None = None
        self._many = many = len(values) > _MOST_IN_CACHE
        if (many and two_sided) or not _fits_one_task(values, rescaling.dtype, reference.budget):
            self._reduction = Reduction(values, n, sample, rescaling, reference.budget, two_sided)
        self.can_score = not (two_sided or self._reduction)
        if self._reduction:
            return
        packed = rescaling.panels(sample) if many else None
        if is_lazy(values):
            common = shared(rescaling)
            blocks = [task(Rescaling.pack, common, block) for block, _ in row_blocks(values)]
            whole = task(Resident.of, blocks, n, shared(packed), len(sample), two_sided)
            (self._resident,) = persist("Loading curves", whole)
        else:
            self._resident = Resident.of(
                [rescaling.pack(values)], n, packed, len(sample), two_sided
            )

    @property
    def rereads(self) -> bool:
        """Whether each call of ``measure`` passes over the chunks again."""
        return self._reduction is not None

    def _parts(self, count: int, threads: int) -> list[slice]:
        even = max(_WORK_PER_THREAD // self._size, -(-count // threads))
        return slices(
            count, min(even, max(ROWS_AT_ONCE, _WORK_PER_TASK // self._size)), ROWS_AT_ONCE
        )

    def measure(
        self,
        directions: np.ndarray,
        stage: str,
        least_mad: float | None = None,
        foresee: Foresee | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Two ways to score on the side: by the directions with a MAD of ``least_mad`` or more,
        if ``can_score``; or else, in a reduction, by those that ``foresee`` picks.
        """
        if self._reduction is not None:
            return self._reduction.measure(directions.astype(self._dtype), stage, foresee)
        measure = self._in_chains if self._lazy or self._many else self._on_threads
        results = measure(directions, stage, least_mad)
        scored = [each.worst for each in results if each.worst is not None]
        self._worst = reduce(np.maximum, scored) if scored else self._worst
        medians, scales, _ = zip(*results, strict=True)
        return np.concatenate(medians), np.concatenate(scales)

    def outlyingness(self, model: FittedDirections) -> Array | None:
        """The reference's own, if ``measure`` has scored on the side."""
        if self._reduction is not None:
            return self._reduction.outlyingness(model)
        if self._worst is None:
            return None
        if not self._lazy:
            return self._resident.outlyingness(self._worst)
        return compute("Scoring", task(Resident.outlyingness, self._resident, shared(self._worst)))[
            0
        ]

    def _on_threads(
        self, directions: np.ndarray, stage: str, least_mad: float | None
    ) -> list[Measured]:
        worst = None if least_mad is None else self._worst
        measure = partial(self._resident.measure, least_mad=least_mad, worst=worst)
        parts = self._parts(len(directions), 12 * local_threads() if local_threads() > 1 else 1)
        return staged_map(stage, measure, [directions[part] for part in parts])

    def _in_chains(
        self, directions: np.ndarray, stage: str, least_mad: float | None
    ) -> list[Measured]:
        """Each task hands its scores on, as the higher they are, the fewer directions contend."""
        threads = total_threads() if self._lazy else local_threads()
        resident = self._resident if self._lazy else shared(self._resident)
        chains, results = deque([shared(self._worst)] * threads), []
        for part in self._parts(len(directions), 2 * threads):
            piece = shared(directions[part].astype(self._dtype))
            if least_mad is None:
                results.append(task(Resident.measure, resident, piece, None))
                continue
            measured = task(Resident.measure, resident, piece, least_mad, chains.popleft())
            chains.append(task(attrgetter("worst"), measured))
            results.append(task(_without_scores, measured))
        ends = list(chains)[-len(results) :] if least_mad is not None else []
        worst = tree_reduce(_highest, ends) if ends else shared(None)
        scores, first, *others = compute(stage, worst, *results, local=not self._lazy)
        return [first._replace(worst=scores), *others]


def _without_scores(measured: Measured) -> Measured:
    return measured._replace(worst=None)


def _highest(scores: list[np.ndarray]) -> np.ndarray:
    return reduce(np.maximum, scores)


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
