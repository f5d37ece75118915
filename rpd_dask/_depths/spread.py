"""The median and MAD of a reference sample along any directions, by the route that fits."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from .._chunked.blocks import Array, is_lazy, row_blocks, shared, task
from .._chunked.execute import compute, persist, step
from .._chunked.resources import local_threads, memory_budget, slices, thread_map, total_threads
from .._kernels.panels import PANEL, aligned_empty
from .._kernels.project import ROWS_AT_ONCE, measure
from .frame import Frame, frame_sample_size
from .reduction import Reduction, bracket_sample_size
from .survey import Survey, survey

_WORK_PER_THREAD = 2 * 10**7  # Multiply-adds that repay the start of a thread.
_WORK_PER_TASK = 2 * 10**10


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
        size = frame_sample_size(points)
        if not _fits_one_task(values, "float64", budget):
            size = max(size, bracket_sample_size(n, points, budget))
        return cls(values, survey(values, size), budget)


def _fits_one_task(values: Array, dtype: str, budget: int) -> bool:
    n, points = values.shape
    return bool(n * (points + ROWS_AT_ONCE) * np.dtype(dtype).itemsize <= budget)


def _join_panels(blocks: list[np.ndarray], lengths: list[int]) -> np.ndarray:
    """Join packed blocks with no padding between them, so that curves keep their positions."""
    points = blocks[0].shape[1]
    joined = aligned_empty((-(-sum(lengths) // PANEL), points, PANEL), blocks[0].dtype)
    joined[-1] = np.nan
    start = 0
    for block, length in zip(blocks, lengths, strict=True):
        places = np.arange(start, start + length)
        rows = block.transpose(0, 2, 1).reshape(-1, points)
        joined[places // PANEL, :, places % PANEL] = rows[:length]
        start += length
    return joined


def _measure_task(panels: np.ndarray, n: int, directions: np.ndarray) -> np.ndarray:
    return np.stack(measure(np.require(panels, requirements="W"), n, np.array(directions))[:2])


class Spread:
    """Measures directions, in the frame's units. All three routes give the same numbers."""

    def __init__(self, reference: Reference, frame: Frame) -> None:
        values, self._n = reference.values, reference.survey.n_complete
        self._dtype, self._size = frame.dtype, values.size
        self._reduction = self._resident = None
        self.panels: np.ndarray | None = None  # Set on the direct route.
        if not _fits_one_task(values, frame.dtype, reference.budget):
            sample = reference.survey.sample
            self._reduction = Reduction(values, self._n, sample, frame, reference.budget)
        elif is_lazy(values):
            common = shared(frame)
            blocks = [task(Frame.panels, common, block) for block, _ in row_blocks(values)]
            joined = task(_join_panels, blocks, list(values.chunks[0]))
            (self._resident,) = persist("Loading curves", joined)
        else:
            self.panels, self.shrinkage = frame.pack(values)

    def measure(self, directions: np.ndarray, stage: str) -> tuple[np.ndarray, np.ndarray]:
        if self.panels is not None:
            return self.measure_and_score(directions, stage, np.inf)[:2]
        directions = directions.astype(self._dtype)
        if self._reduction is not None:
            return self._reduction.measure(directions, stage)
        per_task = min(_WORK_PER_TASK // self._size, -(-len(directions) // total_threads()))
        tasks = [
            task(_measure_task, self._resident, self._n, shared(directions[part]))
            for part in slices(len(directions), per_task, ROWS_AT_ONCE)
        ]
        medians, mads = np.concatenate(compute(stage, *tasks), axis=1)
        return medians, mads

    def measure_and_score(
        self, directions: np.ndarray, stage: str, least_mad: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On the direct route, also score the reference on the directions with a large MAD."""
        panels = self.panels
        assert panels is not None
        share = max(_WORK_PER_THREAD // self._size, -(-len(directions) // (4 * local_threads())))
        with step(stage):
            parts = thread_map(
                lambda part: measure(
                    panels, self._n, directions[part].astype(self._dtype), least_mad
                ),
                slices(len(directions), min(share, _WORK_PER_TASK // self._size), ROWS_AT_ONCE),
            )
        medians, mads, worst = zip(*parts, strict=True)
        return np.concatenate(medians), np.concatenate(mads), reduce(np.maximum, worst)


def pointwise_spread(reference: Reference) -> tuple[np.ndarray, np.ndarray]:
    """The exact median and MAD at each grid point."""
    points = reference.values.shape[1]
    spread = Spread(reference, Frame.at(np.zeros(points), np.ones(points), 1.0))
    parts = [
        spread.measure(np.eye(part.stop - part.start, points, part.start), "Pointwise medians")
        for part in slices(points, 2**22 // points)
    ]
    medians, mads = np.concatenate(parts, axis=1)
    return medians, mads
