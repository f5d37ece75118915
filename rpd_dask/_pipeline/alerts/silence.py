"""Which ids are silent: those that lack a usable curve in a period in which one is expected.

In a run that is monitored, the incidents say who is expected, so that the alerts, the report and
the messages agree. In any other, it is whoever has reported lately, and on that weekday.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..folder.record import Incident, id_text

SILENT_PERIODS = 7  # Without incidents, an id is missed for so long after its last curve.
_WEEKS_COMPARED = 3
_COLUMNS = ["id", "period", "heard"]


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
        """Tell whether ids recur. Samples that each have a date and an id are not expected back."""
        return len(self._cells) >= max(0.9 * len(self.rows), 2 * len(self.ids))

    def silences(self, asked: range) -> pd.DataFrame:
        """Return each ``id`` and ``period`` that lacks a curve, and the period ``heard`` last."""
        codes, periods = _split(self._cells)
        ends = np.append(codes[1:] != codes[:-1], True)
        following = np.where(ends, asked.stop, np.roll(periods, -1)).clip(max=asked.stop)
        counts = (following - periods - 1).clip(0, SILENT_PERIODS)
        before = np.arange(len(codes)).repeat(counts)
        steps = np.arange(len(before)) - (counts.cumsum() - counts)[before] + 1
        code = codes[before]
        period = periods[before] + steps
        is_missed = period >= asked.start
        if self.daily:  # An id that never reports on a weekday, like a shop, is not missed on it.
            known_since = periods[np.searchsorted(codes, code)]
            weeks = range(1, _WEEKS_COMPARED + 1)
            came = [self._has(_cell(code, period - 7 * week)) for week in weeks]
            is_missed &= np.any(came, axis=0) | (known_since > period - 14)
        columns = {"id": self.ids[code], "period": period, "heard": periods[before]}
        return pd.DataFrame(columns)[is_missed]

    def silences_in(
        self, incidents: Sequence[Incident], asked: range, is_usable: np.ndarray
    ) -> pd.DataFrame:
        """Return each ``id`` and ``period`` of a silent incident, and the period ``heard`` last.

        Days with a usable curve are left out. ``is_usable`` is a mask of the ``rows``.
        """
        incidents = [incident for incident in incidents if incident.kind == "silent"]
        codes = {id_text(name): code for code, name in enumerate(self.ids)}
        usable = pd.Index(_cell(self.codes, self.periods)[is_usable]).unique()
        silent = {}
        for incident in incidents:
            start = _day_number(incident.start)
            stop = _day_number(incident.closed) if incident.closed else asked.stop
            days = np.arange(max(start, asked.start), min(stop, asked.stop))
            for name in incident.members if len(days) else ():
                code = codes.get(name, -1)
                label = name if code < 0 else self.ids[code]
                for day, cell in zip(days, _cell(np.array(code), days).tolist(), strict=True):
                    if cell not in usable:
                        silent[label, day] = start - 1
        table = pd.DataFrame([(*key, heard) for key, heard in silent.items()], columns=_COLUMNS)
        return table.astype({"id": object, "period": np.int64, "heard": np.int64})


def _day_number(date: str) -> int:
    return int(np.datetime64(date, "D").astype(np.int64))


def _cell(codes: np.ndarray, periods: np.ndarray) -> np.ndarray:
    return (codes.astype(np.int64) << 32) + (periods + 2**31)


def _split(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return cells >> 32, (cells & (2**32 - 1)) - 2**31
