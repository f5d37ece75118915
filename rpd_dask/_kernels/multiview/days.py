"""The sums that describe a day, for the search for incidents."""

import numpy as np

from ..jit import kernel
from ..random_directions import splitmix


@kernel
def fill_digests(rows: np.ndarray, least_steps: int, digests: np.ndarray) -> None:
    """Write a hash of each row, or NaN for one with too few steps. A gap counts as 0."""
    for i in range(len(rows)):
        digest, steps, before = np.uint64(0), 0, 0.0
        for t in range(rows.shape[1]):
            value = np.float64(rows[i, t] + 0.0 if rows[i, t] == rows[i, t] else 0.0)
            digest += splitmix(value.view(np.uint64), t)
            steps, before = steps + (t > 0 and value != before), value
        digests[i] = digest >> np.uint64(12) if steps >= least_steps else np.nan


@kernel
def fill_day_sums(
    rows: np.ndarray, ordered: np.ndarray, waves: np.ndarray, sums: np.ndarray
) -> None:
    """Write the sums that describe each row into ``sums``, (5 + waves, rows).

    First comes the level, which is the mean absolute value. Then, as shares of that: the mean, the
    lowest quarter, the highest twelfth, and the mean absolute second difference. Last comes each
    wave's product with the row, once that is centred and scaled.

    ``ordered`` has each row's absolute values, sorted.
    """
    count = rows.shape[1]
    low, high, shape = max(1, count // 4), max(1, count // 12), np.empty(count)
    for i in range(len(rows)):
        level = sign = bends = squares = 0.0
        for t in range(count):
            level += ordered[i, t] / count
        level = max(level, 1e-30)
        for t in range(count):
            shape[t] = rows[i, t] / level
        for t in range(count):
            sign += shape[t] / count
            bends += abs((shape[t] - shape[t - 1]) - (shape[t - 1] - shape[t - 2])) if t > 1 else 0
        for t in range(count):
            shape[t] -= sign
            squares += shape[t] ** 2
        base = peak = 0.0
        for t in range(low):
            base += ordered[i, t] / level
        for t in range(count - high, count):
            peak += ordered[i, t] / level
        sums[0, i], sums[1, i], sums[2, i] = level, sign, base / low
        sums[3, i], sums[4, i] = peak / high, bends / max(1, count - 2)
        for k in range(len(waves)):
            product = 0.0
            for t in range(count):
                product += shape[t] * waves[k, t]
            sums[5 + k, i] = product / (np.sqrt(squares / count) + 1e-9)
