"""Where each day's curves lie in a store, so that a night need not read the dates of all."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._dask.resources import slices
from .editor import StoreEditor

KEY = "day_index"
_MAX_RUNS = 2**15  # A store that needs more is not in order of date, and gets no index.
_ROWS_PER_BATCH = 2**20


@dataclass(frozen=True)
class DayIndex:
    """The runs of rows that share a date, in the order of the store."""

    days: np.ndarray  # Counted from 1970.
    stops: np.ndarray  # The end of each run's rows.
    reporting: np.ndarray  # How many of its curves have a reading.
    revisions: np.ndarray  # The latest append that changed any of them.

    @classmethod
    def of_store(cls, attributes: Mapping[str, Any]) -> Self | None:
        runs = attributes.get(KEY)
        return cls(*np.array(runs, np.int64).T) if runs else None

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.stops, prepend=0)

    def rows(self, chosen: np.ndarray) -> np.ndarray:
        """Return the rows of the runs that this mask selects."""
        sizes = self.sizes[chosen]
        return np.arange(sizes.sum()) + (self.stops[chosen] - sizes.cumsum()).repeat(sizes)

    def days_at(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self.days[self.stops.searchsorted(rows, "right")])

    def table(self) -> pd.DataFrame:
        """Return the ``curves``, the ``reporting`` ones and the ``revision`` of each run."""
        columns = {"curves": self.sizes, "reporting": self.reporting, "revision": self.revisions}
        return pd.DataFrame(columns, self.days.astype("M8[D]"))


def index_attribute(editor: StoreEditor, before: Mapping[str, Any]) -> dict[str, object]:
    """Return the index of a draft. Of the store ``before``, the untouched runs are taken over."""
    if not editor.has_dates("date") or before.get(KEY, ()) is None:
        return {KEY: None}
    runs = [run for run in before.get(KEY, ()) if run[1] <= editor.first_changed]
    start = runs[-1][1] if runs else 0
    for part in slices(editor.length - start, _ROWS_PER_BATCH):
        rows = slice(start + part.start, start + part.stop)
        dates = editor.read("date", rows).astype("M8[D]")
        firsts = np.flatnonzero(np.append(True, dates[1:] != dates[:-1]))
        if np.isnat(dates).any() or len(runs) + len(firsts) > _MAX_RUNS:
            return {KEY: None}
        has_reading = editor.read("gaps", rows) < editor.points
        columns = [
            dates[firsts].astype(np.int64),
            rows.start + np.append(firsts[1:], len(dates)),
            np.add.reduceat(has_reading, firsts, dtype=np.int64),
            np.maximum.reduceat(editor.read("revision", rows), firsts),
        ]
        runs += np.column_stack(columns).tolist()
    return {KEY: runs}
