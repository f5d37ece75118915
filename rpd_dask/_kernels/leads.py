"""Scoring on rough medians and scales: which batch of directions leads, and by how much."""

import zlib
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .jit import inlined
from .panels import TILE
from .project import standardized
from .sift import RUN
from .simd import lanes, larger, load, store


class Watch(NamedTuple):
    """What each direction of a pass is scored on."""

    centres: np.ndarray
    reciprocals: np.ndarray  # Of its scale, or of both; 0 if it is not watched.
    positions: np.ndarray  # In the pass.

    def part(self, part: slice) -> "Watch":
        return Watch._make(array[part] for array in self)


class Lead(NamedTuple):
    """For each curve, the two batches of directions in which it scores highest."""

    best: np.ndarray
    second: np.ndarray
    leader: np.ndarray  # The position at which the best batch starts.
    checksum: int | None = None  # Of the curves, as their source may change before the next read.

    def compact(self, panels: np.ndarray) -> "Lead":
        with np.errstate(over="ignore"):
            best, second = self.best.astype(np.float16), self.second.astype(np.float16)
        return Lead(best, second, self.leader, zlib.crc32(panels.data))

    def is_of(self, panels: np.ndarray) -> bool:
        return self.checksum == zlib.crc32(panels.data)


def merge_leads(leads: Sequence[Lead]) -> Lead:
    """Of the same curves, in different directions."""
    return reduce(_merge_two, leads)


def _merge_two(one: Lead, other: Lead) -> Lead:
    seconds = np.maximum(one.second, other.second)
    return Lead(
        np.maximum(one.best, other.best),
        np.maximum(seconds, np.minimum(one.best, other.best)),
        np.where(other.best > one.best, other.leader, one.leader),
        one.checksum if one.checksum == other.checksum else None,
    )


@inlined
def raise_scores(
    buffer: np.ndarray,
    length: int,
    first: int,
    centres: np.ndarray,
    reciprocals: np.ndarray,
    scores: np.ndarray,
    curve: int,
) -> None:
    """Score a run of curves, given their projections on a tile of directions."""
    for offset in range(0, length, lanes(buffer)):
        highest = load(scores, curve + offset)
        for k in range(TILE):
            strip, i = load(buffer, k * RUN + offset), min(first + k, len(centres) - 1)
            highest = larger(standardized(strip, i, centres, reciprocals), highest)
        store(scores, curve + offset, highest)
