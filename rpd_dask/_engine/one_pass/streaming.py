"""One task's work: stream all the packed curves past a batch of directions.

After each round, the curves so far narrow the windows for the next. The windows are guesses, and
affect only the time: a direction whose values they do not prove goes again.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..._dask.resources import slices
from ..._dask.scratch import ScratchArrays
from ..._kernels.jit import writable
from ..._kernels.one_pass.filtering import Tally, filter_kept, filter_panels
from ..._kernels.one_pass.order_statistics import narrow_windows, settle
from ..._kernels.one_pass.scoring import score_marked
from ..._kernels.panels import PANEL, TILE, aligned_empty
from ..._kernels.projection import project_rows
from ..._kernels.window_filter import MARGIN, symmetric_windows
from ..._kernels.windows import RUN, WINDOWS, run_buffer
from .packing import FIRST_ROUND, GROWTH, Packing

Arrays: TypeAlias = list[np.ndarray] | ScratchArrays

# With fewer directions to a read of the curves, the reduction across chunks is quicker.
LEAST_BATCH = 12
_SIGMAS = 4.0  # Windows of this many standard errors miss for about one direction in 5,000.


class NoRoomError(Exception):
    """The windows hold so many ties that too few directions fit in the budget at a time."""


def usual_room(n: int) -> int:
    """Return the room that a direction needs for its kept values, unless there are many ties."""
    # The windows keep 25 √n Gaussian values, and rounding their edges outward a share of all.
    smooth = max(FIRST_ROUND * 1.1, 42 * math.sqrt(n) + 0.002 * n)
    return _with_slack(min(n, smooth))


def _with_slack(room: float) -> int:
    return int(room) + RUN + PANEL


def largest_batch(n: int, room: int, dtype: str, budget: int) -> int:
    """Return how many directions fit in the budget, each with this room and its marks."""
    return budget // (room * np.dtype(dtype).itemsize + n // (PANEL * TILE))


@dataclass(frozen=True)
class PackedCurves:
    """All the packed blocks, and the outlyingness so far of their lanes."""

    packing: Packing
    panels: Arrays
    worst: Arrays  # Tasks raise these in place. Each may do so twice, and in any order.
    counts: np.ndarray  # (blocks, rounds)
    copies: np.ndarray  # Of each repeated curve.

    @property
    def n(self) -> int:
        return int(self.counts.sum() + self.copies.sum())

    def measure(self, directions: np.ndarray, least_mad: float | None, budget: int) -> np.ndarray:
        """Return each direction's median and MAD, (directions, 2).

        With ``least_mad``, also raise ``worst`` by the directions whose MAD is at least that.
        """
        results = np.empty((len(directions), 2))
        pending = [(np.arange(len(directions)), _SIGMAS, usual_room(self.n))]
        while pending:
            chosen, sigmas, room = pending.pop()
            size = largest_batch(self.n, room, directions.dtype.name, budget)
            if size < min(len(chosen), LEAST_BATCH):
                raise NoRoomError("the windows hold too many ties for the budget")
            for part in slices(len(chosen), size):
                batch = chosen[part]
                results[batch], needs = self._stream(directions[batch], least_mad, sigmas, room)
                is_full = needs > room
                missed = np.isnan(results[batch, 0]) & ~is_full
                if missed.any():
                    pending.append((batch[missed], 2 * sigmas, self._at_most_all(2 * room)))
                if is_full.any():
                    pending.append((batch[is_full], sigmas, self._at_most_all(needs.max())))
        return results

    def _at_most_all(self, room: float) -> int:
        return min(int(room), _with_slack(self.n))

    def _stream(
        self, directions: np.ndarray, least_mad: float | None, sigmas: float, room: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the medians and MADs, NaN where unproved, and the room that each would need."""
        count = len(directions)
        tally = Tally(np.empty((count, room), directions.dtype), *np.zeros((3, count), np.int64))
        windows = np.tile(np.array([-np.inf, np.inf], directions.dtype), (count, WINDOWS, 1))
        repeated = self._project_repeated(directions)
        buffer = run_buffer(self.panels[0])
        sizes = -(-self.counts // PANEL)
        tiles = 0 if least_mad is None else -(-count // TILE)
        marks = [np.empty((size, tiles), np.uint8) for size in sizes.sum(axis=1)]
        needs = np.zeros(count)
        for number in range(self.packing.rounds):
            seen = self.counts[:, :number].sum()
            self._narrow(tally, repeated, seen, sigmas, windows)
            symmetric = symmetric_windows(windows)
            is_scored = _may_count(windows, least_mad)
            filter_kept(symmetric, tally)
            # Give up early on those that this round would fill. Their windows may narrow no more.
            is_full = (tally.n_kept * GROWTH > 1.1 * room) & (room < self.n)
            needs[is_full] = 1.2 * tally.n_kept[is_full] * self.counts.sum() / max(1, seen)
            tally.n_kept[is_full] = -1
            if np.count_nonzero(tally.n_kept < 0) > count / 2:
                return np.full((count, 2), np.nan), np.maximum(needs, 2 * room)
            for block, part in _parts_of_round(sizes, number):
                panels, worst = self._view(block, part, tiles > 0)
                filter_panels(
                    panels,
                    directions,
                    symmetric,
                    tally,
                    buffer,
                    is_scored,
                    worst,
                    marks[block][part],
                )
        results = settle(tally, repeated, writable(self.copies), self.n, windows)
        if least_mad is not None:
            self._score(directions, results, least_mad, marks)
        return results, np.where(tally.n_kept < 0, np.maximum(needs, 2 * room), 0)

    def _view(self, block: int, part: slice, scored: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return some panels of a block, and ``worst`` for them if they are scored."""
        panels = writable(self.panels[block][part])
        if not scored:
            return panels, np.empty(0, panels.dtype)
        return panels, self.worst[block][part.start * PANEL : part.stop * PANEL]

    def _project_repeated(self, directions: np.ndarray) -> np.ndarray:
        """Return the projections of the repeated curves, (directions, curves)."""
        panels = self.packing.rescaling.panels(self.packing.repeated)
        rows = aligned_empty((len(directions) + TILE, len(panels) * PANEL), panels.dtype)
        project_rows(panels, directions, rows)
        return rows[: len(directions), : len(self.copies)].copy()

    def _narrow(
        self, tally: Tally, repeated: np.ndarray, seen: int, sigmas: float, windows: np.ndarray
    ) -> None:
        """Narrow the windows by the packed curves so far, with as large a share of the copies."""
        share = seen / max(1, self.counts.sum())
        weights = np.rint(share * self.copies).astype(np.int64)
        n = int(seen + weights.sum())
        reach = math.ceil(sigmas * math.sqrt(n * (1 - share)) / 2) + len(weights)
        if reach < n / 4:
            narrow_windows(tally, repeated, weights, n, reach, windows)

    def _score(
        self, directions: np.ndarray, results: np.ndarray, least_mad: float, marks: list[np.ndarray]
    ) -> None:
        medians, mads = results.T
        counts = (mads >= least_mad) & (mads > 0)
        with np.errstate(divide="ignore", over="ignore"):
            medians, reciprocals = np.where(counts, [medians, 1 / mads], 0).astype(directions.dtype)
        for block, block_marks in enumerate(marks if counts.any() else []):
            panels, worst = self._view(block, slice(0, len(block_marks)), scored=True)
            score_marked(panels, directions, medians, reciprocals, block_marks, worst)


def _may_count(windows: np.ndarray, least_mad: float | None) -> np.ndarray:
    """Return which directions may have a MAD of ``least_mad`` or more, if their windows hold."""
    if least_mad is None:
        return np.zeros(len(windows), bool)
    span = windows[:, 2, 1].astype(np.float64) - windows[:, 0, 0]
    return span / 2 * (1 + MARGIN) >= least_mad


def _parts_of_round(sizes: np.ndarray, number: int) -> Iterator[tuple[int, slice]]:
    """Yield each block that has curves in a round, and their panels. ``sizes`` counts panels."""
    starts = sizes[:, :number].sum(axis=1).tolist()
    for block, (start, size) in enumerate(zip(starts, sizes[:, number].tolist(), strict=True)):
        if size:
            yield block, slice(start, start + size)
