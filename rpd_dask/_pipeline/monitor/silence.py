"""Which ids reported in which periods, and which fell silent."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..periods import SILENT_PERIODS

_WEEKS_COMPARED = 3


@dataclass(frozen=True)
class ReportingHistory:
    """The curves of the recent periods, by id."""

    rows: np.ndarray
    codes: np.ndarray  # Each row's place in ``ids``.
    ids: pd.Index
    periods: np.ndarray
    daily: bool

    LOOK_BACK = 7 * _WEEKS_COMPARED  # Periods that must come before the first that is asked about.

    @cached_property
    def _cells(self) -> np.ndarray:
        return np.sort(pd.unique(_cell(self.codes, self.periods)))

    def _has(self, cells: np.ndarray) -> np.ndarray:
        return np.asarray(self._cells.take(self._cells.searchsorted(cells), mode="clip") == cells)

    def is_fleet(self) -> bool:
        """Samples that happen to have a date, and an id each, are not expected back."""
        return len(self._cells) >= max(0.9 * len(self.rows), 2 * len(self.ids))

    def silences(self, first: int, last: int) -> pd.DataFrame:
        """Each ``code`` and ``period`` that lacks a curve, and the period ``heard`` last."""
        codes, periods = _split(self._cells)
        ends = np.append(codes[1:] != codes[:-1], True)
        following = np.where(ends, last + 1, np.roll(periods, -1)).clip(max=last + 1)
        counts = (following - periods - 1).clip(0, SILENT_PERIODS)
        before = np.arange(len(codes)).repeat(counts)
        steps = np.arange(len(before)) - (counts.cumsum() - counts)[before] + 1
        found = pd.DataFrame(
            {"code": codes[before], "period": periods[before] + steps, "heard": periods[before]}
        )
        found = found[found.period >= first]
        if not self.daily:
            return found
        # An id that never reports on a weekday, like a shop on Sundays, is not missed on it.
        code, period = found.code.to_numpy(), found.period.to_numpy()
        known_since = periods[np.searchsorted(codes, code)]
        weeks = range(1, _WEEKS_COMPARED + 1)
        came = [self._has(_cell(code, period - 7 * week)) for week in weeks]
        return found[np.any(came, axis=0) | (known_since > period - 14)]


def _cell(codes: np.ndarray, periods: np.ndarray) -> np.ndarray:
    return (codes.astype(np.int64) << 32) + (periods + 2**31)


def _split(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return cells >> 32, (cells & (2**32 - 1)) - 2**31
