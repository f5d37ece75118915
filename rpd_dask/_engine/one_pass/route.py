"""Where the packed curves wait, and the tasks that stream them past the directions."""

import math
import zlib
from abc import ABC, abstractmethod
from collections import deque
from contextlib import ExitStack, suppress
from functools import partial

import numpy as np
from dask.delayed import Delayed

from ..._dask.blocks import Array, compute_blocks, is_lazy, map_rows, row_blocks, shared, task
from ..._dask.execution import compute, map_with_progress, persist
from ..._dask.resources import local_threads, runs_locally, thread_map, total_threads
from ..._dask.scratch import ScratchArrays, ScratchError
from ..._kernels.panels import PANEL, TILE
from ..directions import FittedDirections, PackedDirections
from ..reference import Reference
from ..rescaling import Rescaling
from .packing import PackedBlock, Packing
from .streaming import PackedCurves, largest_batch, usual_room

_LARGEST_BATCH = 480  # A read of the curves then costs a few percent of the arithmetic.
_SMALLEST_BATCH = 120
_FIRST_SCORED = 240

# Lazy scores hold their file open, but ``persist`` lets go of them before a cluster has read it.
_latest_scores: deque[ScratchArrays] = deque(maxlen=1)


class OnePass(ABC):
    """A route that measures directions in batches, each in one task that reads all the curves."""

    can_score = True
    _has_scored = False
    _curves: PackedCurves | Delayed

    def __init__(self, reference: Reference, rescaling: Rescaling, two_sided: bool) -> None:
        assert not two_sided
        self._values = reference.values
        self._budget = reference.budget
        self._n = reference.scan.n_complete
        self._packing = Packing.from_scan(reference.scan, rescaling)

    def measure(
        self, directions: np.ndarray, stage: str, least_mad: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        directions = directions.astype(self._packing.rescaling.dtype)
        # While the scores are still 0, every strip is projected twice. So a few go first.
        first = 0 if least_mad is None or self._has_scored else _FIRST_SCORED
        self._has_scored |= least_mad is not None
        parts = filter(len, np.split(directions, [first]))
        medians, mads = np.concatenate([self._measure(part, stage, least_mad) for part in parts]).T
        return medians, mads

    def _measure(self, directions: np.ndarray, stage: str, least_mad: float | None) -> np.ndarray:
        if isinstance(self._curves, PackedCurves):
            batches = self._batches(directions, local_threads())
            measure = partial(self._curves.measure, least_mad=least_mad, budget=self._budget)
            results = map_with_progress(stage, measure, batches)
        else:
            tasks = [
                task(PackedCurves.measure, self._curves, shared(batch), least_mad, self._budget)
                for batch in self._batches(directions, total_threads())
            ]
            results = list(compute(stage, *tasks))
        return np.concatenate(results)

    def _batches(self, directions: np.ndarray, threads: int) -> list[np.ndarray]:
        """Cut the directions into batches that shrink, so that the threads finish together."""
        fitting = largest_batch(self._n, usual_room(self._n), directions.dtype.name, self._budget)
        largest = min(fitting, _LARGEST_BATCH) // TILE * TILE
        smallest = min(_SMALLEST_BATCH, len(directions) / threads)
        batches = []
        while len(directions):
            share = max(smallest, len(directions) / (1.5 * threads))
            size = min(largest, math.ceil(share / TILE) * TILE)
            batches.append(directions[:size])
            directions = directions[size:]
        return batches

    @abstractmethod
    def outlyingness(self, model: FittedDirections) -> Array | None:
        """Return the curves' own outlyingness, after ``measure`` has scored all of the model."""


def _gather(blocks: list[PackedBlock], packing: Packing) -> PackedCurves:
    return PackedCurves(
        packing,
        [block.panels for block in blocks],
        [np.zeros(len(block.order), block.panels.dtype) for block in blocks],
        np.array([block.counts for block in blocks]),
        np.sum([block.copies for block in blocks], axis=0),
    )


class OnePassInMemory(OnePass):
    """The route whose packed curves are in this process, where its threads share them."""

    _curves: PackedCurves

    def __init__(self, reference: Reference, rescaling: Rescaling, two_sided: bool) -> None:
        super().__init__(reference, rescaling, two_sided)
        self._blocks = compute_blocks("Loading curves", self._packing.pack, self._values)
        self._curves = _gather(self._blocks, self._packing)

    def outlyingness(self, model: FittedDirections) -> np.ndarray:
        of_repeated = self._packing.outlyingness_of_repeated(model)

        def of_block(number: int) -> np.ndarray:
            return self._blocks[number].outlyingness(self._curves.worst[number], of_repeated)

        return np.concatenate(thread_map(of_block, range(len(self._blocks))))


class OnePassOnWorkers(OnePass):
    """The route on which each worker holds a copy of the packed curves.

    The workers share no memory to keep scores in.
    """

    can_score = False

    def __init__(self, reference: Reference, rescaling: Rescaling, two_sided: bool) -> None:
        super().__init__(reference, rescaling, two_sided)
        packing = shared(self._packing)
        blocks = [task(Packing.pack, packing, *block) for block in row_blocks(self._values)]
        (self._curves,) = persist("Loading curves", task(_gather, blocks, packing))

    def outlyingness(self, model: FittedDirections) -> None:
        return None


class OnePassOnDisk(OnePass):
    """The route whose packed curves and scores are in scratch files that all the threads reach."""

    def __init__(self, reference: Reference, rescaling: Rescaling, two_sided: bool) -> None:
        super().__init__(reference, rescaling, two_sided)
        starts = [start for _, start in row_blocks(self._values)]
        self._numbers = {start: number for number, start in enumerate(starts)}
        sizes = [self._packing.most_panels(rows) for rows in np.diff([*starts, len(self._values)])]
        shapes = [(size, self._values.shape[1], PANEL) for size in sizes]
        with ExitStack() as files:
            panels = ScratchArrays(shapes, rescaling.dtype)
            files.callback(panels.close)
            worst = ScratchArrays([(size * PANEL,) for size in sizes], rescaling.dtype)
            files.callback(worst.close)
            for number, size in enumerate(sizes):  # A task that ran late could wipe the scores.
                worst[number] = np.zeros(size * PANEL, rescaling.dtype)
            arguments = (self._packing, self._numbers, panels)
            written = compute_blocks("Packing curves", _write_block, self._values, *arguments)
            files.pop_all()
        self._panels = panels
        self._worst = worst
        counts, copies, self._checksums = zip(*written, strict=True)
        curves = PackedCurves(
            self._packing, panels, worst, np.array(counts), np.sum(copies, axis=0)
        )
        self._curves = curves if not is_lazy(self._values) or runs_locally() else shared(curves)
        self._is_scored = False

    def outlyingness(self, model: FittedDirections) -> Array:
        score = partial(
            _scores_of_block,
            packing=self._packing,
            numbers=self._numbers,
            checksums=self._checksums,
            worst=self._worst,
            of_repeated=self._packing.outlyingness_of_repeated(model),
            model=model.packed(),
        )
        if not is_lazy(self._values):
            return np.concatenate(compute_blocks("Scoring", score, self._values))
        self._is_scored = True
        _latest_scores.append(self._worst)
        return map_rows(score, self._values, cost=1)

    def close(self) -> None:
        self._panels.close()
        if not self._is_scored:
            self._worst.close()


def _write_block(
    rows: np.ndarray,
    start: int,
    packing: Packing,
    numbers: dict[int, int],
    panels: ScratchArrays,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Pack a block into the scratch file, and return its counts, its copies and a checksum."""
    block = packing.pack(rows, start)
    panels[numbers[start]] = block.panels
    return block.counts, block.copies, zlib.crc32(block.panels.data)


def _scores_of_block(
    rows: np.ndarray,
    start: int,
    packing: Packing,
    numbers: dict[int, int],
    checksums: tuple[int, ...],
    worst: ScratchArrays,
    of_repeated: np.ndarray,
    model: PackedDirections,
) -> np.ndarray:
    """Look up the scores that the fit left. Without them, or if the rows changed, compute them."""
    block = packing.pack(rows, start)
    if zlib.crc32(block.panels.data) == checksums[numbers[start]]:
        with suppress(ScratchError):
            return block.outlyingness(worst[numbers[start]], of_repeated)
    return model.outlyingness(rows)
