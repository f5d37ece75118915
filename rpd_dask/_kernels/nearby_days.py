"""The days around a day, and their pointwise median."""

import numpy as np

from .jit import kernel
from .network import middle_two
from .panels import PANEL
from .simd import filled, lanes, load, multiply_add, store, times

MOST_NEARBY, _HALF = 24, 12


@kernel
def find_nearby(
    order: np.ndarray,
    series: np.ndarray,
    days: np.ndarray,
    counts: np.ndarray,
    reach: float,
    last_day: float,
    nearby: np.ndarray,
) -> None:
    """Fill each row with up to ``counts[row]`` others of its series, the nearest in days first.

    ``order`` sorts the rows that take part by series and day. A later day is taken only up to
    ``last_day``, and on a tie the earlier one wins.
    """
    for place in range(len(order)):
        row, left, right, size = order[place], place - 1, place + 1, 0
        while size < counts[row]:
            before = after = np.inf
            if left >= 0 and series[order[left]] == series[row]:
                before = days[row] - days[order[left]]
            if right < len(order) and series[order[right]] == series[row]:
                after = days[order[right]] - days[row] if days[order[right]] <= last_day else np.inf
            if min(before, after) > reach:
                break
            other = order[left] if before <= after else order[right]
            left, right = (left - 1, right) if before <= after else (left, right + 1)
            if min(before, after) > 0:
                nearby[row, size] = other
                size += 1


def with_slack(values: np.ndarray) -> np.ndarray:
    """In float32, with rows after the last, into which a strip may run past the end of a row."""
    return np.pad(
        np.asarray(values, np.float32, order="C"), ((0, -(-PANEL // values.shape[1])), (0, 0))
    )


@kernel
def medians_of_rows(
    values: np.ndarray, chosen: np.ndarray, least: int, medians: np.ndarray
) -> None:
    """Each row of ``chosen`` lists rows of values, up to a -1. Too short a list changes nothing.

    ``values`` must come from ``with_slack``, and no list is longer than ``MOST_NEARBY``.
    """
    columns, width = values.shape[1], lanes(values)
    held, found = np.empty(MOST_NEARBY * width, values.dtype), np.empty(width, values.dtype)
    for i in range(len(chosen)):
        size = 0
        while size < chosen.shape[1] and chosen[i, size] >= 0:
            size += 1
        # Padding at both ends keeps the median in the middle, or just below it for an odd size.
        is_short = size <= _HALF
        for k in range(size, _HALF if is_short else MOST_NEARBY):
            store(held, k * width, filled(values, np.inf if k % 2 else -np.inf))
        for start in range(0, columns if size >= least else 0, width):
            for k in range(size):
                store(held, k * width, load(values, chosen[i, k] * columns + start))
            lower, upper = middle_two(held, _HALF) if is_short else middle_two(held, MOST_NEARBY)
            store(found, 0, lower if size % 2 else multiply_add(lower, 0.5, times(upper, 0.5)))
            for t in range(np.uint64(min(width, columns - start))):
                medians[i, np.uint64(start) + t] = found[t]
