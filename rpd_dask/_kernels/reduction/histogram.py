"""One pass of the reduction across chunks: count projections, and look closely at a few.

A histogram counts what lies below each window, and bins what lies inside. It also keeps the values
inside, up to a capacity.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..jit import borrowing, kernel, writable
from ..panels import PANEL, TILE
from ..window_filter import SLACK, SymmetricWindows, append_kept, filter_run, symmetric_windows
from ..windows import DIRECTIONS_PER_BATCH, RUN, WINDOWS, project_run, row_in, run_buffer, run_words
from .provisional_scores import (
    ProvisionalEstimates,
    ProvisionalScores,
    rank_batch,
    update_max_scores,
)

_BINNED_AT_ONCE = 256  # Values. Fewer would not repay the start of the loops.
_OUTSIDE = 2**32 - 1  # The cell of a value that the filter kept, though no window holds it.


class HistogramSpec(NamedTuple):
    """What a pass asks of each direction."""

    directions: np.ndarray  # (directions, points)
    edges: np.ndarray  # (directions, 6): start and stop of each window
    capacity: np.ndarray  # (directions,): most values to keep
    bins: int
    estimates: ProvisionalEstimates | None = None
    two_sided: bool = False

    def part(self, part: slice) -> "HistogramSpec":
        estimates = self.estimates and self.estimates.part(part)
        return HistogramSpec(
            self.directions[part],
            self.edges[part],
            self.capacity[part],
            self.bins,
            estimates,
            self.two_sided,
        )


class Histogram(NamedTuple):
    """The result for some of the curves. Histograms of different curves merge exactly."""

    below: np.ndarray  # (directions, windows)
    counts: np.ndarray  # (directions, windows, bins)
    least: np.ndarray  # The smallest and largest value in each bin.
    greatest: np.ndarray
    n_kept: np.ndarray  # (directions,): 0 where the capacity was exceeded
    kept: np.ndarray  # The directions' values, end to end.

    def part(self, part: slice) -> "Histogram":
        """Return the histogram of a run of the directions."""
        kept = self.kept[self.n_kept[: part.start].sum() : self.n_kept[: part.stop].sum()]
        return Histogram._make([*(array[part] for array in self[:-1]), kept])


def histogram(panels: np.ndarray, spec: HistogramSpec) -> Histogram:
    return histogram_and_scores(panels, spec)[0]


def histogram_and_scores(
    panels: np.ndarray, spec: HistogramSpec
) -> tuple[Histogram, ProvisionalScores | None]:
    """Return the curves' histogram, and their provisional scores if the spec has estimates."""
    panels, shape = writable(panels), (len(spec.directions), WINDOWS, spec.bins)
    n_below, counts = np.zeros(shape[:2], np.int64), np.zeros(shape, np.int64)
    least, greatest = np.full(shape, np.inf, panels.dtype), np.full(shape, -np.inf, panels.dtype)
    widths = spec.edges[:, 1::2].astype(np.float64) - spec.edges[:, ::2]
    bins_per_unit = spec.bins / np.maximum(widths, 1e-300)
    kept, n_kept, buffer = [], [], run_buffer(panels)
    # Made once, as a worker maps fresh memory for each large array.
    room = min(spec.capacity.max(), len(panels) * PANEL)
    values = np.empty((min(DIRECTIONS_PER_BATCH, len(spec.directions)), room), panels.dtype)
    scores, best, second = np.zeros((3, len(panels) * PANEL if spec.estimates else 0), panels.dtype)
    batches = np.zeros(0)
    if spec.estimates:
        batches = np.full_like(best, spec.estimates.positions[0], spec.estimates.positions.dtype)
    symmetric = symmetric_windows(spec.edges.reshape(-1, WINDOWS, 2), spec.two_sided)
    for first in range(0, len(spec.directions), DIRECTIONS_PER_BATCH):
        part = slice(first, first + DIRECTIONS_PER_BATCH)
        capacity = spec.capacity[part]
        estimates = (
            spec.estimates.part(part) if spec.estimates else ProvisionalEstimates(*[buffer[:0]] * 3)
        )
        _histogram(
            panels,
            writable(spec.directions[part]),
            writable(spec.edges[part]),
            SymmetricWindows._make(array[part] for array in symmetric),
            bins_per_unit[part],
            buffer,
            (n_below[part], counts[part], least[part], greatest[part], values),
            (writable(estimates.centres), writable(estimates.reciprocals), scores),
        )
        if spec.estimates:
            rank_batch(scores, estimates.positions[0], best, second, batches)
        sizes = _kept_sizes(counts[part], capacity)
        n_kept.append(sizes)
        kept.append(np.concatenate([row[:size] for row, size in zip(values, sizes, strict=False)]))
    n_below[:, 1:] += counts[:, :-1].sum(axis=2).cumsum(axis=1)
    found = Histogram(
        n_below, counts, least, greatest, np.concatenate(n_kept), np.concatenate(kept)
    )
    return found, spec.estimates and ProvisionalScores(best, second, batches).compact(panels)


