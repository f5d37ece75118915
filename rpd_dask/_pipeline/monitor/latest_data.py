"""Which of a run's curves are its latest data, the subject of its alerts."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from ..._curves.labels import factorize_block
from ..._io.periods import ResampleSpec
from ..._io.store.read import positions_where, scan_variables, values_at
from ..._report.fleet import HISTORY
from ..curve_source import CurveSource
from ..outputs.ranking import Ranking
from ..periods import NO_PERIOD, SILENT_PERIODS, PeriodNumbering, period_numbers
from .silence import ReportingHistory


class AlertScope(TypedDict):
    """Kept in the summary, so that a later command finds the same curves again."""

    after_revision: int  # The curves that a later append changed,
    dates: list[str]  # and those of the periods that start on these dates.
    first: bool  # Whether this is a whole run's, and not an update's.


def merge_scopes(earlier: AlertScope, later: AlertScope) -> AlertScope:
    return AlertScope(
        after_revision=min(earlier["after_revision"], later["after_revision"]),
        dates=sorted({*earlier["dates"], *later["dates"]}),
        first=earlier["first"] or later["first"],
    )


class _ScopeScan(NamedTuple):
    """In the latest data."""

    noteworthy: np.ndarray  # The positions of the flagged and of the unscored.
    counts: pd.Series  # Of curves, by period.


def _scan_scope(
    scope: AlertScope,
    spec: ResampleSpec | None,
    start: int,
    depths: np.ndarray,
    flagged: np.ndarray | None,
    dates: np.ndarray | None,
    revisions: np.ndarray | None,
) -> _ScopeScan:
    chosen = (np.zeros(len(depths)) if revisions is None else revisions) > scope["after_revision"]
    counts = pd.Series([], pd.Index([], np.int64), np.int64)
    if spec is not None and dates is not None:
        numbers = period_numbers(spec, dates)
        chosen |= np.isin(numbers, spec.periods_of(np.array(scope["dates"], "M8[D]")))
        counts = pd.Series(numbers[chosen]).value_counts().drop(NO_PERIOD, errors="ignore")
    noteworthy = np.isnan(depths) if flagged is None else np.isnan(depths) | flagged
    return _ScopeScan(start + np.flatnonzero(chosen & noteworthy), counts)


def _within(
    spec: ResampleSpec, first: int, last: int, _: np.ndarray, dates: np.ndarray
) -> np.ndarray:
    numbers = period_numbers(spec, dates)
    return (numbers >= first) & (numbers <= last)


@dataclass
class LatestData:
    """Without a ``given`` scope: the last period, or all curves if they have no dates."""

    ranking: Ranking
    archive: CurveSource
    given: AlertScope | None = None

    @cached_property
    def periods(self) -> PeriodNumbering | None:
        if (days := self.ranking.days) is None:
            return None
        recipe = self.archive.recipe
        return PeriodNumbering.from_days(
            days["count"], recipe["period"] if recipe.get("time") else None
        )

    @cached_property
    def _last(self) -> int | None:
        return self.periods.last() if self.periods else None

    def _rows_within(self, first: int, last: int) -> np.ndarray:
        assert self.periods is not None
        assert self.ranking.date is not None
        test = partial(_within, self.periods.spec, first, last)
        return positions_where(test, self.ranking.depth, self.ranking.date)

    def _numbers_at(self, rows: np.ndarray) -> np.ndarray:
        assert self.periods is not None
        return period_numbers(self.periods.spec, self.ranking.dates_at(rows))

    @cached_property
    def _has_just_begun(self) -> bool:
        """An export of one day often runs a little into the next."""
        if self._last is None or not self.archive.recipe.get("time"):
            return False
        rows, store = self._rows_within(self._last, self._last), self.archive.store
        begun = store.sizes["t"] // 4
        if not begun or values_at(store.gaps.variable, rows).min() < store.sizes["t"] - begun:
            return False
        return not values_at(store.readings.variable, rows)[..., begun:].any()

    @cached_property
    def scope(self) -> AlertScope:
        if self.given is not None:
            return self.given
        if self.periods is None or self._last is None:
            return AlertScope(after_revision=-1, dates=[], first=True)
        numbers = np.arange(self._last - self._has_just_begun, self._last + 1)
        return AlertScope(
            after_revision=self.archive.attributes.get("revision", 0),
            dates=self.periods.dates(numbers).astype(str).tolist(),
            first=True,
        )

    @cached_property
    def _found(self) -> _ScopeScan:
        ranking, spec = self.ranking, self.periods.spec if self.periods else None
        columns = ranking.depth, ranking.outlier, ranking.date
        revisions = self.archive.store.variables.get("revision")
        rows, counts = zip(
            *scan_variables(partial(_scan_scope, self.scope, spec), *columns, revisions),
            strict=True,
        )
        return _ScopeScan(np.concatenate(rows), pd.concat(counts).groupby(level=0).sum())

    @property
    def in_scope(self) -> np.ndarray:
        """The positions of the flagged and the unscored curves, even if postponed."""
        return self._found.noteworthy

    @cached_property
    def postponed(self) -> list[str]:
        """The date of a period that has just begun, and that is left to the next update."""
        if self.periods is None or self._last is None or not self._has_just_begun:
            return []
        if self._last - 1 not in self._found.counts.index:  # Then it is all there is.
            return []
        return [str(self.periods.dates(np.array(self._last)))]

    @cached_property
    def rows(self) -> np.ndarray:
        """Those of ``in_scope`` that are due for an alert."""
        if not self.postponed:
            return self.in_scope
        rows = self.in_scope
        is_judged_so_far = self.ranking.is_flagged(rows) & self.ranking.is_interim(rows)
        return rows[(self._numbers_at(rows) != self._last) | is_judged_so_far]

    @cached_property
    def due(self) -> range:
        """The periods by which the latest data has moved the calendar on."""
        if self.periods is None or self._last is None:
            return range(0)
        before, last = self.periods.last(self._found.counts), self._last - len(self.postponed)
        if before is None:
            before = int(self.periods.counts.index[0])
        return range(before + 1, last + 1)

    @cached_property
    def history(self) -> ReportingHistory | None:
        """None unless curves of the same ids come period after period."""
        if self.periods is None or self._last is None:
            return None
        since = min(
            self.due.start - ReportingHistory.LOOK_BACK, self.due.stop - HISTORY - SILENT_PERIODS
        )
        rows = self._rows_within(since, self._last)
        codes, ids = np.zeros(len(rows), np.int32), pd.Index([""])
        if "id" in self.ranking.scores.coords:
            codes, ids = factorize_block(self.ranking.column("id", rows))
            rows, codes = rows[codes >= 0], codes[codes >= 0]
        daily = self.periods.spec.period == "day"
        found = ReportingHistory(rows, codes, ids, self._numbers_at(rows), daily)
        return (
            found if len(rows) and (self.archive.recipe.get("time") or found.is_fleet()) else None
        )
