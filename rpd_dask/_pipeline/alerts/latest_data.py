"""Which of a run's curves are its latest data, the subject of its alerts."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._curves.labels import factorize_block
from ..._io.periods import ResampleSpec
from ..._io.store.read import positions_where, rows_changed_since, scan_variables, values_at
from ..._report.fleet import HISTORY
from ..curve_source import CurveSource
from ..folder.record import AlertScope, Monitoring
from ..periods import NO_PERIOD, Periods, period_numbers
from ..scoring.ranking import Ranking
from .silence import SILENT_PERIODS, ReportingHistory


def merge_scopes(earlier: AlertScope, later: AlertScope) -> AlertScope:
    return earlier | AlertScope(
        after_revision=min(earlier["after_revision"], later["after_revision"]),
        dates=sorted({*earlier["dates"], *later["dates"]}),
        first=earlier["first"] or later["first"],
    )


class _ScopeScan(NamedTuple):
    """What a scan of the scores finds in the latest data."""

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
    """The curves of a ``given`` scope; or else the last period, or all if they have no dates."""

    ranking: Ranking
    given: AlertScope | None = None
    monitoring: Monitoring | None = None

    @property
    def archive(self) -> CurveSource:
        return self.ranking.archive

    @property
    def periods(self) -> Periods | None:
        return self.archive.periods if self.ranking.date is not None else None

    @property
    def _last(self) -> int | None:
        return self.periods.last if self.periods else None

    def _rows_within(self, first: int, last: int) -> np.ndarray:
        assert self.periods is not None
        assert self.ranking.date is not None
        if self.archive.day_index:
            days = self.periods.dates(np.array([first, last + 1])).astype(np.int64)
            return self.archive.rows_between(days[0], days[1] - 1)
        test = partial(_within, self.periods.spec, first, last)
        return positions_where(test, self.ranking.depth, self.ranking.date)

    def _numbers_at(self, rows: np.ndarray) -> np.ndarray:
        assert self.periods is not None
        return period_numbers(self.periods.spec, self.ranking.dates_at(rows))

    @cached_property
    def _has_just_begun(self) -> bool:
        """True if the last period has hardly begun, as when an export runs a little into it."""
        periods = self.periods
        if periods is None or periods.is_last_complete or not self.archive.recipe.get("time"):
            return False
        rows = self._rows_within(periods.last, periods.last)
        store = self.archive.store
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
        later = self.periods.table.index[self.periods.table.index > self._last]
        numbers = np.append(np.arange(self._last - self._has_just_begun, self._last + 1), later)
        return AlertScope(
            after_revision=self.archive.attributes.get("revision", 0),
            dates=self.periods.dates(numbers).astype(str).tolist(),
            first=True,
        )

    @cached_property
    def _scan(self) -> _ScopeScan:
        ranking = self.ranking
        spec = self.periods.spec if self.periods else None
        columns = ranking.depth, ranking.outlier, ranking.date
        if self.archive.day_index and self.periods:
            return self._scan_by_index(self.periods)
        revisions = self.archive.store.variables.get("revision")
        rows, counts = zip(
            *scan_variables(partial(_scan_scope, self.scope, spec), *columns, revisions),
            strict=True,
        )
        due = np.setdiff1d(np.concatenate(rows), self.archive.held_back)
        return _ScopeScan(due, pd.concat(counts).groupby(level=0).sum())

    def _scan_by_index(self, periods: Periods) -> _ScopeScan:
        rows = rows_changed_since(self.archive.store, self.scope["after_revision"])
        numbers = periods.spec.periods_of(np.array(self.scope["dates"], "M8[D]"))
        parts = [self._rows_within(number, number) for number in numbers]
        rows = np.unique(np.concatenate([rows, *parts]))
        is_noteworthy = self.ranking.is_flagged(rows) | np.isin(rows, self.ranking.unscored)
        return _ScopeScan(rows[is_noteworthy], pd.Series(self._numbers_at(rows)).value_counts())

    @property
    def in_scope(self) -> np.ndarray:
        """The positions of the flagged and the unscored curves, even if postponed."""
        return self._scan.noteworthy

    @cached_property
    def postponed(self) -> list[str]:
        """The date of a period that has just begun, and that is left to the next update."""
        if self.periods is None or self._last is None or not self._has_just_begun:
            return []
        if self._last - 1 not in self._scan.counts.index:  # Then it is all there is.
            return []
        return [str(self.periods.dates(self._last))]

    @cached_property
    def rows(self) -> np.ndarray:
        """The positions in ``in_scope`` of the curves that are due for an alert."""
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
        before = self.scope.get("after", self.periods.last_without(self._scan.counts))
        last = self._last - len(self.postponed)
        if before is None:
            before = int(self.periods.table.index[0])
        return range(min(before, last) + 1, last + 1)

    @cached_property
    def history(self) -> ReportingHistory | None:
        """The recent curves by id; None unless the same ids come period after period."""
        if self.periods is None or self._last is None:
            return None
        since = min(
            self.due.start - ReportingHistory.LOOK_BACK, self.due.stop - HISTORY - SILENT_PERIODS
        )
        rows = self._rows_within(since, self._last)
        codes = np.zeros(len(rows), np.int32)
        ids = pd.Index([""])
        if "id" in self.ranking.scores.coords:
            if "curve" in self.archive.data.dims:
                places, names = self.archive.id_codes(rows)
                codes, used = pd.factorize(pd.arrays.IntegerArray(places, places < 0))
                ids = names[used.to_numpy()]
            else:
                codes, ids = factorize_block(self.ranking.column("id", rows))
            rows = rows[codes >= 0]
            codes = codes[codes >= 0]
        daily = self.periods.spec.period == "day"
        history = ReportingHistory(rows, codes, ids, self._numbers_at(rows), daily)
        is_fleet = self.archive.recipe.get("time") or history.is_fleet()
        return history if len(rows) and is_fleet else None

    def silences(self, periods: range) -> pd.DataFrame:
        """Return each ``id`` and ``period`` that is silent, and the period ``heard`` last."""
        assert self.history is not None
        if self.monitoring is None:
            return self.history.silences(periods)
        is_usable = ~np.isin(self.history.rows, self.ranking.unscored)
        return self.history.silences_in(self.monitoring.incidents, periods, is_usable)
