"""Which rows a fit uses, and for what. That depends on positions and labels, never on chunks."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..._chunked.blocks import Array, collect, is_lazy, map_rows, reduce_blocks
from ..._chunked.resources import memory_budget
from ..._curves.calendar import day_kinds
from ..._curves.gaps import complete_rows
from ..._engine.survey import priorities
from ..._errors import TooFewCurvesError
from ..._models.estimator import LEAST_CURVES
from .census import counts_of, summed
from .table import DAY, GROUP, KEY, KINDS, MARK, VALUES

SAMPLED, FOR_OFFSETS, FOR_COMBINATION = 1, 2, 4  # The bits of a row's mark.
POSITION = GROUP  # Within one group's fit, that column is free.
_MOST_SAMPLED, _LEAST_SAMPLED, _SAMPLED_VALUES = 2**14, 512, 2**22
_PER_ID_UNDATED, _PER_CELL = 500, 24

_Counted = tuple[pd.Series, float]  # Complete curves by id and kind of day, and the last day.


def _count(holidays: str | None, block: np.ndarray, start: int) -> _Counted:
    cells = block[:, KEY].astype(np.int64) * KINDS + day_kinds(block[:, DAY], holidays)
    last_day = np.fmax.reduce(block[:, DAY], initial=-np.inf)
    return counts_of(cells[complete_rows(block[:, VALUES:])]), float(last_day)


def _merged(parts: list[_Counted]) -> _Counted:
    return summed([cells for cells, _ in parts]), max(day for _, day in parts)


@dataclass(frozen=True)
class Plan:
    keys: np.ndarray  # In order.
    counts: np.ndarray  # (ids, kinds): of complete curves
    size: int  # Of the sample.
    dated: bool
    last_day: float
    holidays: str | None

    @classmethod
    def of(cls, table: Array, dated: bool, holidays: str | None) -> "Plan":
        cells, last_day = reduce_blocks("Reading labels", partial(_count, holidays), _merged, table)
        if (n := int(cells.sum())) < LEAST_CURVES:
            raise TooFewCurvesError(
                f"Too few curves: the detector needs at least {LEAST_CURVES} complete ones, "
                f"and got {n} (n_samples = {n})."
            )
        each_key, kinds = np.divmod(cells.index.to_numpy(), KINDS)
        keys, ids = np.unique(each_key.astype(np.float64), return_inverse=True)
        counts = np.zeros((len(keys), KINDS), np.int64)
        counts[ids, kinds] = cells
        size = np.clip(_SAMPLED_VALUES // (table.shape[1] - VALUES), _LEAST_SAMPLED, _MOST_SAMPLED)
        return cls(keys, counts, int(size), dated, last_day if dated else -np.inf, holidays)

    def marked(self, table: Array) -> Array:
        """The rows get their marks and positions. Unused ones are left out, or lose their keys."""
        totals = self.counts.sum(axis=1)
        used = totals.sum() if self.dated else self.size + totals.clip(max=_PER_ID_UNDATED).sum()
        if is_lazy(table) and used * table[:1].nbytes > memory_budget() // 4:
            return map_rows(self._mark, table, cost=1, columns=table.shape[1])
        return np.concatenate(collect("Reading curves", self._used, table))

    def _used(self, block: np.ndarray, start: int) -> np.ndarray:
        marked = self._mark(block, start)
        return marked[~np.isnan(marked[:, KEY])]

    def _mark(self, block: np.ndarray, start: int) -> np.ndarray:
        ids, totals = pd.Index(self.keys).get_indexer(block[:, KEY]), self.counts.sum(axis=1)
        positions = start + np.arange(len(block))
        chance, kinds = priorities(positions), day_kinds(block[:, DAY], self.holidays)
        sampled = chance < self.size / totals.sum()
        # With one id, the sample comes free, and its offsets are then as good as they can be.
        for_offsets = sampled | (chance * self.counts[ids, kinds] < _PER_CELL)
        # Dated curves are scored with their nearby days, so whole ids are taken. Keys are random.
        whole = (totals.cumsum() - totals < self.size)[ids] if self.dated else sampled
        marks = sampled * SAMPLED + for_offsets * FOR_OFFSETS + whole * FOR_COMBINATION
        used = self.dated | (marks > 0) | (chance * totals[ids] < _PER_ID_UNDATED)
        block = block.copy()
        block[:, POSITION], block[:, MARK] = positions, marks
        block[~(used & complete_rows(block[:, VALUES:])), KEY] = np.nan
        return block
