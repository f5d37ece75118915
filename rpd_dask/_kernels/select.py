"""Order statistics by counting: guess a threshold, count what lies at or below it, repeat.

A count is a pure vector loop, about thirty times as fast as a partition. Rows have a length
that is a multiple of 64, and NaN in them is ignored. Ranks start at 0.

A row is one direction's projections, (lanes,), and ``scratch`` is (128,), of the same type.
"""

import math

import numpy as np

from .jit import inlined, kernel
from .panels import PANEL
from .simd import (
    MASK,
    MASK_LANES,
    add_to_counts,
    at_most,
    below,
    count_bits,
    distance,
    filled,
    first_bit,
    for_masks,
    lanes,
    larger,
    load,
    load_like,
    no_counts,
    smaller,
    store,
    total,
    where_at_most,
)

_FEW = 24  # A bracket with no more values than this is gathered and ranked.
_SECANT_STEPS = 10
_WORDS = 32  # Of 64 bits, in half of the scratch.
GAUSSIAN_DENSITY = 0.27  # Share of a Gaussian sample per MAD, at its median.


@inlined
def _count_at_most(row: np.ndarray, threshold: float) -> int:
    counts = no_counts(filled(row, 0.0))
    for start in range(0, len(row), lanes(row)):
        counts = add_to_counts(counts, at_most(load(row, start), threshold))
    return total(counts)


@inlined
def count_below(row: np.ndarray, threshold: float) -> int:
    counts = no_counts(filled(row, 0.0))
    for start in range(0, len(row), lanes(row)):
        counts = add_to_counts(counts, below(load(row, start), threshold))
    return total(counts)


@kernel
def _neighbours(
    row: np.ndarray, low: float, high: float, scratch: np.ndarray
) -> tuple[float, float]:
    """Return the smallest value above ``low``, and the largest at or below ``high``."""
    least, greatest = filled(row, np.inf), filled(row, -np.inf)
    for start in range(0, len(row), lanes(row)):
        values = load(row, start)
        least = smaller(where_at_most(values, low, np.inf, values), least)
        greatest = larger(where_at_most(values, high, values, -np.inf), greatest)
    store(scratch, 0, least)
    store(scratch, PANEL, greatest)
    first, last = np.inf, -np.inf
    for lane in range(lanes(row)):
        first, last = min(first, scratch[lane]), max(last, scratch[PANEL + lane])
    return first, last


@inlined
def _gather(row: np.ndarray, low: float, high: float, scratch: np.ndarray) -> int:
    """Copy the few values in (low, high] to the scratch. Bits come first, as branches are dear."""
    like, found = for_masks(row, 0.0), 0
    masks, words = scratch[PANEL:].view(MASK), scratch[PANEL:].view(np.int64)
    for start in range(0, len(row), _WORDS * PANEL):
        length = min(_WORDS * PANEL, len(row) - start)
        for k in range(length // MASK_LANES):
            values = load_like(row, start + k * MASK_LANES, like)
            masks[k] = at_most(values, high) ^ at_most(values, low)
        occupied = 0
        for k in range(length // PANEL):
            occupied |= (words[k] != 0) << k
        while occupied:
            word = np.uint64(first_bit(occupied))
            inside, place = words[word], start + PANEL * np.int64(word)
            while inside:
                scratch[np.uint64(found)] = row[np.uint64(place + first_bit(inside))]
                found, inside = found + 1, inside & (inside - 1)
            occupied &= occupied - 1
    return found


@inlined
def _rank_few(
    row: np.ndarray, low: float, high: float, lower_rank: int, upper_rank: int, scratch: np.ndarray
) -> tuple[float, float]:
    """Return the values at two ranks among the few in (low, high]."""
    for start in range(0, PANEL, lanes(row)):
        store(scratch, start, filled(row, np.nan))
    found = _gather(row, low, high, scratch)
    lower = upper = np.inf
    for i in range(found):
        count = 0
        for start in range(0, _FEW, lanes(row)):
            count += count_bits(at_most(load(scratch, start), scratch[i]))
        lower = min(lower, scratch[i] if count > lower_rank else np.inf)
        upper = min(upper, scratch[i] if count > upper_rank else np.inf)
    return lower, upper


@inlined
def _split(first: float, last: float, share: float, step: int) -> float:
    """Return a threshold between two values.

    Interpolate, halve, and halve the exponent in turn: some step suits any distribution.
    """
    if step % 3 != 2:
        share = share if step % 3 == 0 else 0.5
        return first * (1 - share) + last * share
    if first < 0 < last:
        return 0.0
    size = math.sqrt(max(abs(first), 1e-300)) * math.sqrt(max(abs(last), 1e-300))
    return size if last > 0 else -size


@kernel
def select(
    row: np.ndarray,
    lower_rank: int,
    upper_rank: int,
    guess: float,
    spacing: float,
    scratch: np.ndarray,
) -> tuple[float, float]:
    """Return the row's values at two ranks that are equal or adjacent.

    ``guess`` and ``spacing``, the expected gap between neighbours, affect only the speed.
    ``scratch`` has 128 elements of the row's type.
    """
    low, high = -np.inf, np.inf  # The wanted values lie in (low, high].
    n_low, n_high = 0, len(row) + _FEW + 1
    previous, n_previous = np.nan, -1
    threshold = np.float64(row.dtype.type(guess))
    step = 0
    while True:
        count = _count_at_most(row, threshold)
        if count <= lower_rank:
            low, n_low = threshold, count
        elif count > upper_rank:
            high, n_high = threshold, count
        else:
            upper, lower = _neighbours(row, threshold, threshold, scratch)
            return lower, upper
        if n_high - n_low <= _FEW:
            return _rank_few(row, low, high, lower_rank - n_low, upper_rank - n_low, scratch)

        # Aim a little past the rank, toward the farther end, so that both ends close in.
        aim = upper_rank + (_FEW / 3 if n_high - upper_rank > lower_rank - n_low else -_FEW / 3)
        step += 1
        if n_previous >= 0 and abs(count - n_previous) > 4:
            spacing = (threshold - previous) / (count - n_previous)
        previous, n_previous = threshold, count
        threshold = np.float64(row.dtype.type(threshold + (aim - count) * spacing))
        if step >= _SECANT_STEPS or not low < threshold < high:
            # Ties, gaps or heavy tails: close the bracket on the data, then split it.
            first, last = _neighbours(row, low, high, scratch)
            if first >= last:
                return first, first
            share = (upper_rank - n_low) / (n_high - n_low)
            threshold = np.float64(row.dtype.type(_split(first, last, share, step)))
            if not first <= threshold < last:
                threshold = np.float64(first)


@inlined
def to_distances(row: np.ndarray, centre: float) -> None:
    """Replace each value by its distance from the centre."""
    for start in range(0, len(row), lanes(row)):
        store(row, start, distance(load(row, start), centre))


@kernel
def median_and_mad(
    row: np.ndarray, n: int, expected_mad: float, scratch: np.ndarray
) -> tuple[float, float]:
    """Return the median and MAD of the row's ``n`` values.

    The row is left as distances from the median.
    """
    spacing = expected_mad / (GAUSSIAN_DENSITY * n)
    lower, upper = select(row, (n - 1) // 2, n // 2, 0.0, spacing, scratch)
    median = np.float64(row.dtype.type(0.5 * lower + 0.5 * upper))
    to_distances(row, median)
    lower, upper = select(row, (n - 1) // 2, n // 2, expected_mad, 0.6 * spacing, scratch)
    return median, 0.5 * lower + 0.5 * upper
