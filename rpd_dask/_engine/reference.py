"""The curves that a depth is fitted to, after one scan: which are usable, and a random sample.

Whether a curve is sampled depends on its position alone, never on the chunks.
"""

from dataclasses import dataclass

import numpy as np

from .._curves.gaps import RowTest, complete_rows
from .._dask.blocks import Array, compute_blocks, is_lazy
from .._dask.resources import active_client, budget_setting, local_threads, memory_budget
from .._kernels.projection import BUFFERED_DIRECTIONS
from .rescaling import rescaling_sample_size

_MOST_POOLED = 4
MAX_IN_CACHE = 100_000  # Curves whose projections on a direction are all worth storing.


@dataclass(frozen=True)
class SampleScan:
    n_complete: int
    first_incomplete: int | None
    sample: np.ndarray  # In random order, so that its first rows are a sample too.


def bracket_sample_size(n: int, points: int, budget: int) -> int:
    """Balance the cost of the reduction's sample against the width of the windows that it gives."""
    return max(64, min(int(4 * n ** (2 / 3)), 2**17, budget // (32 * points + 128)))


def uniform_hash(positions: np.ndarray) -> np.ndarray:
    """Return a uniform number in [0, 1) for each position (the SplitMix64 finaliser)."""
    bits = (positions.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


def _scan_block(
    block: np.ndarray, start: int, rate: float, is_complete: RowTest
) -> tuple[int, list[int], np.ndarray, np.ndarray]:
    """Count a block's complete curves, and sample them.

    Returns the count, a list with the position of the first incomplete curve if there is one, the
    sample's hashes, and the sample.
    """
    complete = is_complete(block)
    priority = uniform_hash(np.arange(start, start + len(block)))
    chosen = complete & (priority < rate)
    first_incomplete = (start + np.flatnonzero(~complete)[:1]).tolist()
    return int(complete.sum()), first_incomplete, priority[chosen], block[chosen]


def scan_sample(
    values: Array, sample_size: int, is_complete: RowTest = complete_rows
) -> SampleScan:
    """Count the complete curves and sample this many of them, or all if there are fewer."""
    wanted = sample_size + 6 * sample_size**0.5
    rate = wanted / max(1, len(values))
    while True:
        counts, incomplete, each_priority, rows = zip(
            *compute_blocks("Reading curves", _scan_block, values, rate, is_complete), strict=True
        )
        n_complete, priority = sum(counts), np.concatenate(each_priority)
        if len(priority) >= min(sample_size, n_complete):
            sample = np.concatenate(rows)[np.argsort(priority)[:sample_size]]
            first = min((position for part in incomplete for position in part), default=None)
            return SampleScan(n_complete, first, sample.astype(np.float64, copy=False))
        rate = max(1.5 * rate, wanted / n_complete)


@dataclass(frozen=True)
class Reference:
    """The curves that a depth is fitted to, and what one scan found in them."""

    values: Array
    scan: SampleScan
    budget: int

    @classmethod
    def from_values(cls, values: Array, min_sample_size: int = 0) -> "Reference":
        n, points = values.shape
        budget = memory_budget(local=not is_lazy(values))
        size = max(min_sample_size, rescaling_sample_size(points))
        if n > MAX_IN_CACHE or not fits_one_task(values, "float64", budget):
            size = max(size, bracket_sample_size(n, points, budget))
        return cls(values, scan_sample(values, size), budget)


def fits_one_task(values: Array, dtype: str, budget: int) -> bool:
    """Tell whether all the curves, with a buffer of their projections, fit in the budget.

    The threads of this process share one copy of the curves, and so pool a default budget.
    """
    n, points = values.shape
    is_own = not (is_lazy(values) and active_client()) and budget_setting() is None
    budget *= min(local_threads(), _MOST_POOLED) if is_own else 1
    return bool(n * (points + BUFFERED_DIRECTIONS) * np.dtype(dtype).itemsize <= budget)
