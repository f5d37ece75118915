"""Counting reference values around query values, exactly, ties included."""

import numpy as np

from .jit import inlined, kernel


@inlined
def _gallop(ordered: np.ndarray, start: int, value: float, past_equal: bool) -> int:
    """Return a value's place among the ordered ones, as ``searchsorted`` does, from ``start`` on.

    The time grows with the log of the distance.
    """
    low, high, step = start, start, 1
    while high < len(ordered) and (
        ordered[high] < value or (past_equal and ordered[high] == value)
    ):
        low, high, step = high + 1, high + step, 2 * step
    high = min(high, len(ordered))
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < value or (past_equal and ordered[middle] == value):
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def count_around(
    ordered: np.ndarray, query: np.ndarray, order: np.ndarray, below: np.ndarray, above: np.ndarray
) -> None:
    """Count the reference values strictly below and above each query; ``order`` sorts those.

    ``ordered`` is (reference curves,), ascending. The others are (queries,).
    """
    first = last = 0
    previous = np.nan
    for i in order:
        if query[i] != previous:
            previous = query[i]
            first = _gallop(ordered, last, previous, False)
            last = _gallop(ordered, first, previous, True)
        below[i], above[i] = first, len(ordered) - last


@kernel
def ordered_matmul(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return ``weights @ rows.T``, summed in a fixed order: a curve then always ties with itself.

    ``rows`` is (curves, points), ``weights`` (directions, points), and the result
    (directions, curves).
    """
    result = np.empty((len(weights), len(rows)))
    for i in range(len(rows)):
        for k in range(len(weights)):
            total = 0.0
            for t in range(rows.shape[1]):
                total += rows[i, t] * weights[k, t]
            result[k, i] = total
    return result


@kernel
def lower_halfspace_counts(ordered: np.ndarray, query: np.ndarray, counts: np.ndarray) -> None:
    """Lower each count to the number of reference values at or above its query.

    ``ordered`` is (reference curves,), ascending. The others are (queries,).
    """
    n = len(ordered)
    for i in range(len(query)):
        # One look shows that most queries cannot improve on their count.
        if counts[i] and ordered[n - counts[i]] < query[i]:
            counts[i] = n - _gallop(ordered, n - counts[i], query[i], False)
