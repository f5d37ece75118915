"""Curves in the context of their ids' other days."""

from dataclasses import dataclass

import numpy as np

from ..._kernels.nearby_days import MOST_NEARBY, find_nearby, medians_of_rows, with_slack
from .habits import Habits
from .table import KINDS, Rows

REACH_DAYS = 84
_NEARBY = MOST_NEARBY // np.array([1, 2, 2])  # Workdays, Saturdays or Sundays to compare with.
_LEAST_NEARBY = 4


def nearby_medians(values: np.ndarray, nearby: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """``values`` must come from ``with_slack``."""
    medians = np.array(otherwise, np.float32)
    if nearby.size:
        medians_of_rows(values, nearby, _LEAST_NEARBY, medians)
    return medians


def with_nearby(nearby: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The mask, with the days that the wanted ones are compared with."""
    if wanted.all():
        return wanted
    needed = np.append(wanted, False)
    needed[nearby[wanted]] = True
    return needed[:-1]


@dataclass(frozen=True)
class Context:
    """Complete curves. If they are dated, all that there are of their ids."""

    habits: Habits
    ids: np.ndarray
    kinds: np.ndarray
    forms: np.ndarray  # With slack.
    idle: np.ndarray
    nearby: np.ndarray  # For each curve, the rows of its nearest days of the same kind, up to a -1.

    @classmethod
    def of(
        cls, rows: Rows, habits: Habits, last_day: float, wanted: np.ndarray | None = None
    ) -> "Context":
        """Days after ``last_day`` look only back, so that later data never changes a score.

        With the mask ``wanted``, only the curves that it needs get their forms.
        """
        ids, kinds = habits.places(rows.keys), rows.kinds
        idle, days = habits.idle(rows, ids), np.ascontiguousarray(rows.days)
        (dated,) = np.nonzero(~idle & ~np.isnan(days))
        nearby = np.full((len(ids), _NEARBY.max() if len(dated) else 0), -1, np.int32)
        if len(dated):
            series = ids * KINDS + kinds
            order = dated[np.lexsort([days[dated], series[dated]])]
            find_nearby(order, series, days, _NEARBY[kinds], float(REACH_DAYS), last_day, nearby)
        if wanted is None or (needed := with_nearby(nearby, with_nearby(nearby, wanted))).all():
            forms = habits.forms(rows, ids)
        else:
            forms = np.zeros((len(ids), 2 * rows.values.shape[1]), np.float32)
            forms[needed] = habits.forms(Rows(*(column[needed] for column in rows)), ids[needed])
        return cls(habits, ids, kinds, with_slack(forms), idle, nearby)

    def profiles(self, rows: np.ndarray) -> np.ndarray:
        """The usual forms of each curve's id on its kind of day; NaN for a short history."""
        return self.habits.profiles[self.ids[rows], self.kinds[rows]]

    def recent(self, rows: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """The median forms of the nearby days, where there are enough."""
        return nearby_medians(self.forms, self.nearby[rows], otherwise)
