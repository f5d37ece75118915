"""One pass of the reduction across chunks: count projections, and look closely at a few.

A tally counts what lies below each window, and bins what lies inside. It also keeps the values
inside, up to a capacity.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .jit import inlined, kernel, writable
from .leads import Lead, Watch, merge_leads, raise_scores
from .panels import PANEL, TILE
from .sift import DIRECTIONS_AT_ONCE, RUN, SLACK, WINDOWS, project_run, run_buffer, run_words, sift


class Probe(NamedTuple):
    """What a pass asks of each direction."""

    directions: np.ndarray  # (directions, points)
    edges: np.ndarray  # (directions, 6): start and stop of each window
    capacity: np.ndarray  # (directions,): most values to keep
    bins: int
    watch: Watch | None = None

    def part(self, part: slice) -> "Probe":
        watch = self.watch and self.watch.part(part)
        return Probe(self.directions[part], self.edges[part], self.capacity[part], self.bins, watch)


class Tally(NamedTuple):
    """The answer for some of the curves. Tallies of different curves merge exactly."""

    below: np.ndarray  # (directions, windows)
    counts: np.ndarray  # (directions, windows, bins)
    least: np.ndarray  # The smallest and largest value in each bin.
    greatest: np.ndarray
    n_kept: np.ndarray  # (directions,): 0 where the capacity was exceeded
    kept: np.ndarray  # The directions' values, end to end.

    def part(self, part: slice) -> "Tally":
        """The tally of a run of the directions."""
        kept = self.kept[self.n_kept[: part.start].sum() : self.n_kept[: part.stop].sum()]
        return Tally._make([*(array[part] for array in self[:-1]), kept])


def tally(panels: np.ndarray, probe: Probe) -> Tally:
    return tally_and_lead(panels, probe)[0]


def tally_and_lead(panels: np.ndarray, probe: Probe) -> tuple[Tally, Lead | None]:
    """The lead is over the directions that the probe watches, if any."""
    panels, shape = writable(panels), (len(probe.directions), WINDOWS, probe.bins)
    n_below, counts = np.zeros(shape[:2], np.int64), np.zeros(shape, np.int64)
    least, greatest = np.full(shape, np.inf, panels.dtype), np.full(shape, -np.inf, panels.dtype)
    widths = probe.edges[:, 1::2].astype(np.float64) - probe.edges[:, ::2]
    bins_per_unit = probe.bins / np.maximum(widths, 1e-300)
    kept, n_kept, buffer = [], [], run_buffer(panels.dtype)
    lead = None
    for first in range(0, len(probe.directions), DIRECTIONS_AT_ONCE):
        part = slice(first, first + DIRECTIONS_AT_ONCE)
        capacity = probe.capacity[part]
        values = np.empty((len(capacity), min(capacity.max(), len(panels) * PANEL)), panels.dtype)
        watch = probe.watch.part(part) if probe.watch else Watch(*[buffer[:0]] * 3)
        scores = np.zeros(len(panels) * PANEL if probe.watch else 0, panels.dtype)
        _tally(
            panels,
            writable(probe.directions[part]),
            writable(probe.edges[part]),
            bins_per_unit[part],
            buffer,
            (n_below[part], counts[part], least[part], greatest[part], values),
            (writable(watch.centres), writable(watch.reciprocals), scores),
        )
        if probe.watch:
            own = Lead(
                scores,
                np.zeros_like(scores),
                np.full_like(scores, watch.positions[0], watch.positions.dtype),
            )
            lead = merge_leads([lead, own]) if lead else own
        sizes = _kept_sizes(counts[part], capacity)
        n_kept.append(sizes)
        kept.append(np.concatenate([row[:size] for row, size in zip(values, sizes, strict=True)]))
    found = Tally(n_below, counts, least, greatest, np.concatenate(n_kept), np.concatenate(kept))
    return found, lead and lead.compact(panels)


def _kept_sizes(counts: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    inside = counts.sum(axis=(1, 2))
    return np.where(inside <= capacity, inside, 0)


@kernel
def _tally(
    panels: np.ndarray,
    directions: np.ndarray,
    edges: np.ndarray,
    bins_per_unit: np.ndarray,
    buffer: np.ndarray,
    results: tuple,
    scoring: tuple,
) -> None:
    n_below, counts, least, greatest, values = results
    centres, reciprocals, scores = scoring
    m, room = len(directions), values.shape[1]
    inside, n_inside = np.empty(RUN + SLACK, panels.dtype), np.zeros(m, np.int64)
    cells, bins, words = np.empty(RUN, np.uint32), counts.shape[2], run_words()
    counts, least, greatest = counts.ravel(), least.ravel(), greatest.ravel()
    for curve in range(0, len(panels) * PANEL, RUN):
        for first in range(0, m, TILE):
            length = project_run(panels, curve, directions, first, buffer)
            if len(scores):
                raise_scores(buffer, length, first, centres, reciprocals, scores, curve)
            for i in range(first, min(first + TILE, m)):
                found, _ = sift(
                    buffer, (i - first) * RUN, length, edges, n_below, i, inside, 0, True, words
                )
                _find_cells(inside, found, edges, bins_per_unit, i, bins, cells)
                for j in range(np.uint64(found)):
                    cell, value = cells[j], inside[j]
                    counts[cell] += 1
                    least[cell] = value if value < least[cell] else least[cell]
                    greatest[cell] = value if value > greatest[cell] else greatest[cell]
                for j in range(min(found, room - n_inside[i])):
                    values[i, n_inside[i] + j] = inside[j]
                n_inside[i] += found


@inlined
def _find_cells(
    values: np.ndarray,
    size: int,
    edges: np.ndarray,
    bins_per_unit: np.ndarray,
    i: int,
    bins: int,
    cells: np.ndarray,
) -> None:
    """Each value's place among the bins of all directions, in a loop that LLVM vectorises."""
    left, middle, right = edges[i, 0], edges[i, 2], edges[i, 4]
    left_rate = bins_per_unit[i, 0]
    middle_rate = bins_per_unit[i, 1]
    right_rate = bins_per_unit[i, 2]
    for j in range(np.uint64(size)):
        value = values[j]
        start = right if value >= right else middle if value >= middle else left
        rate = right_rate if value >= right else middle_rate if value >= middle else left_rate
        window = WINDOWS * i + (value >= middle) + (value >= right)
        cells[j] = window * bins + min(int((np.float64(value) - start) * rate), bins - 1)


def merge(tallies: Sequence[Tally], capacity: np.ndarray) -> Tally:
    counts = reduce(np.add, (part.counts for part in tallies))
    n_kept = _kept_sizes(counts, capacity)
    kept = np.empty(n_kept.sum(), tallies[0].kept.dtype)
    cursors = np.cumsum(n_kept) - n_kept
    for part in tallies:
        _append(writable(part.kept), np.where(n_kept > 0, 1, -1) * part.n_kept, kept, cursors)
    return Tally(
        reduce(np.add, (part.below for part in tallies)),
        counts,
        reduce(np.minimum, (part.least for part in tallies)),
        reduce(np.maximum, (part.greatest for part in tallies)),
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
