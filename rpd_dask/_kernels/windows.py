"""Filtering projections by windows: count them all, and keep the few that may matter.

Each direction has three windows on its axis, around median - MAD, the median, and median + MAD.
They are half-open, in order and disjoint, and given by their six edges.
"""

import numpy as np

from .jit import inlined, kernel
from .panels import PANEL, TILE, aligned_empty, buffered_directions, project_tile
from .select import count_below
from .simd import (
    MASK,
    MASK_LANES,
    add_to_counts,
    below,
    count_bits,
    first_bit,
    for_masks,
    lanes,
    load_like,
    no_counts,
    store,
    total,
    where_below,
)

WINDOWS = 3
DIRECTIONS_PER_BATCH = 120  # A run of curves is read from memory once for this many directions.
RUN = 2048  # Curves whose projections on one tile of directions stay in cache.
SLACK = 8  # Filtering may write this many values past those that it keeps.


def window_edges(windows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Round closed windows outward to half-open ones; the median's wins any overlap.

    From (directions, 3, 2) to (directions, 6).
    """
    start, stop = windows[..., 0].astype(dtype), windows[..., 1].astype(dtype)
    start = np.where(start > windows[..., 0], np.nextafter(start, -np.inf), start)
    edges = np.stack([start, np.nextafter(stop, np.inf)], axis=2).reshape(-1, 2 * WINDOWS)
    edges[:, :2] = np.minimum(edges[:, :2], edges[:, 2:3])
    edges[:, 4:] = np.maximum(edges[:, 4:], edges[:, 3:4])
    return edges


def run_buffer(panels: np.ndarray) -> np.ndarray:
    return aligned_empty((buffered_directions(panels, TILE) * RUN + PANEL,), panels.dtype)


@inlined
def row_in(buffer: np.ndarray, direction: int) -> int:
    """Where ``project_run`` puts a direction's projections."""
    return int(direction % (len(buffer) // RUN) * RUN)


@inlined
def run_words() -> np.ndarray:
    """A bit for each value of a run."""
    return np.empty(RUN // PANEL, np.int64)


@kernel
def project_run(
    panels: np.ndarray, start: int, directions: np.ndarray, first: int, buffer: np.ndarray
) -> int:
    """Have a run of curves projected on a tile of directions; return the run's length.

    Calls go through the tiles in order, and each that finds the buffer used up fills it anew.
    """
    length = min(RUN, len(panels) * PANEL - start)
    count = 0 if row_in(buffer, first) else min(len(buffer) // RUN, len(directions) - first)
    for offset in range(0, length if count else 0, lanes(panels)):
        for row in range(0, count, TILE):
            tile = project_tile(panels, start + offset, directions, first + row)
            for k in range(TILE):
                store(buffer, (row + k) * RUN + offset, tile[k])
    return length


@inlined
def filter_by_windows(
    buffer: np.ndarray,
    start: int,
    length: int,
    edges: np.ndarray,
    n_below: np.ndarray,
    i: int,
    kept: np.ndarray,
    cursor: int,
    keep_middle: bool,
    words: np.ndarray,
) -> tuple[int, int]:
    """Count the values below each window of direction ``i``, and append those inside one.

    Returns the new cursor, and how many values it skipped in the middle window.

    The projections are ``buffer[start:start + length]``. ``edges`` is (directions, 6),
    ``n_below`` is (directions, 3), and ``words`` is scratch.
    """
    e0, e2, e4 = edges[i, 0], edges[i, 2], edges[i, 4]
    e1, e3, e5 = edges[i, 1], edges[i, 3] if keep_middle else e2, edges[i, 5]
    like, masks = for_masks(buffer, 0.0), words.view(MASK)
    n0 = n2 = n4 = no_counts(like)
    for k in range(length // MASK_LANES):
        strip = load_like(buffer, start + k * MASK_LANES, like)
        b0, b2, b4 = below(strip, e0), below(strip, e2), below(strip, e4)
        n0, n2, n4 = add_to_counts(n0, b0), add_to_counts(n2, b2), add_to_counts(n4, b4)
        # Only the last window that starts at or before a value can hold it.
        stop = where_below(strip, e2, e1, where_below(strip, e4, e3, e5))
        masks[k] = below(strip, stop) ^ b0
    for k in range(length // PANEL):
        inside, place = words[k], start + k * PANEL
        slot, cursor = cursor, cursor + count_bits(inside)
        while inside:  # In eights, whether or not there are that many: a branch costs more.
            for j in range(SLACK):
                kept[np.uint64(slot + j)] = buffer[np.uint64(place + first_bit(inside))]
                inside &= inside - 1
            slot += SLACK
    n_below[i, 0] += total(n0)
    n_below[i, 1] += total(n2)
    n_below[i, 2] += total(n4)
    if keep_middle:
        return cursor, 0
    return cursor, count_below(buffer[start : start + length], edges[i, 3]) - total(n2)
