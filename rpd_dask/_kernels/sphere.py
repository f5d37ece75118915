"""Uniform points on the sphere from a counter, so that any of them can be drawn on its own.

The bits come from SplitMix64 (Steele, Lea and Flood 2014) and become normal variates by the
Box-Muller transform. Series replace the maths library: the loops then vectorise, and the
numbers are the same on every machine and under every NumPy.
"""

import math

import numpy as np

from .jit import inlined, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX_1, _MIX_2 = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@inlined
def _bits(key: np.uint64, counter: int) -> np.uint64:
    bits = key + np.uint64(counter) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * _MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
    return bits ^ (bits >> np.uint64(31))


@inlined
def _log(x: float) -> float:
    """For x in (0, 1), to 1e-9."""
    bits = np.float64(x).view(np.int64)
    exponent = np.int32((bits >> 52) - 1022)
    x = np.int64(bits & (2**52 - 1) | 1022 << 52).view(np.float64)  # In [1/2, 1).
    z = (x - 1) / (x + 1)
    w = z * z
    tail = 1 / 9 + w * (1 / 11 + w * (1 / 13 + w * (1 / 15)))
    return exponent * math.log(2) + 2 * z * (1 + w * (1 / 3 + w * (1 / 5 + w * (1 / 7 + w * tail))))


@inlined
def _on_circle(turn: float) -> tuple[float, float]:
    """Cosine and sine of ``turn`` in [-1/2, 1/2], from those of a quarter of its angle."""
    x = turn * (math.pi / 2)
    w = x * x
    sine = x * (1 - w * (1 / 6 - w * (1 / 120 - w * (1 / 5040 - w * (1 / 362880)))))
    cosine = 1 - w * (1 / 2 - w * (1 / 24 - w * (1 / 720 - w * (1 / 40320 - w * (1 / 3628800)))))
    cosine, sine = cosine * cosine - sine * sine, 2 * cosine * sine
    return cosine * cosine - sine * sine, 2 * cosine * sine


@kernel
def fill_with_directions(key: np.uint64, first: int, directions: np.ndarray) -> None:
    """Fill the rows with directions ``first``, ``first + 1``, ... of the stream ``key``."""
    points = directions.shape[1]
    pairs = (points + 15) // 16 * 8  # Whole vectors.
    normals = np.empty(2 * pairs)
    left, right = normals[:pairs], normals[pairs:]
    for i in range(len(directions)):
        for pair in range(pairs):
            bits = _bits(key, (first + i) * pairs + pair)
            uniform = (np.int32(bits >> np.uint64(33)) + 0.5) * 2.0**-31
            radius = math.sqrt(-2 * _log(uniform))
            cosine, sine = _on_circle((np.int32(bits) + 0.5) * 2.0**-32)
            left[pair], right[pair] = radius * cosine, radius * sine
        squares = 0.0
        for t in range(points):
            squares += normals[t] * normals[t]
        factor = 1 / math.sqrt(squares)
        for t in range(points):
            directions[i, t] = normals[t] * factor


@kernel
def keep_rows(source: np.ndarray, rows: np.ndarray, target: np.ndarray) -> None:
    """``target[:] = source[rows]`` for ascending rows, in place if the two start together."""
    for i in range(len(rows)):
        kept, place = source[rows[i]], target[i]
        for t in range(len(kept)):
            place[t] = kept[t]
