"""Scoring curves beyond the memory budget during their fit.

The reduction's second pass knows each median and scale to about four digits, and notes on those
the batch of directions in which each curve leads. Afterwards only that batch is scored exactly,
and the bound on the second best proves that no other can win. A curve with no such proof is
scored on every direction, so the notes affect only the time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from dask.delayed import Delayed

from .._chunked.blocks import Array, is_lazy, shared, task
from .._chunked.resources import active_client, memory_budget, slices
from .._kernels.leads import Lead, Watch, merge_leads
from .._kernels.panels import PANEL, as_panels, as_rows
from .._kernels.project import outlyingness
from .._kernels.quantiles import two_sided_scales
from .._kernels.sift import DIRECTIONS_AT_ONCE
from .fitted_directions import FittedDirections, PackedDirections, one_scale, unshrunk

# From rough MADs: the draw of each direction that the model will likely keep, else -1.
Foresee: TypeAlias = Callable[[np.ndarray], np.ndarray]

_BYTES_PER_LEAD = 6
_LEAST_WATCHED = 8 * DIRECTIONS_AT_ONCE  # With fewer directions, plain scoring is as quick.
_COPIED_AT_ONCE = 4 * DIRECTIONS_AT_ONCE
_MOST_DRIFT = 0.01  # Of a scale. A direction that is known less well would spoil every proof.
_ROUNDING = 2.0**-11 + 1e-6  # Of a compact lead, and of the arithmetic.


def has_room_for_leads(values: Array, portable: bool) -> bool:
    """Workers can spill them, but scores that rest on them there are not ``portable``."""
    if not is_lazy(values):
        return True
    return not portable if active_client() else len(values) * _BYTES_PER_LEAD <= memory_budget()


@dataclass
class Leads:
    """The directions that a pass watches, and each block's ``Lead`` so far."""

    watch: Watch
    draws: np.ndarray
    of_blocks: Sequence[Delayed] = ()

    @classmethod
    def planned(
        cls, windows: np.ndarray, index: np.ndarray, foresee: Foresee, dtype: np.dtype, sides: bool
    ) -> "Leads | None":
        """From the likely windows of all directions, for a pass over those of ``index``."""
        with np.errstate(all="ignore"):
            left, centres, right = windows.mean(axis=2).T
            outer = np.column_stack([left, right])
            scales = two_sided_scales(centres, outer) if sides else (right - left) / 2
            draws, mads = foresee(one_scale(scales)), one_scale(scales)
            draws[~(np.ptp(windows, axis=2).max(axis=1) < 2 * _MOST_DRIFT * mads)] = -1
            centres, reciprocals = centres.astype(dtype), (1 / scales).astype(dtype)
        centres[draws < 0] = reciprocals[draws < 0] = 0
        if np.count_nonzero(draws[index] >= 0) < _LEAST_WATCHED:
            return None
        positions = np.arange(len(index), dtype=np.min_scalar_type(len(index)))
        return cls(Watch(centres[index], reciprocals[index], positions), draws[index])

    def merged_with(self, lanes: Sequence[Sequence[Delayed]]) -> list[Delayed]:
        """Each lane has a lead for each block."""
        by_block = zip(*filter(len, [self.of_blocks, *lanes]), strict=True)
        return [task(merge_leads, list(own)) if len(own) > 1 else own[0] for own in by_block]

    def scoring(self, model: FittedDirections, blocks: Sequence[Delayed]) -> list[Delayed]:
        """The outlyingness of each block of rows."""
        prover = shared(_Prover.of(model, self.watch, self.draws))
        pairs = zip(blocks, self.of_blocks, strict=True)
        return [task(_Prover.outlyingness, prover, *pair) for pair in pairs]


@dataclass(frozen=True)
class _Prover:
    """In every direction but the strays, a score is at most ``slope * rough score + intercept``."""

    model: PackedDirections
    places: np.ndarray  # Where the model has each direction of the pass; -1 if not at all.
    strays: np.ndarray
    slope: float
    intercept: float

    @classmethod
    def of(cls, model: FittedDirections, watch: Watch, draws: np.ndarray) -> "_Prover":
        packed, kept = model.packed(), np.isin(draws, model.draws)
        places = np.where(kept, np.searchsorted(model.draws, draws), -1)
        medians, exact = (array[places[kept]].astype(np.float64) for array in packed.arrays[1:])
        with np.errstate(all="ignore"):
            slopes = _higher_side(exact / watch.reciprocals[kept])
            intercepts = np.abs(medians - watch.centres[kept]) * _higher_side(exact)
        close = (slopes <= 1 + _MOST_DRIFT) & (intercepts <= _MOST_DRIFT)
        return cls(
            packed,
            places,
            np.setdiff1d(np.arange(len(model)), places[kept][close]),
            slopes[close].max(initial=0) * (1 + _ROUNDING),
            intercepts[close].max(initial=0) + 1e-6,
        )

    def outlyingness(self, rows: np.ndarray, lead: Lead) -> np.ndarray:
        panels, shrinkage = self.model.rescaling.pack(rows)
        if not lead.is_of(panels):
            return self.model.outlyingness(rows)
        worst, curves = self._scores(panels, self.strays)[: len(rows)], as_rows(panels)
        del panels

        def score(which: np.ndarray, places: np.ndarray) -> None:
            found = self._scores(as_panels(curves[which], curves.dtype), places)
            worst[which] = np.maximum(worst[which], found[: len(which)])

        order = np.argsort(lead.leader[: len(rows)], kind="stable")
        leaders, starts = np.unique(lead.leader[order], return_index=True)
        for leader, led in zip(leaders.tolist(), np.split(order, starts[1:]), strict=False):
            batch = self.places[leader : leader + DIRECTIONS_AT_ONCE]
            score(led, batch[batch >= 0])
        rivals = lead.second[: len(rows)].astype(np.float64) * self.slope + self.intercept
        unproved = ~(worst >= rivals) & np.isfinite(shrinkage)
        score(np.flatnonzero(unproved), np.arange(len(self.model.arrays[0])))
        return unshrunk(worst, shrinkage)

    def _scores(self, panels: np.ndarray, places: np.ndarray) -> np.ndarray:
        worst = np.zeros(len(panels) * PANEL, panels.dtype)
        for part in slices(len(places) if len(panels) else 0, _COPIED_AT_ONCE):
            some = (array[places[part]] for array in self.model.arrays)
            np.maximum(worst, outlyingness(panels, *some), out=worst)
        return worst


def _higher_side(values: np.ndarray) -> np.ndarray:
    return values if values.ndim == 1 else values.max(axis=1)
