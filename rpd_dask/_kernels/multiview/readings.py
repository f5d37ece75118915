"""A day reading by reading: its shape, steps, noise and repeats."""

import math

import numpy as np

from ..jit import kernel
from ..short_rows import moving_means


@kernel
def fill_shapes(scaled: np.ndarray, floors: np.ndarray, normalized: np.ndarray) -> None:
    """Write each scaled curve, and then its shape, into ``normalized``.

    A shape is the curve less its mean, over its deviation plus a floor, of (curves, channels).
    ``scaled`` is (curves, channels, points), and ``normalized`` (curves, 2, channels, points).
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
    """Write each curve's steps and repeats, going on from the end of its day before.

    The scaled curves begin each row of ``normalized``. ``whole`` gets all steps, as rows.
    ``measured``, (curves, 3, channels, points), gets the values, steps and repeats, with NaN for
    ``gaps``; and ``final_repeats`` those that end each channel.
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


@kernel
def fill_relative_noise(
    noise: np.ndarray, width: int, floor: float, least: float, relative: np.ndarray
) -> None:
    """Write the noise into ``relative``, smoothed, and as a share of its mean over the curve.

    Both are (curves, channels, points). A channel's mean stands in for NaN, and a ``floor`` share
    of it is added; then ``least``.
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
            moving_means(row, width, sums, relative[i, c])
            overall += mean / channels
        factor = np.float32(1 / ((1 + floor) * overall))
        for c in range(channels):
            for t in range(points):
                relative[i, c, t] = relative[i, c, t] * factor + np.float32(least)


@kernel
def fill_surprises(
    repeats: np.ndarray, rates: np.ndarray, earlier: np.ndarray, least: float, runs: np.ndarray
) -> None:
    """Write minus the logarithm of the chance of each run of repeats so far. A gap adds nothing.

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
