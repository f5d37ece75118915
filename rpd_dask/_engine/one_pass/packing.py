"""Packing a block of curves in rounds, each of which is a random sample of all the curves.

Every round brings the curves so far to four times as many. Which round a curve is in depends on
its position alone, so the order of the curves does not matter.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..._kernels.panels import OTHER, PANEL, match_rows
from ..directions import FittedDirections, undo_shrinkage
from ..reference import SampleScan, uniform_hash
from ..rescaling import Rescaling

GROWTH = 4
FIRST_ROUND = 8192  # Curves, at most.
_SEARCHED_FOR_REPEATS = 2048
_LEAST_REPEATS = 6
_MOST_REPEATED = 127


def count_rounds(n: int) -> int:
    return 1 + max(0, math.ceil(math.log(n / FIRST_ROUND, GROWTH)))


@dataclass(frozen=True)
class PackedBlock:
    """A block's curves, round after round. The last panel of each round is padded."""

    panels: np.ndarray
    shrinkage: np.ndarray  # Of each lane.
    order: np.ndarray  # The row in each lane, or -1.
    matches: np.ndarray  # For each row, from ``match_rows``.
    counts: np.ndarray  # The curves in each round.
    copies: np.ndarray  # Of each repeated curve.

    def outlyingness(self, worst: np.ndarray, of_repeated: np.ndarray) -> np.ndarray:
        """Return the outlyingness of each row, from that of the lanes and the repeated curves."""
        result = np.full(len(self.matches), np.nan)
        is_used = self.order >= 0
        result[self.order[is_used]] = undo_shrinkage(worst, self.shrinkage)[is_used]
        is_copy = self.matches >= 0
        result[is_copy] = of_repeated[self.matches[is_copy]]
        return result


@dataclass(frozen=True)
class Packing:
    """What all the blocks are packed by.

    A curve that is often repeated, as all zeros may be, is only counted. Its copies would
    fill any window that they fell in.
    """

    rescaling: Rescaling
    repeated: np.ndarray  # (curves, points)
    rounds: int

    @classmethod
    def from_scan(cls, scan: SampleScan, rescaling: Rescaling) -> "Packing":
        sample = scan.sample[:_SEARCHED_FOR_REPEATS]
        common = Counter(map(np.ndarray.tobytes, sample)).most_common(_MOST_REPEATED)
        rows = [np.frombuffer(row) for row, count in common if count >= _LEAST_REPEATS]
        repeated = np.reshape(rows, (len(rows), sample.shape[1]))
        return cls(rescaling, repeated, count_rounds(scan.n_complete))

    def most_panels(self, rows: int) -> int:
        return rows // PANEL + self.rounds

    def pack(self, rows: np.ndarray, start: int) -> PackedBlock:
        """Pack a block, given the position of its first row among all the curves."""
        matches = match_rows(rows, self.repeated)
        priority = uniform_hash(np.arange(start, start + len(rows)))
        is_left = matches == OTHER
        parts = []
        counts = []
        for later_rounds in reversed(range(self.rounds)):
            members = np.flatnonzero(is_left & (priority < GROWTH**-later_rounds))
            is_left[members] = False
            parts += [members, np.full(-len(members) % PANEL, -1)]
            counts.append(len(members))
        order = np.concatenate(parts)
        panels, shrinkage = self.rescaling.pack(rows, order)
        copies = np.bincount(matches[matches >= 0], minlength=len(self.repeated))
        return PackedBlock(panels, shrinkage, order, matches, np.array(counts), copies)

    def outlyingness_of_repeated(self, model: FittedDirections) -> np.ndarray:
        if not len(self.repeated):
            return np.empty(0)
        return model.packed().outlyingness(self.repeated)
