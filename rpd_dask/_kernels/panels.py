"""The layout that kernels read, and the projection of one register tile.

A panel holds 64 curves with the curve index running fastest: shape (panels, points, 64).
From ``pack``, absent curves and the last panel's padding are NaN, and fail every comparison.

Each projection is summed in grid order whatever its place in a panel. Equal curves therefore
project to equal values, and no result depends on how the curves were chunked.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from .jit import inlined, kernel, writable
from .simd import STRIPS_OF_SUMS, Strip, filled, load_like, multiply_add

PANEL = 64
TILE = STRIPS_OF_SUMS  # Directions projected at once.
OTHER, INCOMPLETE = -1, -2


def buffered_directions(panels: np.ndarray, least: int) -> int:
    """Return how many directions to project at a time.

    Long curves outgrow the cache, so a read of them must serve more.
    """
    return max(least, min(panels.shape[1] // 96 * 12, 120))


def size_cap(dtype: DTypeLike) -> float:
    """Return the size to which larger curves are shrunk, which leaves room for their sums."""
    return 1e25 if np.dtype(dtype) == np.float32 else 1e290


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an empty array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def as_panels(rows: np.ndarray, dtype: DTypeLike = np.float32) -> np.ndarray:
    """Lay out the rows as panels, with their values unchanged, and pad with zeros."""
    (whole, rest), points = divmod(len(rows), PANEL), rows.shape[1]
    panels = aligned_empty((whole + bool(rest), points, PANEL), dtype)
    panels[:whole] = rows[: whole * PANEL].reshape(whole, PANEL, points).swapaxes(1, 2)
    panels[whole:] = 0
    panels[whole:, :, :rest] = rows[whole * PANEL :].T
    return panels


def as_rows(panels: np.ndarray) -> np.ndarray:
    """Turn panels back into rows, padding included."""
    return panels.swapaxes(1, 2).reshape(-1, panels.shape[1])


def pack(
    rows: np.ndarray,
    centre: np.ndarray,
    weights: np.ndarray,
    scale: float,
    dtype: DTypeLike,
    order: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Lay out ``(rows - centre) * weights / scale`` as panels; no weight may exceed 1.

    Also returns the factor by which each curve was shrunk to fit: 1 for all but enormous
    curves, and NaN for a curve with a value that is not finite.

    ``rows`` is (curves, points), and ``centre`` and ``weights`` are (points,). ``order`` may give
    the row for each lane, or -1 to leave that lane empty.
    """
    rows = _read_only(rows)
    if order is None:
        order = np.arange(len(rows))
    panels = aligned_empty((-(-len(order) // PANEL), rows.shape[1], PANEL), dtype)
    shrinkage = np.empty(len(order))
    cap = size_cap(dtype)
    _pack(rows, order, writable(centre), writable(weights), scale, cap, panels, shrinkage)
    return panels, shrinkage


def _read_only(rows: np.ndarray) -> np.ndarray:
    """Give rows the one type for which the kernels here are compiled."""
    rows = np.ascontiguousarray(rows, dtype=np.float64).view()
    rows.flags.writeable = False
    return rows


@kernel
def _pack(
    rows: np.ndarray,
    order: np.ndarray,
    centre: np.ndarray,
    weights: np.ndarray,
    scale: float,
    cap: float,
    panels: np.ndarray,
    shrinkage: np.ndarray,
) -> None:
    """Fill ``panels`` and ``shrinkage``, (curves,), for ``pack``."""
    points = rows.shape[1]
    # Working with halves keeps the difference of two finite values finite.
    for i in range(len(panels) * PANEL):
        row = order[i] if i < len(order) else -1
        peak = 0.0
        finite = row >= 0
        for t in range(points if finite else 0):
            half = abs(0.5 * rows[row, t] - 0.5 * centre[t])
            finite &= half < np.inf
            peak = max(peak, half * weights[t])
        if i < len(order):
            shrinkage[i] = max(1.0, peak / cap / scale * 2) if finite else np.nan
        if not finite:
            for t in range(points):
                panels[i // PANEL, t, i % PANEL] = np.nan
            continue
        factor = 2 / scale if shrinkage[i] == 1 else cap / peak
        for t in range(points):
            half = 0.5 * rows[row, t] - 0.5 * centre[t]
            panels[i // PANEL, t, i % PANEL] = half * weights[t] * factor


def match_rows(rows: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Return the number of the candidate that each row equals, or else OTHER or INCOMPLETE."""
    return _match_rows(_read_only(rows), _read_only(candidates))


@kernel
def _match_rows(rows: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    matches = np.empty(len(rows), np.int8)
    points = rows.shape[1]
    for i in range(len(rows)):
        finite = True
        for t in range(points):
            finite &= abs(rows[i, t]) < np.inf
        matches[i] = OTHER if finite else INCOMPLETE
        for k in range(len(candidates)):
            t = 0
            while t < points and rows[i, t] == candidates[k, t]:
                t += 1
            if t == points:
                matches[i] = k
                break
    return matches


@inlined
def start_of(panels: np.ndarray, curve: int) -> int:
    """Return the flat index of a curve's first point."""
    return int(curve // PANEL * panels.shape[1] * PANEL + curve % PANEL)


@inlined
def project_six(
    curves: np.ndarray, start: int, stride: int, directions: np.ndarray, first: int, zero: Strip
) -> tuple[Strip, ...]:
    """Project one strip of curves on six directions; past the end, the last one repeats.

    The strip's first point is at the flat index ``start``, and each next one ``stride`` later.
    """
    last = len(directions) - 1
    a = b = c = d = e = f = zero
    for t in range(directions.shape[1]):
        values = load_like(curves, start + t * stride, zero)
        a = multiply_add(values, directions[np.uint64(first), t], a)
        b = multiply_add(values, directions[np.uint64(min(first + 1, last)), t], b)
        c = multiply_add(values, directions[np.uint64(min(first + 2, last)), t], c)
        d = multiply_add(values, directions[np.uint64(min(first + 3, last)), t], d)
        e = multiply_add(values, directions[np.uint64(min(first + 4, last)), t], e)
        f = multiply_add(values, directions[np.uint64(min(first + 5, last)), t], f)
    return a, b, c, d, e, f


@inlined
def project_tile(
    panels: np.ndarray, first_curve: int, directions: np.ndarray, first: int
) -> tuple[Strip, ...]:
    """Project a strip of curves on ``TILE`` directions. The compiler drops the unused sums."""
    start = start_of(panels, first_curve)
    return project_six(panels, start, PANEL, directions, first, filled(panels, 0.0))[:TILE]
