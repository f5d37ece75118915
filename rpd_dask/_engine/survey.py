"""One look at every curve: which are usable, and a random sample of those.

Whether a curve is sampled depends on its position alone, never on the chunks.
"""

from dataclasses import dataclass

import numpy as np

from .._chunked.blocks import Array, collect
from .._curves.gaps import complete_rows


@dataclass(frozen=True)
class Survey:
    n_complete: int
    first_incomplete: int | None
    sample: np.ndarray  # In random order, so that its first rows are a sample too.


def priorities(positions: np.ndarray) -> np.ndarray:
    """A uniform number in [0, 1) for each position (the SplitMix64 finaliser)."""
    bits = (positions.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


def _survey_block(
    block: np.ndarray, start: int, rate: float
) -> tuple[int, list[int], np.ndarray, np.ndarray]:
    complete = complete_rows(block)
    priority = priorities(np.arange(start, start + len(block)))
    chosen = complete & (priority < rate)
    first_incomplete = (start + np.flatnonzero(~complete)[:1]).tolist()
    return int(complete.sum()), first_incomplete, priority[chosen], block[chosen]


def survey(values: Array, sample_size: int) -> Survey:
    """Count the complete curves and sample this many of them, or all if there are fewer."""
    wanted = sample_size + 6 * sample_size**0.5
    rate = wanted / max(1, len(values))
    while True:
        counts, incomplete, each_priority, rows = zip(
            *collect("Reading curves", _survey_block, values, rate), strict=True
        )
        n_complete, priority = sum(counts), np.concatenate(each_priority)
        if len(priority) >= min(sample_size, n_complete):
            sample = np.concatenate(rows)[np.argsort(priority)[:sample_size]]
            first = min((position for part in incomplete for position in part), default=None)
            return Survey(n_complete, first, sample.astype(np.float64, copy=False))
        rate = max(1.5 * rate, wanted / n_complete)
