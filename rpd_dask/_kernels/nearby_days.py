"""Kernels that set a day beside the others of its id: medians, steps, noise and repeats."""

import math
from functools import cache

import numpy as np

from .jit import inlined, kernel
from .panels import PANEL
from .simd import (
    lanes,
    larger,
    load,
    load_like,
    middle_two,
    multiply_add,
    narrow,
    smaller,
    sorting_network,
    store,
    times,
    width_of,
)

MAX_NEARBY, _HALF = 24, 12
_LONGEST_NETWORK = 512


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
    values: np.ndarray, chosen: np.ndarray, centres: np.ndarray, least: int, means: np.ndarray
) -> None:
    """How far the rows of each list lie from its centre, on average; NaN values do not count.

    A column with under ``least`` values gets NaN. ``chosen`` is (lists, up to 24), each up to a -1,
    and ``centres`` and ``means`` are (lists, columns).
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
                totals[t] += distance if is_known else np.float32(0)
                counts[t] += np.float32(is_known)
        for t in range(columns):
            means[i, t] = totals[t] / counts[t] if counts[t] >= least else np.nan


def padded_rows(count: int, columns: int) -> np.ndarray:
    """In float32, with rows after the last, into which a strip may run past the end of a row."""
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
    """Each row of ``chosen`` lists rows of values, up to a -1. Too short a list changes nothing.

    ``values`` must come from ``pad_rows``, and no list is longer than ``MAX_NEARBY``.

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


@cache
def _network(size: int) -> np.ndarray:
    return np.array(sorting_network(size), np.uint32).reshape(-1, 2)


