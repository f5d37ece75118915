"""Filtering projections by three windows: count them all, and keep the few that may matter.

The filter widens a direction's windows until they are symmetric about a centre, so that it needs
only a projection's distance from there. It compares those distances as bfloat16, of which a
register holds twice as many. It keeps, in full, all projections inside the windows and a few more.
"""

from typing import NamedTuple

import numpy as np

from .jit import borrowing, inlined
from .panels import PANEL
from .simd import (
    HALF_LANES,
    HALF_MASK,
    HALVES_ORDER,
    Strip,
    add_to_counts,
    at_most,
    below,
    count_bits,
    first_bit,
    for_halves,
    larger,
    load_like,
    multiply_add,
    no_counts,
    store,
    total,
    upper_halves,
    where_below,
    without_sign,
)

NEAR = 1.875  # The scaled distance at which the outer windows begin. A bfloat16 is finest there.
MARGIN = 1e-5  # Far more than the relative error of a distance or a score.
SLACK = 8  # ``append_kept`` may write this many values past those that it keeps.
_MINUS_INFINITY = -128  # As ``upper_halves``. Only negative numbers are at most this.
# The last is read when no bit is set.
_LANE_OF_BIT = np.append(np.arange(0, PANEL, HALF_LANES)[:, None] + HALVES_ORDER, 0).astype("u1")


class SymmetricWindows(NamedTuple):
    """The windows as the filter reads them. Each array has a row for each direction."""

    centres: np.ndarray
    slopes: np.ndarray  # With the intercepts, they give the signed, scaled distance.
    intercepts: np.ndarray
    edges: np.ndarray  # As halves: where the middle window ends, and the outer begin and end.
    leeways: np.ndarray  # If the windows hold, a score is at most this + scaled distance / NEAR.


def symmetric_windows(windows: np.ndarray, two_sided: bool = False) -> SymmetricWindows:
    """Enclose closed windows, (directions, 3, 2), with a margin for all the filter's rounding.

    If ``two_sided``, each side of the centre gets its own slope, which suits skewed windows.
    """
    dtype = windows.dtype
    limits = np.finfo(dtype)
    (first, left), (low, high), (right, last) = windows.astype(np.float64).transpose(1, 2, 0)
    with np.errstate(all="ignore"):
        centres = np.nan_to_num(low / 2 + high / 2, posinf=0, neginf=0).astype(dtype)
        error = 4 * limits.eps * np.abs(centres.astype(np.float64))
        middle = (np.maximum(centres - low, high - centres) + error) * (1 + MARGIN)
        # These have a row for each side.
        near = (np.array([centres - left, right - centres]) - error) * (1 - MARGIN)
        far = (np.array([centres - first, last - centres]) + error) * (1 + MARGIN)
        far = np.maximum(far, middle)
        if not two_sided:
            near = near.min(axis=0, keepdims=True)
            far = far.max(axis=0, keepdims=True)
        slopes = NEAR * (1 + MARGIN) / np.where(near > middle, near, far)
        slopes[np.isinf(far)] = 1
        slopes = np.clip(slopes, limits.tiny, limits.max).astype(dtype)
        scaled = np.column_stack(
            [middle * slopes.max(axis=0), (near * slopes).min(axis=0), (far * slopes).max(axis=0)]
        )
        edges = (scaled.astype(np.float32).view(np.int32) >> 16) + np.array([1, 0, 1])
        has_gaps = edges[:, 0] <= edges[:, 1]
        edges[~has_gaps, :2] = 0
        leeways = np.where(has_gaps & (scaled[:, 1] >= NEAR), middle / near[0], np.inf)
    intercepts = (-centres.astype(np.float64) * slopes).astype(dtype)
    edges = edges.astype(np.int16)
    if two_sided:
        return SymmetricWindows(centres, slopes.T.copy(), intercepts.T.copy(), edges, leeways)
    return SymmetricWindows(centres, slopes[0], intercepts[0], edges, leeways)


