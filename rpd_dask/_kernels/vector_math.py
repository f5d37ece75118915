"""Series in place of the maths library, so that loops vectorise, and agree on every machine."""

import math

import numpy as np

from .jit import inlined


@inlined
def log(x: float) -> float:
    """Return the natural logarithm of a positive x, to 1e-9."""
    bits = np.float64(x).view(np.int64)
    exponent = np.int32((bits >> 52) - 1022)
    x = np.int64(bits & (2**52 - 1) | 1022 << 52).view(np.float64)  # In [1/2, 1).
    z = (x - 1) / (x + 1)
    w = z * z
    tail = 1 / 9 + w * (1 / 11 + w * (1 / 13 + w * (1 / 15)))
    return exponent * math.log(2) + 2 * z * (1 + w * (1 / 3 + w * (1 / 5 + w * (1 / 7 + w * tail))))


@inlined
def on_circle(turn: float) -> tuple[float, float]:
    """Return the cosine and sine of ``turn``, a share of a full turn in [-1/2, 1/2].

    They come from those of a quarter of its angle.
    """
    x = turn * (math.pi / 2)
    w = x * x
    sine = x * (1 - w * (1 / 6 - w * (1 / 120 - w * (1 / 5040 - w * (1 / 362880)))))
    cosine = 1 - w * (1 / 2 - w * (1 / 24 - w * (1 / 720 - w * (1 / 40320 - w * (1 / 3628800)))))
    cosine, sine = cosine * cosine - sine * sine, 2 * cosine * sine
    return cosine * cosine - sine * sine, 2 * cosine * sine
