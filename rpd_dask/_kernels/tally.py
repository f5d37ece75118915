"""One pass of the reduction across chunks: count projections, and look closely at a few.

Each direction has three windows on its axis, around median - MAD, the median, and
median + MAD. They are half-open, in order and disjoint. A tally counts what lies below each
window and bins what lies inside. It also keeps the values inside, up to a capacity.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .jit import inlined, kernel
from .panels import PANEL, TILE, project_tile
from .simd import below, count_bits, first_bit, lanes, store

WINDOWS = 3
_DIRECTIONS_AT_ONCE = 64  # Their bins stay in cache while the curves stream past.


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
    kept, n_kept = [], []
    for first in range(0, len(probe.directions), _DIRECTIONS_AT_ONCE):
        part = slice(first, first + _DIRECTIONS_AT_ONCE)
        capacity = probe.capacity[part]
        values = np.empty((len(capacity), capacity.max() + 1), panels.dtype)
        _tally(
            panels,
            np.array(probe.directions[part]),  # Copies, as a worker's input may be read-only.
            np.array(probe.edges[part]),
            bins_per_unit[part],
            (n_below[part], counts[part], least[part], greatest[part], values),
        )
        sizes = _kept_sizes(counts[part], capacity)
        n_kept.append(sizes)
        kept.append(values[np.arange(values.shape[1]) < sizes[:, None]])
    return Tally(n_below, counts, least, greatest, np.concatenate(n_kept), np.concatenate(kept))


def _kept_sizes(counts: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    inside = counts.sum(axis=(1, 2))
    return np.where(inside <= capacity, inside, 0)


@inlined
def _locate(strip: object, edges: np.ndarray, i: int, n_below: np.ndarray) -> int:
    """Count the lanes below each window; return the mask of those inside one."""
    inside = 0
    for window in range(WINDOWS):
        before = below(strip, edges[i, 2 * window])
        n_below[i, window] += count_bits(before)
        inside |= below(strip, edges[i, 2 * window + 1]) & ~before
    return inside


@kernel
def _tally(
    panels: np.ndarray,
    directions: np.ndarray,
    edges: np.ndarray,
    bins_per_unit: np.ndarray,
    results: tuple,
) -> None:
    n_below, counts, least, greatest, values = results
    width, last_bin, last_slot = lanes(panels), counts.shape[2] - 1, values.shape[1] - 1
    projections = np.empty((_DIRECTIONS_AT_ONCE, width), panels.dtype)
    masks = np.zeros(_DIRECTIONS_AT_ONCE, np.int64)
    n_inside = np.zeros(len(directions), np.int64)
    for curve in range(0, len(panels) * PANEL, width):
        for first in range(0, len(directions), TILE):
            tile = project_tile(panels, curve, directions, first)
            for k in range(TILE):
                if first + k < len(directions):
                    store(projections, (first + k) * width, tile[k])
                    masks[first + k] = _locate(tile[k], edges, first + k, n_below)
        for i in range(len(directions)):
            mask = masks[i]
            while mask:
                value = projections[i, np.uint64(first_bit(mask))]
                mask &= mask - 1
                window = np.uint64((value >= edges[i, 2]) + (value >= edges[i, 4]))
                offset = np.float64(value) - edges[i, window + window]
                cell = np.uint64(min(int(offset * bins_per_unit[i, window]), last_bin))
                counts[i, window, cell] += 1
                least[i, window, cell] = min(least[i, window, cell], value)
                greatest[i, window, cell] = max(greatest[i, window, cell], value)
                values[i, np.uint64(min(n_inside[i], last_slot))] = value
                n_inside[i] += 1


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
