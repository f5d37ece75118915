"""Scoring during the fit, while a direction's median and MAD are known only roughly.

A direction contends for a strip if it might raise the outlyingness of one of its curves. Once the
exact values are known, only the contenders are projected again. Late in a fit, those are few.
"""

import numpy as np

from .jit import inlined, kernel
from .panels import PANEL
from .project import worst_of_strip
from .sift import DIRECTIONS_AT_ONCE
from .simd import below, distance, first_bit, lanes, load, multiply_add, store

_WORDS = -(-DIRECTIONS_AT_ONCE // 64)
_ROUNDING = 1e-4  # Far more than the test and the score can differ by, relative to the MAD.


def assumptions_of(windows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """From ``guess_windows``: a centre, how far the median may be from it, and the least MAD."""
    (_, left), (low, high), (right, _) = windows.transpose(1, 2, 0)
    least = np.maximum(0, 0.999 * (right - low + high - left) / 2)
    return np.column_stack([low / 2 + high / 2, (high - low) / 2 + 1e-3 * least, least]).astype(
        dtype
    )


@kernel
def no_marks(panels: np.ndarray) -> np.ndarray:
    """A bit for each strip, and each direction of a batch."""
    return np.zeros((_WORDS, len(panels) * PANEL // lanes(panels)), np.int64)


@inlined
def mark(
    buffer: np.ndarray,
    start: int,
    length: int,
    assumptions: np.ndarray,
    i: int,
    worst: np.ndarray,
    curve: int,
    marks: np.ndarray,
) -> None:
    """Mark the strips for which direction ``i`` contends, given a run of its projections."""
    centre, reach, least = assumptions[i, 0], assumptions[i, 1], assumptions[i, 2]
    word, bit, width = np.uint64(i // 64), 1 << (i % 64), lanes(buffer)
    strip = curve // width
    for offset in range(0, length, width):
        harmless = multiply_add(load(worst, curve + offset), least, -reach)
        contends = below(harmless, distance(load(buffer, start + offset), centre))
        marks[word, np.uint64(strip)] |= bit if contends else 0
        strip += 1


def raise_worst(
    panels: np.ndarray,
    directions: np.ndarray,
    found: np.ndarray,
    least_mad: float,
    assumptions: np.ndarray,
    marks: np.ndarray,
    worst: np.ndarray,
) -> None:
    """Score on the directions whose MAD is large enough. ``found`` has their medians and MADs."""
    (medians, mads), (centres, reaches, least) = found.T, assumptions.T.astype(np.float64)
    counts = (mads >= least_mad) & (mads > 0)
    held = (np.abs(medians - centres) + _ROUNDING * mads <= reaches) & (
        mads * (1 - _ROUNDING) >= least
    )
    with np.errstate(divide="ignore", over="ignore"):
        medians, reciprocals = np.stack([medians, 1 / mads]).astype(panels.dtype)
    _raise_worst(
        panels, directions, medians, reciprocals, marks, _bits(~held), _bits(counts), worst
    )


def _bits(mask: np.ndarray) -> np.ndarray:
    padded = np.append(mask, np.zeros(64 * _WORDS - len(mask), bool))
    return np.packbits(padded, bitorder="little").view("<i8")


@kernel
def _raise_worst(
    panels: np.ndarray,
    directions: np.ndarray,
    medians: np.ndarray,
    reciprocals: np.ndarray,
    marks: np.ndarray,
    everywhere: np.ndarray,
    counted: np.ndarray,
    worst: np.ndarray,
) -> None:
    some, centres, scales = directions.copy(), medians.copy(), reciprocals.copy()
    for strip in range(marks.shape[1]):
        count, curve = 0, strip * lanes(panels)
        for word in range(_WORDS):
            contenders = (marks[word, strip] | everywhere[word]) & counted[word]
            while contenders:
                i = np.uint64(64 * word + first_bit(contenders))
                for t in range(np.uint64(directions.shape[1])):
                    some[np.uint64(count), t] = directions[i, t]
                centres[count], scales[count] = medians[i], reciprocals[i]
                count, contenders = count + 1, contenders & (contenders - 1)
        if count:
            so_far = load(worst, curve)
            store(
                worst, curve, worst_of_strip(panels, curve, some[:count], centres, scales, so_far)
            )
