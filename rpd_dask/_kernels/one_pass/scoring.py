"""Scoring the strips that the pass has marked, once the medians and MADs are exact."""

import numpy as np

from ..jit import inlined, kernel
from ..panels import PANEL, TILE, project_six, start_of
from ..projection import standardized
from ..simd import (
    HALF_LANES,
    atomic_maximum,
    below,
    first_bit,
    larger,
    load_like,
    narrow,
    store,
    width_of,
)


@kernel
def score_marked(
    panels: np.ndarray,
    directions: np.ndarray,
    medians: np.ndarray,
    reciprocals: np.ndarray,
    marks: np.ndarray,
    worst: np.ndarray,
) -> None:
    """Score the marked strips and raise ``worst``, as other threads and processes may do too.

    ``marks`` is from ``filter_panels``. A direction that must not count has a reciprocal of 0.
    """
    zero = narrow(panels, 0.0)
    scores = np.empty(PANEL, panels.dtype)
    for curve in range(0, len(panels) * PANEL, width_of(zero)):
        start = start_of(panels, curve)
        highest = zero
        for group in range(0, marks.shape[1], 64):
            tiles = _marked_tiles(marks, curve, group)
            while tiles:
                first = (group + first_bit(tiles)) * TILE
                tile = project_six(panels, start, PANEL, directions, first, zero)[:TILE]
                for k in range(TILE):
                    i = min(first + k, len(directions) - 1)
                    highest = larger(standardized(tile[k], i, medians, reciprocals), highest)
                tiles &= tiles - 1
        raised = below(load_like(worst, curve, zero), highest)
        store(scores, 0, highest)
        while raised:
            lane = first_bit(raised)
            atomic_maximum(worst, curve + lane, scores[lane])
            raised &= raised - 1


@inlined
def _marked_tiles(marks: np.ndarray, curve: int, first: int) -> int:
    """Return a bit for each of 64 tiles, from the first on, that is marked for this curve."""
    panel = np.uint64(curve // PANEL)
    strip = curve % PANEL // HALF_LANES
    tiles = 0
    for k in range(np.uint64(min(64, marks.shape[1] - first))):
        tiles |= int((np.int64(marks[panel, np.uint64(first) + k]) >> strip & 1) << np.int64(k))
    return tiles
