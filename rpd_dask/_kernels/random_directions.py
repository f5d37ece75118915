"""Uniform points on the sphere from a counter, so that any of them can be drawn on its own.

The bits come from SplitMix64 (Steele, Lea and Flood 2014) and become normal variates by the
Box-Muller transform. They are the same on every machine, and under every NumPy.
"""

import math

import numpy as np

from .jit import inlined, kernel
from .vector_math import log, on_circle

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX_1, _MIX_2 = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@inlined
def splitmix(key: np.uint64, counter: int) -> np.uint64:
    bits = key + np.uint64(counter) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * _MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
    return bits ^ (bits >> np.uint64(31))


@kernel
def fill_with_directions(key: np.uint64, first: int, directions: np.ndarray) -> None:
    """Fill the rows with directions ``first``, ``first + 1``, ... of the stream ``key``.

    ``directions`` is (directions, points).
    """
    points = directions.shape[1]
    pairs = (points + 15) // 16 * 8  # Whole vectors.
    normals = np.empty(2 * pairs)
    left, right = normals[:pairs], normals[pairs:]
    for i in range(len(directions)):
        for pair in range(pairs):
            bits = splitmix(key, (first + i) * pairs + pair)
            uniform = (np.int32(bits >> np.uint64(33)) + 0.5) * 2.0**-31
            radius = math.sqrt(-2 * log(uniform))
            cosine, sine = on_circle((np.int32(bits) + 0.5) * 2.0**-32)
            left[pair], right[pair] = radius * cosine, radius * sine
        squares = 0.0
        for t in range(points):
            squares += normals[t] * normals[t]
        factor = 1 / math.sqrt(squares)
        for t in range(points):
            directions[i, t] = normals[t] * factor


@kernel
def keep_rows(source: np.ndarray, rows: np.ndarray, target: np.ndarray) -> None:
    """Set ``target[:] = source[rows]`` for ascending rows, in place if the two start together."""
    for i in range(len(rows)):
        kept, place = source[rows[i]], target[i]
        for t in range(len(kept)):
            place[t] = kept[t]
