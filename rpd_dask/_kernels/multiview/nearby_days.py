"""Finding a day's nearest others, and their medians and mean distances."""

import numpy as np

from ..jit import kernel
from ..panels import PANEL
from ..simd import (
    load_like,
    middle_two,
    multiply_add,
    narrow,
    store,
    times,
    width_of,
)

MAX_NEARBY, _HALF = 24, 12


@kernel
def find_nearby(
    order: np.ndarray,
    series: np.ndarray,
    days: np.ndarray,
    usable: np.ndarray,
    counts: np.ndarray,
    reach: float,
    last_day: float,
    nearby: np.ndarray,
) -> None:
    """Fill each row with up to ``counts[row]`` usable others of its series, the nearest first.

    ``order`` sorts the rows that take part by series and day. A later day is taken only up to
    ``last_day``, and on a tie the earlier one wins.

    ``nearby`` is (rows, up to 24), and the other arrays are (rows,).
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
            if min(before, after) > 0 and usable[other]:
                nearby[row, size] = other
                size += 1


@kernel
def mean_distances_of_rows(
    values: np.ndarray,
    chosen: np.ndarray,
    centres: np.ndarray,
    least: int,
    limit: float,
    means: np.ndarray,
) -> None:
    """Write the mean distance of each list's rows from its centre; NaN values do not count.

    A column with under ``least`` values gets NaN, and no distance counts for more than ``limit``.
    ``chosen`` is (lists, up to 24), each up to a -1, and ``centres`` and ``means`` are
    (lists, columns).
    """
    columns = values.shape[1]
    totals, counts = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for i in range(len(chosen)):
        totals[:], counts[:], centre = 0, 0, centres[i]
        for row in chosen[i]:
            if row < 0:
                break
            other = values[row]
            for t in range(columns):
                distance = abs(other[t] - centre[t])
                is_known = distance >= 0
                totals[t] += min(distance, np.float32(limit)) if is_known else np.float32(0)
                counts[t] += np.float32(is_known)
        for t in range(columns):
            means[i, t] = totals[t] / counts[t] if counts[t] >= least else np.nan


def padded_rows(count: int, columns: int) -> np.ndarray:
    """Return unfilled float32 rows, and then rows of zeros into which a strip may overrun."""
    rows = np.empty((count - (-PANEL // columns), columns), np.float32)
    rows[count:] = 0
    return rows


def pad_rows(values: np.ndarray) -> np.ndarray:
    rows = padded_rows(*values.shape)
    rows[: len(values)] = values
    return rows


@kernel
def medians_of_rows(
    values: np.ndarray, chosen: np.ndarray, least: int, medians: np.ndarray
) -> None:
    """Write the median of each list of rows, column by column. Too short a list changes nothing.

    Each row of ``chosen`` lists rows of values, up to a -1. ``values`` must come from ``pad_rows``,
    and no list is longer than ``MAX_NEARBY``.

    ``chosen`` is (lists, up to 24), and ``medians`` (lists, columns).
    """
    columns, like = values.shape[1], narrow(values, 0.0)  # The strips must fit in registers.
    width = width_of(like)
    held, found = np.empty(MAX_NEARBY * width, values.dtype), np.empty(width, values.dtype)
    for i in range(len(chosen)):
        size = 0
        while size < chosen.shape[1] and chosen[i, size] >= 0:
            size += 1
        # Padding at both ends keeps the median in the middle, or just below it for an odd size.
        is_short = size <= _HALF
        for k in range(size, _HALF if is_short else MAX_NEARBY):
            store(held, k * width, narrow(values, np.inf if k % 2 else -np.inf))
        for start in range(0, columns if size >= least else 0, width):
            for k in range(size):
                store(held, k * width, load_like(values, chosen[i, k] * columns + start, like))
            lower, upper = (
                middle_two(held, _HALF, like) if is_short else middle_two(held, MAX_NEARBY, like)
            )
            store(found, 0, lower if size % 2 else multiply_add(lower, 0.5, times(upper, 0.5)))
            for t in range(np.uint64(min(width, columns - start))):
                medians[i, np.uint64(start) + t] = found[t]
