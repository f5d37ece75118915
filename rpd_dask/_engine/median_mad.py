"""The median and MAD of a reference sample along any directions, by the route that fits."""

from collections import deque
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from .._curves.gaps import mask_incomplete
from .._curves.grid import Grid
from .._dask.blocks import Array, is_lazy, map_rows, row_blocks, shared, task, tree_reduce
from .._dask.execution import compute, map_with_progress, persist
from .._dask.resources import local_threads, slices, total_threads
from .._errors import InputError
from .._kernels.jit import writable
from .._kernels.large_samples import medians_and_mads_of_many
from .._kernels.panels import PANEL, aligned_empty
from .._kernels.projection import (
    BUFFERED_DIRECTIONS,
    guess_windows,
    medians_and_mads,
    medians_and_sides,
)
from .._kernels.small_samples import is_small_sample, medians_and_mads_of_few
from .directions import FittedDirections, undo_shrinkage
from .provisional_scores import DrawPredictor
from .reduction import ChunkedReduction
from .reference import MAX_IN_CACHE, Reference, fits_one_task
from .rescaling import Rescaling, rescaling_sample_size, upper_median

_SIGMAS = 3.0  # With the curves at hand, a window that misses costs little.

_WORK_PER_THREAD = 2 * 10**7  # Multiply-adds that repay waking a thread.
_WORK_PER_TASK = 10**10
_POINTS_PER_BATCH = 256  # Each is picked out by a projection, at a cost of this many products.


class MediansAndScales(NamedTuple):
    medians: np.ndarray
    scales: np.ndarray
    worst: np.ndarray | None = None  # Each lane's outlyingness so far.


