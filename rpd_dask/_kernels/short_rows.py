"""Medians, means and maxima along many short rows, at which NumPy is slow."""

import math
from functools import cache

import numpy as np

from .jit import inlined, kernel, writable
from .simd import (
    lanes,
    larger,
    load,
    smaller,
    sorting_network,
    store,
)

_LONGEST_NETWORK = 512


@cache
def _network(size: int) -> np.ndarray:
    return np.array(sorting_network(size), np.uint32).reshape(-1, 2)


def nan_medians(values: np.ndarray, least: int = 1) -> np.ndarray:
    """Return the medians along the last axis, ignoring NaN; NaN for under ``least`` values.

    It is quickest if that axis runs slowest.
    """
    size, shape = values.shape[-1], values.shape[:-1]
    if size > _LONGEST_NETWORK:
        ordered, counts = np.sort(values), (~np.isnan(values)).sum(axis=-1, keepdims=True)
        middles = np.concatenate([(counts - 1).clip(0) // 2, counts // 2], axis=-1)
        halves = np.take_along_axis(ordered, middles, -1) / 2
        return np.where(counts[..., 0] >= least, halves.sum(axis=-1), np.nan).reshape(shape)
    padded = size if size <= 64 else -(-size // 16) * 16  # So that there are few networks.
    medians = np.empty(math.prod(shape), values.dtype)
    columns = writable(np.moveaxis(values, -1, 0)).reshape(size, len(medians))
    _nan_medians(columns, max(1, least), padded, _network(padded), medians)
    return medians.reshape(shape)


@kernel
def _nan_medians(
    values: np.ndarray, least: int, padded: int, pairs: np.ndarray, medians: np.ndarray
) -> None:
    """Fill ``medians``, (columns,), by sorting a strip of the columns at a time, side by side."""
    width = lanes(medians)
    held, counts = np.empty(padded * width, medians.dtype), np.empty(width, np.int32)
    for start in range(0, len(medians), width):
        held[:], counts[:], used = np.inf, 0, min(width, len(medians) - start)
        for k in range(len(values)):
            given, own = values[k, start:], held[k * width :]
            for lane in range(np.uint64(used)):
                is_known = given[lane] == given[lane]
                own[lane] = given[lane] if is_known else own[lane]
                counts[lane] += is_known
        for k in range(len(pairs)):
            low, high = pairs[k, 0] * width, pairs[k, 1] * width
            x, y = load(held, low), load(held, high)
            store(held, low, smaller(x, y))
            store(held, high, larger(x, y))
        for lane in range(used):
            medians[start + lane], count = np.nan, counts[lane]
            if count >= least:
                lower, upper = (
                    held[(count - 1) // 2 * width + lane],
                    held[count // 2 * width + lane],
                )
                medians[start + lane] = 0.5 * lower + 0.5 * upper


@inlined
def moving_means(row: np.ndarray, width: int, sums: np.ndarray, means: np.ndarray) -> None:
    """Write the row's moving means, mirrored at the ends, into ``means``.

    They are those of ``scipy.ndimage.convolve1d`` with equal weights.
    """
    points, sums[0] = len(row), 0.0
    for k in range(points + width - 1):
        at = k - (width - 1) // 2
        at = -1 - at if at < 0 else 2 * points - 1 - at if at >= points else at
        sums[k + 1] = sums[k] + row[np.uint64(min(max(at, 0), points - 1))]
    for t in range(np.uint64(points)):
        means[t] = (sums[t + np.uint64(width)] - sums[t]) * (1 / width)


@kernel
def fill_moving_means(rows: np.ndarray, width: int, means: np.ndarray) -> None:
    sums = np.empty(rows.shape[1] + width)
    for i in range(len(rows)):
        moving_means(rows[i], width, sums, means[i])


@kernel
def row_maxima(rows: np.ndarray) -> np.ndarray:
    """Return each row's maximum, or 0 if that is larger. NaN does not count."""
    maxima = np.empty(len(rows), rows.dtype)
    for i in range(len(rows)):
        highest = rows.dtype.type(0)
        for value in rows[i]:
            highest = value if value > highest else highest
        maxima[i] = highest
    return maxima
