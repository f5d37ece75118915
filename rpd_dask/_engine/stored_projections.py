"""The route for few curves: store a direction's projections whole, and select among them."""

from dataclasses import dataclass
from functools import partial, reduce
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from .._dask.blocks import is_lazy, row_blocks, shared, task, tree_reduce
from .._dask.execution import compute, map_with_progress, persist
from .._dask.resources import local_threads, slices, total_threads
from .._kernels.jit import writable
from .._kernels.panels import PANEL, aligned_empty
from .._kernels.projection import BUFFERED_DIRECTIONS, medians_and_mads, medians_and_sides
from .._kernels.small_samples import is_small_sample, medians_and_mads_of_few
from .directions import FittedDirections, undo_shrinkage
from .reference import Reference
from .rescaling import Rescaling

_WORK_PER_THREAD = 2 * 10**7  # Multiply-adds that repay waking a thread.
_WORK_PER_TASK = 10**10


class MediansAndScales(NamedTuple):
    medians: np.ndarray
    scales: np.ndarray
    worst: np.ndarray | None = None  # Each lane's outlyingness in these directions.


@dataclass(frozen=True)
class InMemoryReference:
    """All the curves, packed."""

    panels: np.ndarray
    shrinkages: list[np.ndarray]  # Of each block, whose last panel is padded.
    n: int
    two_sided: bool

    @classmethod
    def from_blocks(
        cls, blocks: list[tuple[np.ndarray, np.ndarray]], n: int, two_sided: bool
    ) -> "InMemoryReference":
        """Join blocks that are each from ``Rescaling.pack``."""
        parts, shrinkages = map(list, zip(*blocks, strict=True))
        panels = writable(parts[0])
        if len(parts) > 1:
            joined = aligned_empty((sum(map(len, parts)), *panels.shape[1:]), panels.dtype)
            panels = np.concatenate(parts, out=joined)
        return cls(panels, shrinkages, n, two_sided)

    def measure(self, directions: np.ndarray, least_mad: float | None) -> MediansAndScales:
        """Measure the directions, and score by those with a MAD of ``least_mad`` or more."""
        panels = writable(self.panels)
        directions = directions.astype(panels.dtype, copy=False)
        if self.two_sided:
            return MediansAndScales(*medians_and_sides(panels, self.n, directions))
        least = np.inf if least_mad is None else least_mad
        if is_small_sample(panels):
            medians, mads, worst = medians_and_mads_of_few(panels, directions, least)
        else:
            medians, mads, worst = medians_and_mads(panels, self.n, writable(directions), least)
        return MediansAndScales(medians, mads, None if least_mad is None else worst)

    def outlyingness(self, worst: np.ndarray) -> np.ndarray:
        """Return the outlyingness of each curve, from that of each lane."""
        sizes = [-(-len(shrinkage) // PANEL) * PANEL for shrinkage in self.shrinkages]
        blocks = np.split(worst, np.cumsum(sizes)[:-1])
        return np.concatenate(list(map(undo_shrinkage, blocks, self.shrinkages)))


class StoredProjections:
    """The route that measures directions over curves that every task holds.

    NumPy input needs no graph.
    """

    def __init__(self, reference: Reference, rescaling: Rescaling, two_sided: bool) -> None:
        values = reference.values
        n = reference.scan.n_complete
        self.can_score = not two_sided
        self._dtype = rescaling.dtype
        self._size = values.size
        self._lazy = is_lazy(values)
        self._scores: list[np.ndarray] = []
        if is_lazy(values):
            common = shared(rescaling)
            blocks = [task(Rescaling.pack, common, block) for block, _ in row_blocks(values)]
            whole = task(InMemoryReference.from_blocks, blocks, n, two_sided)
            (self._curves,) = persist("Loading curves", whole)
        else:
            self._curves = InMemoryReference.from_blocks([rescaling.pack(values)], n, two_sided)

    def measure(
        self, directions: np.ndarray, stage: str, least_mad: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        measure = self._in_tasks if self._lazy else self._on_threads
        medians, scales, scores = zip(*measure(directions, stage, least_mad), strict=True)
        if least_mad is not None and self.can_score:
            self._scores.append(_highest([worst for worst in scores if worst is not None]))
        return np.concatenate(medians), np.concatenate(scales)

    def outlyingness(self, model: FittedDirections) -> np.ndarray | None:
        if not self._scores:
            return None
        worst = _highest(self._scores)
        if not self._lazy:
            return self._curves.outlyingness(worst)
        (scores,) = compute(
            "Scoring", task(InMemoryReference.outlyingness, self._curves, shared(worst))
        )
        return scores

    def _parts(self, count: int, threads: int) -> list[slice]:
        even = max(_WORK_PER_THREAD // self._size, -(-count // threads))
        most = max(BUFFERED_DIRECTIONS, _WORK_PER_TASK // self._size)
        return slices(count, min(even, most), BUFFERED_DIRECTIONS)

    def _on_threads(
        self, directions: np.ndarray, stage: str, least_mad: float | None
    ) -> list[MediansAndScales]:
        measure = partial(self._curves.measure, least_mad=least_mad)
        parts = self._parts(len(directions), 12 * local_threads() if local_threads() > 1 else 1)
        return map_with_progress(stage, measure, [directions[part] for part in parts])

    def _in_tasks(
        self, directions: np.ndarray, stage: str, least_mad: float | None
    ) -> list[MediansAndScales]:
        """Return the results of the tasks, of which only the first has scores: those of all."""
        pieces = [
            shared(directions[part].astype(self._dtype))
            for part in self._parts(len(directions), 2 * total_threads())
        ]
        tasks = [
            task(InMemoryReference.measure, self._curves, piece, least_mad) for piece in pieces
        ]
        if least_mad is None or not self.can_score:
            return list(compute(stage, *tasks))
        worst = tree_reduce(_highest, [task(attrgetter("worst"), measured) for measured in tasks])
        scores, first, *others = compute(
            stage, worst, *(task(_without_scores, measured) for measured in tasks)
        )
        return [first._replace(worst=scores), *others]


def _without_scores(measured: MediansAndScales) -> MediansAndScales:
    return measured._replace(worst=None)


def _highest(scores: list[np.ndarray]) -> np.ndarray:
    return reduce(np.maximum, scores)
