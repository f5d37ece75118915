"""The functional boxplot on extreme rank length."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._base.saving import State
from .._base.scorer import Threshold
from .._curves.curves import Curves
from .._curves.gaps import completeness, mask_incomplete
from .._curves.grouping import By
from .._dask.blocks import Array, is_lazy, map_rows, rows_at, take_rows
from .._dask.execution import compute, persist
from .._dask.resources import memory_budget
from .._dask.sorting import SortedValues
from .._engine.rank_table import RankTable
from .._validation import check_number
from .per_group import PerGroupDetector, positive_scale
from .thresholds import inclusive_threshold


def _two_sided_ranks(
    n: int, below: np.ndarray, above: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return twice the smaller of the mid-ranks from either end, which is a whole number.

    ``below``, ``above`` and the result are (points, curves).
    """
    return n + 1 - np.abs(below - above)


def _ascending(ranks: np.ndarray, start: int) -> np.ndarray:
    return np.sort(ranks.astype(np.uint32), axis=1)


def extreme_rank_length(table: RankTable, values: Array) -> np.ndarray:
    """Return the ERL depth of the table's own, complete curves: their order by sorted ranks.

    The smallest few ranks settle most curves, so later ones are fetched only for those still tied.
    """
    n, points = values.shape
    ranks = table.summarise(
        partial(_two_sided_ranks, n), 1, values, np.ones(points), per_point=True
    )
    ranks = map_rows(_ascending, ranks, cost=points, columns=points, dtype=np.uint32)
    (ranks,) = persist("Ranking", ranks) if is_lazy(ranks) else (ranks,)
    more_extreme, ties, done = np.zeros(n, np.int64), np.full(n, n), 0
    while done < points and (tied := ties > 1).any():
        width = int(np.clip(memory_budget() // (16 * tied.sum()), 1, 4 + done))
        (keys,) = compute("Ordering", take_rows(ranks[:, done : done + width], tied))
        rows, done = np.flatnonzero(tied), done + width
        order = np.lexsort([*keys.T[::-1], more_extreme[rows]])
        rows, keys = rows[order], keys[order]
        old_group = np.append(True, np.diff(more_extreme[rows]) > 0)
        new_group = old_group | np.append(True, (keys[1:] != keys[:-1]).any(axis=1))
        old_start, new_start = (
            np.maximum.accumulate(np.arange(len(rows)) * s) for s in (old_group, new_group)
        )
        more_extreme[rows] += new_start - old_start
        ties[rows] = np.bincount(new_start)[new_start]
    return (1 + more_extreme + (ties - 1) / 2) / n


def _score(middle: np.ndarray, width: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return 1 / (1 + r), for each curve's largest distance r from the band's middle, in widths.

    ``rows`` is (curves, points), the middle and the width are (points,), and the result (curves,).
    """
    with np.errstate(over="ignore"):
        return np.asarray(1 / (1 + (np.abs(mask_incomplete(rows) - middle) / width).max(axis=1)))


class FunctionalBoxplot(PerGroupDetector):
    """Flags curves that touch or leave the inflated envelope of the deeper half of the sample.

    Sun and Genton (2011), ordered by extreme rank length (Myllymäki and others 2017). Where
    the central band has no width, the narrowest width elsewhere stands in. ``score_samples``
    is 1 / (1 + r), for a curve's largest distance r from the band's middle in band widths.

    Parameters
    ----------
    factor : float, default 1.5
        The fences lie this many band widths beyond the band.
    missing, grid, channel, dim : optional
        As for :class:`ProjectionDepth`.
    by, holidays : optional
        As for :class:`GroupedDepth`. A copy is fitted to each group, and kept in ``detectors_``.
    threshold : float in [0, 1], optional
        In place of the method's own cutoff: flag the curves that score below this.

    Attributes
    ----------
    median_, lower_, upper_ : ndarray
        The deepest curve, and the edges of the central band.
    erl_ : ndarray
        The extreme rank length depth of each curve in the fit.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D1", n=100, m=2)  # Two are shifted far.
    >>> labels = rpd.FunctionalBoxplot().fit_predict(curves)
    >>> labels[curves.label == 1].to_numpy()
    array([-1, -1])
    """

    def __init__(
        self,
        factor: float = 1.5,
        missing: str = "raise",
        *,
        grid: ArrayLike | None = None,
        channel: Hashable | None = None,
        dim: Hashable | None = None,
        by: By | None = None,
        holidays: str | None = None,
        threshold: float | None = None,
    ) -> None:
        self.factor = factor
        self.missing = missing
        self.grid = grid
        self.channel = channel
        self.dim = dim
        self.by = by
        self.holidays = holidays
        self.threshold = threshold

    def _fit_one(self, curves: Curves) -> None:
        check_number("factor", self.factor, 0, np.inf, "()")
        table = RankTable.from_reference(self._begin_fit(curves))
        complete = (
            completeness(curves.values) if table.n < len(curves) else np.ones(len(curves), bool)
        )
        values = take_rows(curves.values, complete).astype(np.float64)
        depths = extreme_rank_length(table, values)
        order, central = np.argsort(-depths, kind="stable"), np.zeros(table.n, bool)
        central[order[: -(-table.n // 2)]] = True
        band = take_rows(values, central)
        self.lower_, self.upper_ = compute("Central band", band.min(axis=0), band.max(axis=0))
        self.median_, self.erl_ = rows_at(values, order[:1])[0], np.full(len(curves), np.nan)
        self.erl_[complete] = depths

    def _band(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the middle and the width of the central band."""
        return self.lower_ / 2 + self.upper_ / 2, positive_scale(
            self.upper_ - self.lower_, self._grid
        )

    def _score_one(self, curves: Curves) -> Array:
        return self._map(partial(_score, *self._band()), curves, cost=len(self.lower_))

    def _threshold_one(self, scores: SortedValues) -> Threshold:
        reason = f"The fences lie {self.factor:g} widths beyond the band of the deeper half."
        return inclusive_threshold(1 / (1.5 + self.factor), "boxplot", reason)

    def _state_one(self) -> State:
        return {
            "median": self.median_,
            "lower": self.lower_,
            "upper": self.upper_,
            "erl": self.erl_,
        }

    def _restore_one(self, state: State) -> None:
        self.median_, self.erl_ = state["median"], state["erl"]
        self.lower_, self.upper_ = state["lower"], state["upper"]


def fences(boxplot: FunctionalBoxplot) -> np.ndarray:
    """Return the lower fence and the upper, a row each."""
    middle, width = boxplot._band()
    return middle + np.outer([-1, 1], (0.5 + boxplot.factor) * width)
