"""One pass of the reduction across chunks: count projections, and look closely at a few.

A tally counts what lies below each window, and bins what lies inside. It also keeps the values
inside, up to a capacity.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .jit import kernel
from .panels import PANEL, TILE
from .sift import DIRECTIONS_AT_ONCE, RUN, SLACK, WINDOWS, project_run, run_buffer, sift


class Probe(NamedTuple):
    """What a pass asks of each direction."""

    directions: np.ndarray  # (directions, points)
    edges: np.ndarray  # (directions, 6): start and stop of each window
    capacity: np.ndarray  # (directions,): most values to keep
    bins: int


class Tally(NamedTuple):
    """The answer for some of the curves. Tallies of different curves merge exactly."""

    below: np.ndarray  # (directions, windows)
    counts: np.ndarray  # (directions, windows, bins)
    least: np.ndarray  # The smallest and largest value in each bin.
    greatest: np.ndarray
    n_kept: np.ndarray  # (directions,): 0 where the capacity was exceeded
    kept: np.ndarray  # The directions' values, end to end.


def tally(panels: np.ndarray, probe: Probe) -> Tally:
    shape = (len(probe.directions), WINDOWS, probe.bins)
    n_below, counts = np.zeros(shape[:2], np.int64), np.zeros(shape, np.int64)
    least, greatest = np.full(shape, np.inf, panels.dtype), np.full(shape, -np.inf, panels.dtype)
    widths = probe.edges[:, 1::2].astype(np.float64) - probe.edges[:, ::2]
    bins_per_unit = probe.bins / np.maximum(widths, 1e-300)
    kept, n_kept, buffer = [], [], run_buffer(panels.dtype)
    for first in range(0, len(probe.directions), DIRECTIONS_AT_ONCE):
        part = slice(first, first + DIRECTIONS_AT_ONCE)
        capacity = probe.capacity[part]
        values = np.empty(
            (len(capacity), min(capacity.max(), len(panels) * PANEL) + 1), panels.dtype
        )
        _tally(
            panels,
            np.array(probe.directions[part]),  # Copies, as a worker's input may be read-only.
            np.array(probe.edges[part]),
            bins_per_unit[part],
            buffer,
            (n_below[part], counts[part], least[part], greatest[part], values),
        )
        sizes = _kept_sizes(counts[part], capacity)
        n_kept.append(sizes)
        kept.append(np.concatenate([row[:size] for row, size in zip(values, sizes, strict=True)]))
    return Tally(n_below, counts, least, greatest, np.concatenate(n_kept), np.concatenate(kept))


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
) -> None:
    n_below, counts, least, greatest, values = results
    m, last_bin, last_slot = len(directions), counts.shape[2] - 1, values.shape[1] - 1
    inside, n_inside = np.empty(RUN + SLACK, panels.dtype), np.zeros(m, np.int64)
    for curve in range(0, len(panels) * PANEL, RUN):
        for first in range(0, m, TILE):
            length = project_run(panels, curve, directions, first, buffer)
            for k in range(min(TILE, m - first)):
                i = np.uint64(first + k)
                found, slot = (
                    sift(buffer, k * RUN, length, edges, n_below, i, inside, 0),
                    n_inside[i],
                )
                middle, right = edges[i, 2], edges[i, 4]
                for j in range(found):
                    value = inside[j]
                    window = np.uint64((value >= middle) + (value >= right))
                    offset = np.float64(value) - edges[i, window + window]
                    cell = np.uint64(min(int(offset * bins_per_unit[i, window]), last_bin))
                    counts[i, window, cell] += 1
                    least[i, window, cell] = min(least[i, window, cell], value)
                    greatest[i, window, cell] = max(greatest[i, window, cell], value)
                for j in range(min(found, last_slot - slot)):
                    values[i, slot + j] = inside[j]
                n_inside[i] += found


def merge(tallies: Sequence[Tally], probe: Probe) -> Tally:
    counts = np.sum([part.counts for part in tallies], axis=0)
    n_kept = _kept_sizes(counts, probe.capacity)
    kept = np.empty(n_kept.sum(), tallies[0].kept.dtype)
    cursors = np.cumsum(n_kept) - n_kept
    for part in tallies:
        _append(np.array(part.kept), np.where(n_kept > 0, 1, -1) * part.n_kept, kept, cursors)
    return Tally(
        np.sum([part.below for part in tallies], axis=0),
        counts,
        np.min([part.least for part in tallies], axis=0),
        np.max([part.greatest for part in tallies], axis=0),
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