@dataclass(frozen=True)
class InMemoryReference:
    """All the curves, packed; with a packed random sample if they are many."""

    panels: np.ndarray
    shrinkages: list[np.ndarray]  # Of each block, whose last panel is padded.
    n: int
    sample: np.ndarray | None
    n_sample: int
    two_sided: bool

    @classmethod
    def from_blocks(
        cls,
        blocks: list[tuple[np.ndarray, np.ndarray]],
        n: int,
        sample: np.ndarray | None,
        n_sample: int,
        two_sided: bool,
    ) -> "InMemoryReference":
        """Each block is from ``Rescaling.pack``."""
        parts, shrinkages = map(list, zip(*blocks, strict=True))
        panels = writable(parts[0])
        if len(parts) > 1:
            joined = aligned_empty((sum(map(len, parts)), *panels.shape[1:]), panels.dtype)
            panels = np.concatenate(parts, out=joined)
        return cls(panels, shrinkages, n, sample, n_sample, two_sided)

    def measure(
        self, directions: np.ndarray, least_mad: float | None, worst: np.ndarray | None = None
    ) -> MediansAndScales:
        """With ``least_mad``, also raise ``worst`` by the directions whose MAD is that large.

        ``worst`` is (lanes,).
        """
        panels = writable(self.panels)
        directions = directions.astype(panels.dtype, copy=False)
        if self.two_sided:
            return MediansAndScales(*medians_and_sides(panels, self.n, directions))
        if least_mad is not None and worst is None:
            worst = np.zeros(len(panels) * PANEL, panels.dtype)
        least = np.inf if least_mad is None else least_mad
        if is_small_sample(panels):
            medians, mads, scores = medians_and_mads_of_few(panels, directions, least)
        elif self.sample is None:
            medians, mads, scores = medians_and_mads(panels, self.n, writable(directions), least)
        else:
            guess = guess_windows(self.sample, self.n_sample, directions, _SIGMAS)
            medians, mads, scores = medians_and_mads_of_many(
                panels, self.n, writable(directions), *guess, least, worst
            )
        return MediansAndScales(medians, mads, None if worst is None else np.maximum(worst, scores))

    def outlyingness(self, worst: np.ndarray) -> np.ndarray:
        """Of each curve, from that of each lane."""
        sizes = [-(-len(each) // PANEL) * PANEL for each in self.shrinkages]
        blocks = np.split(worst, np.cumsum(sizes)[:-1])
        return np.concatenate(list(map(undo_shrinkage, blocks, self.shrinkages)))


class MedianMadFinder:
    """Measures directions, in rescaled units. Every route gives the same numbers.

    If ``two_sided``, each MAD gives way to a pair: the scale below the median, and that above.
    """

    def __init__(self, reference: Reference, rescaling: Rescaling, two_sided: bool = False) -> None:
        values, n, sample = reference.values, reference.scan.n_complete, reference.scan.sample
        self._dtype, self._size, self._lazy = rescaling.dtype, values.size, is_lazy(values)
        self._reduction = None
        self._worst: np.ndarray | None = None
        self._many = many = len(values) > MAX_IN_CACHE
        if (many and two_sided) or not fits_one_task(values, rescaling.dtype, reference.budget):
            self._reduction = ChunkedReduction(
                values, n, sample, rescaling, reference.budget, two_sided
            )
        self.can_score = not (two_sided or self._reduction)
        if self._reduction:
            return
        packed = rescaling.panels(sample) if many else None
        if is_lazy(values):
            common = shared(rescaling)
            blocks = [task(Rescaling.pack, common, block) for block, _ in row_blocks(values)]
            whole = task(
                InMemoryReference.from_blocks, blocks, n, shared(packed), len(sample), two_sided
            )
            (self._in_memory,) = persist("Loading curves", whole)
        else:
            self._in_memory = InMemoryReference.from_blocks(
                [rescaling.pack(values)], n, packed, len(sample), two_sided
            )

    @property
    def rereads(self) -> bool:
        """Whether each call of ``measure`` passes over the chunks again."""
        return self._reduction is not None

    def _parts(self, count: int, threads: int) -> list[slice]:
        even = max(_WORK_PER_THREAD // self._size, -(-count // threads))
        return slices(
            count,
            min(even, max(BUFFERED_DIRECTIONS, _WORK_PER_TASK // self._size)),
            BUFFERED_DIRECTIONS,
        )

    def measure(
        self,
        directions: np.ndarray,
        stage: str,
        least_mad: float | None = None,
        predict_draws: DrawPredictor | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The medians and scales. There are two ways to score the reference on the side.

        If ``can_score``, it is by the directions with a MAD of ``least_mad`` or more. Or else, in a
        reduction, it is provisionally, by those that ``predict_draws`` picks.
        """
        if self._reduction is not None:
            return self._reduction.measure(directions.astype(self._dtype), stage, predict_draws)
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
            return self._in_memory.outlyingness(self._worst)
        return compute(
            "Scoring", task(InMemoryReference.outlyingness, self._in_memory, shared(self._worst))
        )[0]

    def _on_threads(
        self, directions: np.ndarray, stage: str, least_mad: float | None
    ) -> list[MediansAndScales]:
        worst = None if least_mad is None else self._worst
        measure = partial(self._in_memory.measure, least_mad=least_mad, worst=worst)
        parts = self._parts(len(directions), 12 * local_threads() if local_threads() > 1 else 1)
        return map_with_progress(stage, measure, [directions[part] for part in parts])

    def _in_chains(
        self, directions: np.ndarray, stage: str, least_mad: float | None
    ) -> list[MediansAndScales]:
        """Each task hands its scores on, as the higher they are, the fewer directions can win."""
        threads = total_threads() if self._lazy else local_threads()
        in_memory = self._in_memory if self._lazy else shared(self._in_memory)
        chains, results = deque([shared(self._worst)] * threads), []
        for part in self._parts(len(directions), 2 * threads):
            piece = shared(directions[part].astype(self._dtype))
            if least_mad is None:
                results.append(task(InMemoryReference.measure, in_memory, piece, None))
                continue
            measured = task(
                InMemoryReference.measure, in_memory, piece, least_mad, chains.popleft()
            )
            chains.append(task(attrgetter("worst"), measured))
            results.append(task(_without_scores, measured))
        ends = list(chains)[-len(results) :] if least_mad is not None else []
        worst = tree_reduce(_highest, ends) if ends else shared(None)
        scores, first, *others = compute(stage, worst, *results, local=not self._lazy)
        return [first._replace(worst=scores), *others]


def _without_scores(measured: MediansAndScales) -> MediansAndScales:
    return measured._replace(worst=None)


def _highest(scores: list[np.ndarray]) -> np.ndarray:
    return reduce(np.maximum, scores)


def pointwise_median_mad(reference: Reference) -> tuple[np.ndarray, np.ndarray]:
    """The exact median and MAD at each grid point, both (points,)."""
    values, found, parts = reference.values, reference.scan, []
    if found.first_incomplete is not None:
        values = map_rows(mask_incomplete, values, cost=1, columns=values.shape[1])
    for part in slices(values.shape[1], _POINTS_PER_BATCH):
        points, sampled = part.stop - part.start, replace(found, sample=found.sample[:, part])
        few = Reference(values[:, part], sampled, reference.budget)
        finder = MedianMadFinder(few, Rescaling.from_centre(np.zeros(points), np.ones(points), 1.0))
        parts.append(finder.measure(np.eye(points), "Pointwise medians"))
    medians, mads = np.concatenate(parts, axis=1)
    return medians, mads


def channel_scales(reference: Reference, grid: Grid) -> np.ndarray:
    """For each value of a curve, the scale of its channel: the mean pointwise MAD."""
    if grid.n_channels == 1:
        return np.ones(grid.points)
    shape = (grid.n_channels, grid.points)
    medians, mads = pointwise_median_mad(reference)
    scales = (mads * grid.quadrature()).reshape(shape).mean(axis=1)
    for channel in np.flatnonzero(scales == 0):
        # Sparse counts have a MAD of 0 at every point, yet differ from curve to curve.
        sample = reference.scan.sample[: rescaling_sample_size(len(medians))]
        sizes = np.abs(sample - medians).reshape(-1, *shape)[:, channel].mean(axis=1)
        if not sizes.any():
            name = channel if grid.channels is None else str(grid.channels[channel])
            raise InputError(f"Channel {name!r} is the same in nearly all curves. Leave it out.")
        scales[channel] = upper_median(sizes[sizes > 0])
    return np.repeat(scales, grid.points)
