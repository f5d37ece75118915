"""Which of a run's curves are its latest data, the subject of its alerts."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict

import numpy as np
import pandas as pd

from .._curves.labels import factorize_block
from .._io.results import values_at
from .._report.fleet import HISTORY
from .fleet import NO_PERIOD, REACH, Attendance, Periods
from .inputs import Archive
from .ranking import Ranking


class Scope(TypedDict):
    """Kept in the summary, so that a later command finds the same curves again."""

    after_revision: int  # The curves that a later append changed,
    dates: list[str]  # and those of the periods that start on these dates.
    first: bool  # Whether this is a whole run's, and not an update's.


def joined(earlier: Scope, later: Scope) -> Scope:
    return Scope(
        after_revision=min(earlier["after_revision"], later["after_revision"]),
        dates=sorted({*earlier["dates"], *later["dates"]}),
        first=earlier["first"] or later["first"],
    )


@dataclass
class Latest:
    """Without a ``given`` scope: the last period, or all curves if they have no dates."""

    ranking: Ranking
    archive: Archive
    given: Scope | None = None

    @cached_property
    def periods(self) -> Periods | None:
        if (dates := self.ranking.dates) is None or np.isnat(dates).all():
            return None
        recipe = self.archive.recipe
        return Periods.of(dates, recipe["period"] if recipe.get("time") else None)

    @cached_property
    def _last(self) -> int | None:
        return self.periods.last() if self.periods else None

    @cached_property
    def _has_just_begun(self) -> bool:
        """An export of one day often runs a little into the next."""
        if self.periods is None or not self.archive.recipe.get("time"):
            return False
        rows, store = np.flatnonzero(self.periods.numbers == self._last), self.archive.store
        begun = store.sizes["t"] // 4
        if not begun or values_at(store.gaps.variable, rows).min() < store.sizes["t"] - begun:
            return False
        return not values_at(store.readings.variable, rows)[..., begun:].any()

    @cached_property
    def scope(self) -> Scope:
        if self.given is not None:
            return self.given
        if self.periods is None or self._last is None:
            return Scope(after_revision=-1, dates=[], first=True)
        numbers = np.arange(self._last - self._has_just_begun, self._last + 1)
        return Scope(
            after_revision=self.archive.attributes.get("revision", 0),
            dates=self.periods.dates(numbers).astype(str).tolist(),
            first=True,
        )

    @cached_property
    def in_scope(self) -> np.ndarray:
        store, n = self.archive.store, len(self.ranking.depths)
        revisions = store.revision.to_numpy() if "revision" in store else np.zeros(n, np.int8)
        chosen = revisions > self.scope["after_revision"]
        if self.periods is not None and self.scope["dates"]:
            numbers = self.periods.timing.periods_of(np.array(self.scope["dates"], "M8[D]"))
            chosen |= np.isin(self.periods.numbers, numbers)
        return np.asarray(chosen)

    @cached_property
    def put_off(self) -> list[str]:
        """The date of a period that has just begun, and that is left to the next update."""
        if self.periods is None or self._last is None or not self._has_just_begun:
            return []
        if self._last - 1 not in self.periods.numbers[self.in_scope]:  # Then it is all there is.
            return []
        return [str(self.periods.dates(np.array(self._last)))]

    @cached_property
    def rows(self) -> np.ndarray:
        if self.periods is None or not self.put_off:
            return np.flatnonzero(self.in_scope)
        return np.flatnonzero(self.in_scope & (self.periods.numbers != self._last))

    @cached_property
    def due(self) -> range:
        """The periods by which the latest data has moved the calendar on."""
        if self.periods is None or self._last is None:
            return range(0)
        before, last = self.periods.last(~self.in_scope), self._last - len(self.put_off)
        if before is None:
            before = int(self.periods.numbers[self.periods.numbers != NO_PERIOD].min())
        return range(before + 1, last + 1)

    @cached_property
    def attendance(self) -> Attendance | None:
        """None unless curves of the same ids come period after period."""
        if self.periods is None or self._last is None:
            return None
        since = min(self.due.start - Attendance.LOOK_BACK, self.due.stop - HISTORY - REACH)
        numbers, scores = self.periods.numbers, self.ranking.scores
        rows = np.flatnonzero((numbers >= since) & (numbers <= self._last))
        codes, ids = np.zeros(len(rows), np.int32), pd.Index([""])
        if "id" in scores.coords:
            codes, ids = factorize_block(self.ranking.column("id", rows))
            rows, codes = rows[codes >= 0], codes[codes >= 0]
        found = Attendance(rows, codes, ids, numbers[rows], self.periods.timing.period == "day")
        return (
            found if len(rows) and (self.archive.recipe.get("time") or found.is_fleet()) else None
        )
