"""The pass itself: project, filter by the windows, and mark where a direction may raise a score."""

from typing import NamedTuple

import numpy as np

from ..jit import borrowing, inlined, kernel
from ..panels import PANEL, TILE
from ..simd import (
    HALF_LANES,
    at_most,
    for_halves,
    load_like,
    multiply_add,
    store,
    upper_halves,
)
from ..window_filter import MARGIN, NEAR, SLACK, SymmetricWindows, append_kept, filter_run
from ..windows import RUN, project_run, row_in, run_words


class Tally(NamedTuple):
    """What the pass has gathered. Each array has a row for each direction."""

    kept: np.ndarray  # (directions, room)
    n_kept: np.ndarray  # -1 once the room has run out.
    n_left: np.ndarray
    n_inner: np.ndarray


@borrowing
def _add_to_tally(
    values: np.ndarray,
    start: int,
    length: int,
    symmetric: SymmetricWindows,
    tally: Tally,
    i: int,
    words: np.ndarray,
    farthest: np.ndarray | None,
) -> None:
    """Add a run of values to the tally of direction ``i``. The arguments are ``filter_run``'s."""
    size = tally.n_kept[i]
    if not 0 <= size <= tally.kept.shape[1] - length - SLACK:
        tally.n_kept[i] = -1
        return
    n_left, n_inner, _ = filter_run(values, start, length, symmetric, i, words, farthest)
    tally.n_left[i] += n_left
    tally.n_inner[i] += n_inner
    tally.n_kept[i] = append_kept(values, start, length, words, tally.kept[i], size)


@kernel
def filter_panels(
    panels: np.ndarray,
    directions: np.ndarray,
    symmetric: SymmetricWindows,
    tally: Tally,
    buffer: np.ndarray,
    is_scored: np.ndarray,
    worst: np.ndarray,
    marks: np.ndarray,
) -> None:
    """Add the curves to the tally. ``buffer`` is from ``run_buffer``.

    Unless ``worst`` is empty, fill ``marks``, (panels, tiles of directions). A mark has a bit for
    each ``HALF_LANES`` curves, which is set if the tile may raise the outlyingness of one of them.
    Only the directions of the mask ``is_scored`` count in that.
    """
    words = run_words()
    farthest = np.zeros(RUN, np.int16)
    for curve in range(0, len(panels) * PANEL, RUN):
        for first in range(0, len(directions), TILE):
            length = project_run(panels, curve, directions, first, buffer)
            leeway = 0.0
            for i in range(first, min(first + TILE, len(directions))):
                start = row_in(buffer, i)
                if is_scored[i]:
                    _add_to_tally(buffer, start, length, symmetric, tally, i, words, farthest)
                    leeway = max(leeway, symmetric.leeways[i])
                else:
                    _add_to_tally(buffer, start, length, symmetric, tally, i, words, None)
            if len(worst):
                _mark_run(farthest, length, leeway, worst, curve, marks, first // TILE)


@borrowing
def _mark_run(
    farthest: np.ndarray,
    length: int,
    leeway: float,
    worst: np.ndarray,
    curve: int,
    marks: np.ndarray,
    tile: int,
) -> None:
    """Write a tile's marks for the run that starts at this curve, and clear ``farthest``."""
    like = for_halves(worst, 0.0)
    zero = upper_halves(like)
    slope = NEAR * (1 - MARGIN)
    for start in range(0, length, PANEL):
        mark = 0
        for offset in range(0, PANEL, HALF_LANES):
            lane = start + offset
            harmless = multiply_add(load_like(worst, curve + lane, like), slope, -NEAR * leeway)
            may_win = at_most(upper_halves(harmless), load_like(farthest, lane, zero))
            store(farthest, lane, zero)
            mark |= (may_win != 0) << (offset // HALF_LANES)
        marks[np.uint64(curve + start) // np.uint64(PANEL), np.uint64(tile)] = mark


@kernel
def filter_kept(symmetric: SymmetricWindows, tally: Tally) -> None:
    """Drop from the kept values, and count, those that narrower windows leave out."""
    words = run_words()
    values = np.empty(tally.kept.shape[1] + PANEL, tally.kept.dtype)
    for i in range(len(tally.kept)):
        if tally.n_kept[i] > 0:
            length = len(copy_kept(tally, i, values))
            tally.n_kept[i] = 0
            for start in range(0, length, RUN):
                size = min(RUN, length - start)
                _add_to_tally(values, start, size, symmetric, tally, i, words, None)


@inlined
def copy_kept(tally: Tally, i: int, row: np.ndarray) -> np.ndarray:
    """Copy a direction's kept values to the row, and return them padded to whole panels."""
    size = tally.n_kept[i]
    length = -(-size // PANEL) * PANEL
    for k in range(np.uint64(size)):
        row[k] = tally.kept[i, k]
    row[size:length] = np.nan
    return row[:length]
