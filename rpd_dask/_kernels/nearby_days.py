"""The days around a day, and their pointwise median."""

import numpy as np

from .jit import kernel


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


@kernel
def medians_of_rows(
    values: np.ndarray, chosen: np.ndarray, least: int, medians: np.ndarray
) -> None:
    """Each row of ``chosen`` lists rows of values, up to a -1. Too short a list changes nothing."""
    columns = values.shape[1]
    ordered, moving = np.empty((chosen.shape[1], columns), values.dtype), np.empty_like(values[0])
    for i in range(len(chosen)):
        size = 0
        while size < chosen.shape[1] and chosen[i, size] >= 0:
            # An insertion without branches, so that the columns go through in vectors.
            source = values[chosen[i, size]]
            for t in range(columns):
                moving[t] = source[t]
            for k in range(size):
                held = ordered[k]
                for t in range(columns):
                    a, b = held[t], moving[t]
                    held[t], moving[t] = a if a < b else b, b if a < b else a
            for t in range(columns):
                ordered[size, t] = moving[t]
            size += 1
        if size >= least:
            for t in range(columns):
                medians[i, t] = 0.5 * ordered[(size - 1) // 2, t] + 0.5 * ordered[size // 2, t]