@inlined
def _line(values: np.ndarray, i: int) -> tuple[float, float]:
    """Return a direction's slope or intercept below its centre, and above."""
    if values.ndim == 1:
        return values[i], values[i]
    return values[i, 0], values[i, 1]


@inlined
def _on_each_side(strip: Strip, centre: float, sides: tuple[float, float]) -> Strip:
    """Pick the first side's value for lanes below the centre, and the second's for the others.

    The compiler drops this choice where the sides are the same value.
    """
    return where_below(strip, centre, sides[0], sides[1])


@borrowing
def filter_run(
    values: np.ndarray,
    start: int,
    length: int,
    symmetric: SymmetricWindows,
    i: int,
    words: np.ndarray,
    farthest: np.ndarray | None,
) -> tuple[int, int, int]:
    """Set a bit in ``words`` for each of ``values[start:start + length]`` that is to be kept.

    Of the others, return how many are left of the middle window, how many are between the outer
    windows, and how many are both. Each lane of ``farthest`` is raised to its scaled distance.
    """
    centre = symmetric.centres[i]
    slopes = _line(symmetric.slopes, i)
    intercepts = _line(symmetric.intercepts, i)
    middle = symmetric.edges[i, 0]
    near = symmetric.edges[i, 1]
    far = symmetric.edges[i, 2]
    masks = words.view(HALF_MASK)
    like = for_halves(values, 0.0)
    n_left = n_inner = n_both = no_counts(upper_halves(like))
    for k in range(np.uint64(length // HALF_LANES)):
        lane = np.int64(k) * HALF_LANES
        strip = load_like(values, start + lane, like)
        slope = _on_each_side(strip, centre, slopes)
        offsets = upper_halves(multiply_add(strip, slope, _on_each_side(strip, centre, intercepts)))
        distances = without_sign(offsets)
        is_left = at_most(offsets, _MINUS_INFINITY)
        is_inner = below(distances, middle) ^ below(distances, near)
        is_dropped = is_inner ^ at_most(far, distances)
        masks[k] = ~is_dropped
        n_left = add_to_counts(n_left, is_left & is_dropped)
        n_inner = add_to_counts(n_inner, is_inner)
        n_both = add_to_counts(n_both, is_left & is_inner)
        if farthest is not None:
            store(farthest, lane, larger(distances, load_like(farthest, lane, distances)))
    return total(n_left), total(n_inner), total(n_both)


@borrowing
def append_kept(
    values: np.ndarray, start: int, length: int, words: np.ndarray, kept: np.ndarray, cursor: int
) -> int:
    """Append the values whose bits ``filter_run`` has set, and return the new cursor."""
    count = 0
    for k in range(np.uint64(length // PANEL)):
        count += count_bits(words[k])
    # Each step is a constant in its own call, so that its loop is unrolled.
    if count * PANEL > 2.5 * length:
        _append_in_steps(values, start, length, words, kept, cursor, SLACK)
    elif count * PANEL > 0.9 * length:
        _append_in_steps(values, start, length, words, kept, cursor, SLACK // 2)
    else:
        _append_in_steps(values, start, length, words, kept, cursor, SLACK // 4)
    return cursor + count


@borrowing
def _append_in_steps(
    values: np.ndarray,
    start: int,
    length: int,
    words: np.ndarray,
    kept: np.ndarray,
    cursor: int,
    step: int,
) -> None:
    """Copy this many values at a time, whether or not a word has as many: a branch costs more."""
    for k in range(np.uint64(length // PANEL)):
        bits = words[k]
        place = start + np.int64(k) * PANEL
        slot = cursor
        cursor += count_bits(bits)
        while True:
            for j in range(step):
                lane = _LANE_OF_BIT[np.uint64(first_bit(bits))]
                kept[np.uint64(slot + j)] = values[np.uint64(place + lane)]
                bits &= bits - 1
            slot += step
            if not bits:
                break
