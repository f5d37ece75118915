"""Scoring curves beyond the memory budget during their fit.

The reduction's second pass knows each median and scale to about four digits. On those it notes the
batch of directions in which each curve scores highest. Afterwards only that batch is scored
exactly, and the bound on the second best proves that no other can win. A curve with no such proof
is scored on every direction, so the provisional scores affect only the time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from dask.delayed import Delayed

from .._dask.blocks import Array, is_lazy, shared, task
from .._dask.resources import active_client, memory_budget, slices
from .._kernels.panels import PANEL, as_panels, as_rows
from .._kernels.projection import outlyingness, two_sided_scales
from .._kernels.reduction.provisional_scores import (
    ProvisionalEstimates,
    ProvisionalScores,
    merge_provisional,
)
from .._kernels.windows import DIRECTIONS_PER_BATCH
from .directions import FittedDirections, PackedDirections, mean_scale, undo_shrinkage

# From rough MADs: the draw of each direction that the model will likely keep, else -1.
DrawPredictor: TypeAlias = Callable[[np.ndarray], np.ndarray]

_BYTES_PER_CURVE = 6
_MIN_DIRECTIONS = 8 * DIRECTIONS_PER_BATCH  # With fewer directions, plain scoring is as quick.
_COPIED_PER_BATCH = 4 * DIRECTIONS_PER_BATCH
_MAX_DRIFT = 0.01  # Of a scale. A direction that is known less well would spoil every proof.
_ROUNDING = 2.0**-11 + 1e-6  # Of a score in float16, and of the arithmetic.


def can_hold_provisional_scores(values: Array, portable: bool) -> bool:
    """Tell whether the provisional scores of these curves can be held until the fit ends.

    Workers can spill them, but scores that rest on them there are not ``portable``.
    """
    if not is_lazy(values):
        return True
    return not portable if active_client() else len(values) * _BYTES_PER_CURVE <= memory_budget()


@dataclass
class ProvisionalScoring:
    """The directions that a pass scores on, and each block's ``ProvisionalScores`` so far."""

    estimates: ProvisionalEstimates
    draws: np.ndarray
    of_blocks: Sequence[Delayed] = ()

    @classmethod
    def plan(
        cls,
        windows: np.ndarray,
        index: np.ndarray,
        predict_draws: DrawPredictor,
        dtype: np.dtype,
        sides: bool,
    ) -> "ProvisionalScoring | None":
        """Plan the scoring in a pass over the directions of ``index``.

        ``windows``, (directions, 3, 2), has the likely windows of all directions. Returns None if
        too few directions are known well enough.
        """
        with np.errstate(all="ignore"):
            left, centres, right = windows.mean(axis=2).T
            outer = np.column_stack([left, right])
            scales = two_sided_scales(centres, outer) if sides else (right - left) / 2
            draws, mads = predict_draws(mean_scale(scales)), mean_scale(scales)
            draws[~(np.ptp(windows, axis=2).max(axis=1) < 2 * _MAX_DRIFT * mads)] = -1
            centres, reciprocals = centres.astype(dtype), (1 / scales).astype(dtype)
        centres[draws < 0] = reciprocals[draws < 0] = 0
        if np.count_nonzero(draws[index] >= 0) < _MIN_DIRECTIONS:
            return None
        positions = np.arange(len(index), dtype=np.min_scalar_type(len(index)))
        return cls(
            ProvisionalEstimates(centres[index], reciprocals[index], positions), draws[index]
        )

    def merged_with(self, runs: Sequence[Sequence[Delayed]]) -> list[Delayed]:
        """Return a task for each block that merges its provisional scores so far with new ones.

        ``runs`` has, for each run of the directions, the provisional scores of each block.
        """
        by_block = zip(*filter(len, [self.of_blocks, *runs]), strict=True)
        return [task(merge_provisional, list(own)) if len(own) > 1 else own[0] for own in by_block]

    def scoring(self, model: FittedDirections, blocks: Sequence[Delayed]) -> list[Delayed]:
        """Return a task for each block of rows that gives its exact outlyingness."""
        scorer = shared(_ExactScorer.from_model(model, self.estimates, self.draws))
        pairs = zip(blocks, self.of_blocks, strict=True)
        return [task(_ExactScorer.outlyingness, scorer, *pair) for pair in pairs]


@dataclass(frozen=True)
class _ExactScorer:
    """A scorer that uses provisional scores to skip the directions that cannot win.

    Outside ``unbounded``, a direction's score is at most ``slope * provisional + intercept``.
    """

    model: PackedDirections
    places: np.ndarray  # Where the model has each direction of the pass; -1 if not at all.
    unbounded: np.ndarray
    slope: float
    intercept: float

    @classmethod
    def from_model(
        cls, model: FittedDirections, estimates: ProvisionalEstimates, draws: np.ndarray
    ) -> "_ExactScorer":
        packed, kept = model.packed(), np.isin(draws, model.draws)
        places = np.where(kept, np.searchsorted(model.draws, draws), -1)
        medians, exact = (array[places[kept]].astype(np.float64) for array in packed.arrays[1:])
        with np.errstate(all="ignore"):
            slopes = _higher_side(exact / estimates.reciprocals[kept])
            intercepts = np.abs(medians - estimates.centres[kept]) * _higher_side(exact)
        close = (slopes <= 1 + _MAX_DRIFT) & (intercepts <= _MAX_DRIFT)
        return cls(
            packed,
            places,
            np.setdiff1d(np.arange(len(model)), places[kept][close]),
            slopes[close].max(initial=0) * (1 + _ROUNDING),
            intercepts[close].max(initial=0) + 1e-6,
        )

    def outlyingness(self, rows: np.ndarray, provisional: ProvisionalScores) -> np.ndarray:
        panels, shrinkage = self.model.rescaling.pack(rows)
        if not provisional.matches(panels):
            return self.model.outlyingness(rows)
        worst, curves = self._scores(panels, self.unbounded)[: len(rows)], as_rows(panels)
        del panels

        def score(which: np.ndarray, places: np.ndarray) -> None:
            found = self._scores(as_panels(curves[which], curves.dtype), places)
            worst[which] = np.maximum(worst[which], found[: len(which)])

        order = np.argsort(provisional.best_batch[: len(rows)], kind="stable")
        best_batches, starts = np.unique(provisional.best_batch[order], return_index=True)
        for best_batch, scored in zip(
            best_batches.tolist(), np.split(order, starts[1:]), strict=False
        ):
            batch = self.places[best_batch : best_batch + DIRECTIONS_PER_BATCH]
            score(scored, batch[batch >= 0])
        with np.errstate(invalid="ignore"):  # NaN proves nothing, as it should.
            second = provisional.second[: len(rows)].astype(np.float64)
            second_best = second * self.slope + self.intercept
        unproved = ~(worst >= second_best) & np.isfinite(shrinkage)
        score(np.flatnonzero(unproved), np.arange(len(self.model.arrays[0])))
        return undo_shrinkage(worst, shrinkage)

    def _scores(self, panels: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the outlyingness, (lanes,), in the directions at these places of the model."""
        worst = np.zeros(len(panels) * PANEL, panels.dtype)
        for part in slices(len(places) if len(panels) else 0, _COPIED_PER_BATCH):
            some = (array[places[part]] for array in self.model.arrays)
            np.maximum(worst, outlyingness(panels, *some), out=worst)
        return worst


def _higher_side(values: np.ndarray) -> np.ndarray:
    return values if values.ndim == 1 else values.max(axis=1)