def _kept_sizes(counts: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """Return how many values each direction keeps: all those inside, or none if too many.

    ``counts`` is (directions, 3, bins), and the result (directions,).
    """
    inside = counts.sum(axis=(1, 2))
    return np.where(inside <= capacity, inside, 0)


@kernel
def _histogram(
    panels: np.ndarray,
    directions: np.ndarray,
    edges: np.ndarray,
    symmetric: SymmetricWindows,
    bins_per_unit: np.ndarray,
    buffer: np.ndarray,
    results: tuple,
    scoring: tuple,
) -> None:
    """Add the curves to ``results``, and raise their scores, for a batch of directions.

    ``edges`` is (directions, 6), and ``bins_per_unit`` (directions, 3). ``results`` has the first
    four arrays of a ``Histogram``, and then room for the kept values: (directions, capacity).
    ``scoring`` has the estimated centres and reciprocals, and the scores, (lanes,) or empty.
    The counts below each window leave out the values inside the others.
    """
    n_below = results[0]
    bins = results[1].shape[2]
    centres, reciprocals, scores = scoring
    m = len(directions)
    kept = np.empty((m, _BINNED_AT_ONCE + RUN + SLACK), panels.dtype)
    n_kept = np.zeros(m, np.int64)
    n_stored = np.zeros(m, np.int64)
    cells = np.empty(kept.shape[1], np.uint32)
    words = run_words()
    for curve in range(0, len(panels) * PANEL, RUN):
        is_last = curve + RUN >= len(panels) * PANEL
        for first in range(0, m, TILE):
            length = project_run(panels, curve, directions, first, buffer)
            if len(scores):
                update_max_scores(buffer, length, first, centres, reciprocals, scores, curve)
            for i in range(first, min(first + TILE, m)):
                _filter(buffer, length, symmetric, i, words, n_below, kept, n_kept)
                if is_last or n_kept[i] >= _BINNED_AT_ONCE:
                    _find_cells(kept[i], n_kept[i], edges, bins_per_unit, i, bins, cells)
                    n_stored[i] = _bin(kept[i], n_kept[i], cells, edges, results, i, n_stored[i])
                    n_kept[i] = 0


@borrowing
def _filter(
    buffer: np.ndarray,
    length: int,
    symmetric: SymmetricWindows,
    i: int,
    words: np.ndarray,
    n_below: np.ndarray,
    kept: np.ndarray,
    n_kept: np.ndarray,
) -> None:
    """Keep those of a direction's projections that may be inside a window, and count the others."""
    start = row_in(buffer, i)
    left, inner, both = filter_run(buffer, start, length, symmetric, i, words, None)
    n_below[i, 0] += left - both
    n_below[i, 1] += left
    n_below[i, 2] += left + inner - both
    n_kept[i] = append_kept(buffer, start, length, words, kept[i], n_kept[i])


@kernel
def _bin(
    values: np.ndarray,
    size: int,
    cells: np.ndarray,
    edges: np.ndarray,
    results: tuple,
    i: int,
    n_stored: int,
) -> int:
    """Add the values to their cells, store them while there is room, and return how many are."""
    n_below = results[0]
    counts = results[1].ravel()
    least = results[2].ravel()
    greatest = results[3].ravel()
    stored = results[4][i]
    for j in range(np.uint64(size)):
        cell = cells[j]
        value = values[j]
        if cell == _OUTSIDE:
            for window in range(WINDOWS):
                n_below[i, window] += value < edges[i, 2 * window]
            continue
        counts[cell] += 1
        least[cell] = value if value < least[cell] else least[cell]
        greatest[cell] = value if value > greatest[cell] else greatest[cell]
        if n_stored < len(stored):
            stored[np.uint64(n_stored)] = value
            n_stored += 1
    return n_stored


@borrowing
def _find_cells(
    values: np.ndarray,
    size: int,
    edges: np.ndarray,
    bins_per_unit: np.ndarray,
    i: int,
    bins: int,
    cells: np.ndarray,
) -> None:
    """Write each value's place among the bins of all directions, in a loop that LLVM vectorises."""
    left, middle, right = edges[i, 0], edges[i, 2], edges[i, 4]
    left_stop, middle_stop, right_stop = edges[i, 1], edges[i, 3], edges[i, 5]
    left_rate = bins_per_unit[i, 0]
    middle_rate = bins_per_unit[i, 1]
    right_rate = bins_per_unit[i, 2]
    for j in range(np.uint64(size)):
        value = values[j]
        start = right if value >= right else middle if value >= middle else left
        stop = right_stop if value >= right else middle_stop if value >= middle else left_stop
        rate = right_rate if value >= right else middle_rate if value >= middle else left_rate
        window = WINDOWS * i + (value >= middle) + (value >= right)
        place = np.int32(min(max((np.float64(value) - start) * rate, 0.0), bins - 1.0))
        cells[j] = window * bins + place if (start <= value) & (value < stop) else _OUTSIDE


def merge_histograms(histograms: Sequence[Histogram], capacity: np.ndarray) -> Histogram:
    counts = reduce(np.add, (part.counts for part in histograms))
    n_kept = _kept_sizes(counts, capacity)
    kept = np.empty(n_kept.sum(), histograms[0].kept.dtype)
    cursors = np.cumsum(n_kept) - n_kept
    for part in histograms:
        _append(writable(part.kept), np.where(n_kept > 0, 1, -1) * part.n_kept, kept, cursors)
    return Histogram(
        reduce(np.add, (part.below for part in histograms)),
        counts,
        reduce(np.minimum, (part.least for part in histograms)),
        reduce(np.maximum, (part.greatest for part in histograms)),
        n_kept,
        kept,
    )


@kernel
def _append(source: np.ndarray, sizes: np.ndarray, target: np.ndarray, cursors: np.ndarray) -> None:
    """Copy each run of the source to its cursor; a negative size skips the run."""
    start = 0
    for i in range(len(sizes)):
        for k in range(sizes[i]):
            target[cursors[i] + k] = source[start + k]
        cursors[i] += max(sizes[i], 0)
        start += abs(sizes[i])
