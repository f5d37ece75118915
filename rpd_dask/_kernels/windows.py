"""Windows, and the runs of projections that go through them.

Each direction has three windows on its axis, around median - MAD, the median, and median + MAD.
As six *edges*, they are half-open, in order and disjoint.
"""

import numpy as np

from .jit import inlined, kernel
from .panels import PANEL, TILE, aligned_empty, buffered_directions, project_tile
from .simd import lanes, store

WINDOWS = 3
DIRECTIONS_PER_BATCH = 120  # The reduction reads a run of curves once for this many directions.
RUN = 2048  # Curves whose projections on one tile of directions stay in cache.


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
    return aligned_empty((buffered_directions(panels, TILE) * RUN,), panels.dtype)


@inlined
def row_in(buffer: np.ndarray, direction: int) -> int:
    """Return the index in the buffer at which ``project_run`` puts a direction's projections."""
    return int(direction % (len(buffer) // RUN) * RUN)


@inlined
def run_words() -> np.ndarray:
    """Return words with room for a bit for each value of a run."""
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
