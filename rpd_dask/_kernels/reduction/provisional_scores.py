"""Scoring on estimated medians and scales: which batch of directions wins, and by how much."""

import zlib
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..jit import inlined, kernel
from ..panels import TILE
from ..projection import standardized
from ..simd import lanes, larger, load, store
from ..windows import RUN, row_in


class ProvisionalEstimates(NamedTuple):
    """What each direction of a pass is scored on. Each array has a row for each direction."""

    centres: np.ndarray
    reciprocals: np.ndarray  # Of its scale, or of both; 0 if it is not scored on.
    positions: np.ndarray  # In the pass.

    def part(self, part: slice) -> "ProvisionalEstimates":
        return ProvisionalEstimates._make(array[part] for array in self)


class ProvisionalScores(NamedTuple):
    """The scores of the two batches of directions in which each curve scores highest: (lanes,)."""

    best: np.ndarray
    second: np.ndarray
    best_batch: np.ndarray  # The position at which the best batch starts.
    checksum: int | None = None  # Of the curves, as their source may change before the next read.

    def compact(self, panels: np.ndarray) -> "ProvisionalScores":
        with np.errstate(over="ignore"):
            best, second = self.best.astype(np.float16), self.second.astype(np.float16)
        return ProvisionalScores(best, second, self.best_batch, zlib.crc32(panels.data))

    def matches(self, panels: np.ndarray) -> bool:
        return self.checksum == zlib.crc32(panels.data)


def merge_provisional(provisional: Sequence[ProvisionalScores]) -> ProvisionalScores:
    """Merge the provisional scores of the same curves in different directions."""
    return reduce(_merge_two, provisional)


def _merge_two(one: ProvisionalScores, other: ProvisionalScores) -> ProvisionalScores:
    seconds = np.maximum(one.second, other.second)
    return ProvisionalScores(
        np.maximum(one.best, other.best),
        np.maximum(seconds, np.minimum(one.best, other.best)),
        np.where(other.best > one.best, other.best_batch, one.best_batch),
        one.checksum if one.checksum == other.checksum else None,
    )


@kernel
def rank_batch(
    scores: np.ndarray, position: int, best: np.ndarray, second: np.ndarray, batches: np.ndarray
) -> None:
    """Merge one batch's scores into those so far, and clear them for the next. All are (lanes,)."""
    for i in range(len(scores)):
        batches[i] = position if scores[i] > best[i] else batches[i]
        second[i] = max(second[i], min(best[i], scores[i]))
        best[i], scores[i] = max(best[i], scores[i]), 0


@inlined
def update_max_scores(
    buffer: np.ndarray,
    length: int,
    first: int,
    centres: np.ndarray,
    reciprocals: np.ndarray,
    scores: np.ndarray,
    curve: int,
) -> None:
    """Score a run of curves, given their projections on a tile of directions.

    ``buffer`` is from ``project_run``, and ``scores`` is (lanes,).
    """
    row = row_in(buffer, first)
    for offset in range(0, length, lanes(buffer)):
        highest = load(scores, curve + offset)
        for k in range(TILE):
            strip, i = load(buffer, row + k * RUN + offset), min(first + k, len(centres) - 1)
            highest = larger(standardized(strip, i, centres, reciprocals), highest)
        store(scores, curve + offset, highest)