def nan_medians(values: np.ndarray, least: int = 1) -> np.ndarray:
    """Along the last of up to three axes; NaN for under ``least`` values. NumPy's is slow."""
    size, shape = values.shape[-1], values.shape[:-1]
    values = values[(None,) * (3 - values.ndim)]
    if size > _LONGEST_NETWORK:
        ordered, counts = np.sort(values), (~np.isnan(values)).sum(axis=-1, keepdims=True)
        middles = np.concatenate([(counts - 1).clip(0) // 2, counts // 2], axis=-1)
        halves = np.take_along_axis(ordered, middles, -1) / 2
        return np.where(counts[..., 0] >= least, halves.sum(axis=-1), np.nan).reshape(shape)
    padded = size if size <= 64 else -(-size // 16) * 16  # So that there are few networks.
    medians, values = np.empty(math.prod(shape), values.dtype), values.view()
    values.flags.writeable = False  # Fewer versions to compile.
    _nan_medians(values, max(1, least), padded, _network(padded), medians)
    return medians.reshape(shape)


@kernel
def _nan_medians(
    values: np.ndarray, least: int, padded: int, pairs: np.ndarray, medians: np.ndarray
) -> None:
    """Sorts a strip of the (a, b, values) at a time, side by side. ``medians`` is (a x b,)."""
    width = lanes(medians)
    held, counts = np.empty(padded * width, medians.dtype), np.empty(width, np.int64)
    i = j = 0
    for start in range(0, len(medians), width):
        held[:], used = np.inf, min(width, len(medians) - start)
        for lane in range(used):
            count, row = 0, values[i, j]
            for k in range(np.uint64(len(row))):
                is_known = row[k] == row[k]
                held[k * np.uint64(width) + np.uint64(lane)] = row[k] if is_known else np.inf
                count += is_known
            counts[lane] = count
            i, j = (i, j + 1) if j + 1 < values.shape[1] else (i + 1, 0)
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


@kernel
def fill_shapes(scaled: np.ndarray, floors: np.ndarray, normalized: np.ndarray) -> None:
    """``scaled`` is (curves, channels, points), and ``normalized`` (curves, 2, channels, points).

    A shape is the curve less its mean, over its deviation plus a floor, of (curves, channels).
    """
    points = scaled.shape[2]
    for i in range(len(scaled)):
        for c in range(scaled.shape[1]):
            row, mean, squares = scaled[i, c], 0.0, 0.0
            for t in range(points):
                mean += row[t]
            mean /= points
            for t in range(points):
                squares += (row[t] - mean) ** 2
            factor = 1 / max(math.sqrt(squares / points) + floors[i, c], 1e-9)
            for t in range(points):
                normalized[i, 0, c, t], normalized[i, 1, c, t] = row[t], (row[t] - mean) * factor


@kernel
def fill_steps(
    normalized: np.ndarray,
    gaps: np.ndarray,
    previous: np.ndarray,
    whole: np.ndarray,
    measured: np.ndarray,
    final_repeats: np.ndarray,
) -> None:
    """From the scaled curves, which begin each row of ``normalized``, and each one's day before.

    ``whole`` gets all steps, as rows. ``measured``, (curves, 3, channels, points), gets the values,
    steps and repeats, with NaN for ``gaps``; and ``final_repeats`` those that end each channel.
    """
    _, channels, points = gaps.shape
    for i in range(len(gaps)):
        for c in range(channels):
            # Without the day before, a day's own end is the best guess of how that ended.
            before, run = previous[i] if previous[i] >= 0 else i, 0
            last = normalized[before, (c + 1) * points - 1]
            had_gap = previous[i] < 0 or gaps[before, c, points - 1]
            for t in range(points):
                value, is_gap = normalized[i, c * points + t], gaps[i, c, t]
                whole[i, c * points + t] = step = value - last
                is_known = not (is_gap or had_gap)
                measured[i, 0, c, t] = np.nan if is_gap else value
                measured[i, 1, c, t] = step if is_known else np.nan
                measured[i, 2, c, t] = np.float32(step == 0) if is_known else np.nan
                run = run + 1 if is_known and step == 0 else 0
                last, had_gap = value, is_gap
            final_repeats[i, c] = run


@inlined
def _moving_means(row: np.ndarray, width: int, sums: np.ndarray, means: np.ndarray) -> None:
    """As ``scipy.ndimage.convolve1d`` with equal weights, mirrored at the ends."""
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
        _moving_means(rows[i], width, sums, means[i])


@kernel
def fill_relative_noise(
    noise: np.ndarray, width: int, floor: float, least: float, relative: np.ndarray
) -> None:
    """Smoothed, and as a share of the curve's mean. Both are (curves, channels, points).

    A channel's mean stands in for NaN, and a ``floor`` share of it is added; then ``least``.
    """
    _, channels, points = noise.shape
    sums, row = np.empty(points + width), np.empty(points, np.float32)
    for i in range(len(noise)):
        overall = 0.0
        for c in range(channels):
            total, count = 0.0, 0
            for value in noise[i, c]:
                total, count = (total + value, count + 1) if value == value else (total, count)
            mean = np.float32(total / max(count, 1) + 1e-9)
            for t in range(points):
                value = noise[i, c, t]
                row[t] = (value if value == value else mean) + np.float32(floor) * mean
            _moving_means(row, width, sums, relative[i, c])
            overall += mean / channels
        factor = np.float32(1 / ((1 + floor) * overall))
        for c in range(channels):
            for t in range(points):
                relative[i, c, t] = relative[i, c, t] * factor + np.float32(least)


@kernel
def fill_surprises(
    repeats: np.ndarray, rates: np.ndarray, earlier: np.ndarray, least: float, runs: np.ndarray
) -> None:
    """Minus the logarithm of the chance of each run of repeats so far. A gap adds nothing.

    All are (rows, points), but ``earlier``, (rows,): the repeats that ended the day before. Those
    count for as much as today's at most, having had their own score.
    """
    points = repeats.shape[1]
    for i in range(len(repeats)):
        run, carried = 0.0, earlier[i]
        for t in range(points):
            if repeats[i, t] == 0:
                run, carried = 0.0, 0
            elif repeats[i, t] == 1:
                rate = 0.0
                for k in (max(t - 1, 0), t, min(t + 1, points - 1)):
                    rate += (rates[i, k] if rates[i, k] == rates[i, k] else 1.0) / 3
                run += max(0.0, -math.log((rate + least) / (1 + least))) * (1 + (t < carried))
            runs[i, t] = run


@kernel
def row_maxima(rows: np.ndarray) -> np.ndarray:
    """At least 0, and NaN does not count."""
    maxima = np.empty(len(rows), rows.dtype)
    for i in range(len(rows)):
        highest = rows.dtype.type(0)
        for value in rows[i]:
            highest = value if value > highest else highest
        maxima[i] = highest
    return maxima


@kernel
def shift_rings(rings: np.ndarray) -> None:
    """Move each value one place on, along the last of three axes. NumPy would copy all first."""
    for i in range(rings.shape[0]):
        for j in range(rings.shape[1]):
            ring = rings[i, j]
            for k in range(len(ring) - 1, 0, -1):
                ring[np.uint64(k)] = ring[np.uint64(k - 1)]
