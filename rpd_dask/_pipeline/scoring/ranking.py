"""Scored curves in order of depth, and as rows of a table."""

from collections.abc import Hashable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..._base.model import Model
from ..._curves.ids_and_dates import as_dates, date_coordinate, run_starts
from ..._dask.resources import slices
from ..._dask.sorting import max_scores_in_memory
from ..._engine.reference import uniform_hash
from ..._io.store.day_index import DayIndex
from ..._io.store.read import column_of, positions_where, rows_of, scan_variables
from ..._outliers.outlier_types import OutlierTypes, find_types
from ..._summary_text import point_names
from ..curve_source import CurveSource

_ROWS_PER_BATCH = 2**18
REASON_COLUMNS = {"odd_view": "view", "odd_value": "observed", "odd_expected": "expected"}


class ScoreSummary(NamedTuple):
    n_scored: int
    least: float
    deepest: tuple[float, int]  # The depth, and minus the position, so that the first wins a tie.
    flagged: np.ndarray  # Ascending positions,
    depths: np.ndarray  # and their depths.


def _summarize_scores(start: int, depths: np.ndarray, flagged: np.ndarray | None) -> ScoreSummary:
    rows = np.empty(0, np.intp) if flagged is None else np.flatnonzero(flagged)
    if not (n := int(np.isfinite(depths).sum())):
        return ScoreSummary(0, np.inf, (-np.inf, 0), start + rows, depths[rows])
    most = np.nanmax(depths)
    deepest = float(most), -start - int((depths == most).argmax())
    return ScoreSummary(n, float(np.nanmin(depths)), deepest, start + rows, depths[rows])


def _least(count: int, since: int, start: int, depths: np.ndarray) -> tuple[np.ndarray, ...]:
    rows = np.flatnonzero(np.isfinite(depths))
    rows = rows[np.searchsorted(rows, since - start) :]
    if len(rows) > count:
        rows = rows[depths[rows] <= np.partition(depths[rows], count - 1)[count - 1]]
    rows = rows[np.argsort(depths[rows], kind="stable")[:count]]
    return start + rows, depths[rows]


def _sampled(rate: float, start: int, depths: np.ndarray) -> np.ndarray:
    positions = start + np.flatnonzero(np.isfinite(depths))
    return positions[uniform_hash(positions) < rate]


def _histogram(
    limits: tuple[float, float], bins: int, start: int, depths: np.ndarray
) -> np.ndarray:
    return np.histogram(depths, bins, limits)[0]


def _by_day(
    start: int, depths: np.ndarray, flagged: np.ndarray | None, labels: np.ndarray
) -> pd.DataFrame:
    runs = run_starts(labels)
    columns = {
        "count": np.diff(runs, append=len(labels)),
        "least": np.fmin.reduceat(depths, runs),
        "flagged": False if flagged is None else np.logical_or.reduceat(flagged, runs),
    }
    return _one_row_a_day(pd.DataFrame(columns, as_dates(labels[runs])))


def _one_row_a_day(table: pd.DataFrame) -> pd.DataFrame:
    return table.groupby(level=0).agg({"count": "sum", "least": "min", "flagged": "max"})


def _rounded_expected(expected: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Round each expected value to the digits that matter.

    Those are four, or enough for three of its distance from the reading. The rest is noise.
    """
    rounded, rows = expected.copy(), np.flatnonzero(np.isfinite(expected) & (expected != 0))
    values = expected[rows].astype(float)
    with np.errstate(divide="ignore"):
        size, distance = np.floor(np.log10(np.abs([values, observed[rows] - values])))
    digits = np.fmax(np.maximum(4, size + 1), size - distance + 3).clip(max=7).astype(int)
    rounded[rows] = [float(f"{value:.{n}g}") for value, n in zip(values, digits, strict=True)]
    return rounded


def with_short_scores(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its scores rounded to six digits, for the lists that people read.

    The summary and the files of scores keep every digit.
    """
    names = table.columns.intersection(["depth", "outlyingness"])
    short = {name: table[name].astype(float).map("{:.6g}".format).astype(float) for name in names}
    return table.assign(**short)


class Ranking:
    """Reductions of scores, so that of many curves only the outliers are held."""

    def __init__(self, scores: xr.Dataset, archive: CurveSource) -> None:
        self.archive, rows = archive, slice(scores.sizes.get("curve"))
        known = {name: archive.data[name].variable[rows] for name in archive.in_memory}
        scores, self.n = scores.assign_coords(known), scores.depth.size
        self._date = date_coordinate({n: c for n, c in scores.depth.coords.items() if c.ndim})
        if self.n <= max_scores_in_memory():  # They are gone through several times.
            names = {"depth", "outlier"} if archive.day_index else {"depth", "outlier", self._date}
            for name in names & set(scores.variables):
                scores.variables[name].load()
        self.scores, self._known = scores, pd.DataFrame()
        self.depth, self.outlier = scores.variables["depth"], scores.variables.get("outlier")
        self.date = scores.variables.get(self._date)
        self.types: OutlierTypes | None = None  # In the order of ``summary.flagged``.
        data = archive.data
        self.points = point_names(data.t.to_numpy(), archive.recipe)
        self.channels = [dim for dim in data.dims[:-1] if dim not in scores.depth.dims]
        for dim in self.channels:
            self.points = [
                f"{channel} {point}" for channel in data[dim].to_numpy() for point in self.points
            ]

    @cached_property
    def summary(self) -> ScoreSummary:
        counts, least, deepest, flagged, depths = zip(
            *scan_variables(_summarize_scores, self.depth, self.outlier), strict=True
        )
        return ScoreSummary(
            sum(counts), min(least), max(deepest), *map(np.concatenate, (flagged, depths))
        )

    @cached_property
    def days(self) -> pd.DataFrame | None:
        """Each day's ``count`` of curves, its ``least`` depth, and whether any is ``flagged``."""
        if self.date is None or not self.n:
            return None
        if index := self._day_index():
            starts = index.stops - index.sizes
            flagged = np.isin(
                np.arange(len(starts)), index.stops.searchsorted(self.summary.flagged, "right")
            )
            least = np.fmin.reduceat(self.depth.to_numpy(), starts)
            columns = {"count": index.sizes, "least": least, "flagged": flagged}
            return _one_row_a_day(pd.DataFrame(columns, index.days.astype("M8[D]")))
        days = _one_row_a_day(
            pd.concat(scan_variables(_by_day, self.depth, self.outlier, self.date))
        )
        return days if len(days) else None

    def _day_index(self) -> DayIndex | None:
        """Return the store's index, if it can stand in for the dates of scores in memory."""
        index = self.archive.day_index
        return index if index and index.stops[-1] == self.n <= max_scores_in_memory() else None

    @cached_property
    def unscored(self) -> np.ndarray:
        """The curves that are due, and have no score."""
        if self.summary.n_scored == self.n:
            return np.empty(0, np.intp)
        return np.setdiff1d(positions_where(np.isnan, self.depth), self.archive.held_back)

    def sort_outliers(self, model: Model) -> None:
        """Give the flagged curves their types, if the model is refined. This reads them all."""
        if model.is_detector and model.is_refined:
            curves = model.query(self.archive.lazy())
            self.types = find_types(model, curves, None, self.summary.flagged)

    def column(self, name: Hashable, positions: np.ndarray) -> np.ndarray:
        return column_of(self.scores, name, positions, "depth")

    def dates_at(self, positions: np.ndarray) -> np.ndarray:
        if index := self.archive.day_index:
            return index.days_at(positions).astype("M8[D]")
        return as_dates(self.column(self._date, positions))

    def is_flagged(self, positions: np.ndarray) -> np.ndarray:
        return np.isin(positions, self.summary.flagged)

    def is_interim(self, positions: np.ndarray) -> np.ndarray:
        """Tell whether each curve is judged on its period so far, and will be judged again."""
        if not (date := self.scores.attrs.get("interim")):
            return np.zeros(len(positions), bool)
        return np.isin(positions, self.archive.rows_with_gaps_on(date))

    def least_deep(self, count: int, start: int = 0) -> np.ndarray:
        """Return the positions of the ``count`` least deep curves from ``start`` on.

        The least deep comes first.
        """
        parts = scan_variables(partial(_least, count, start), self.depth)
        positions, depths = map(np.concatenate, zip(*parts, strict=True))
        return np.asarray(positions[np.argsort(depths, kind="stable")[:count]])

    def sample(self, size: int) -> np.ndarray:
        """Return the positions of about ``size`` scored curves at random, and of the deepest."""
        parts = scan_variables(partial(_sampled, size / max(1, self.summary.n_scored)), self.depth)
        return np.union1d(np.concatenate(parts), [-self.summary.deepest[1]])

    def histogram(self, limits: tuple[float, float], bins: int) -> tuple[np.ndarray, np.ndarray]:
        """Count the depths in each bin, for all curves and for the flagged ones."""
        counts = np.sum(scan_variables(partial(_histogram, limits, bins), self.depth), axis=0)
        return counts, _histogram(limits, bins, 0, self.summary.depths)

    @cached_property
    def _outliers(self) -> np.ndarray:
        return self.summary.flagged[np.argsort(self.summary.depths, kind="stable")]

    def outliers(self, among: np.ndarray | None = None) -> np.ndarray:
        """Return the positions of the flagged curves, from the least deep up."""
        return self._outliers if among is None else self._outliers[np.isin(self._outliers, among)]

    def _rows(self, positions: np.ndarray) -> pd.DataFrame:
        """Return the scores and labels at these positions, and keep them for later calls.

        Labels cost a chunk each, and the summary, the list and the report want the same few.
        """
        if not 0 < len(positions) <= _ROWS_PER_BATCH or len(self._known) > _ROWS_PER_BATCH:
            return rows_of(self.scores, positions, "depth")
        if len(new := np.setdiff1d(positions, self._known.index).astype(np.intp)):
            found = rows_of(self.scores, new, "depth").set_axis(new)
            self._known = pd.concat([self._known, found]) if len(self._known) else found
        return self._known.loc[positions].reset_index(drop=True)

    def table(self, positions: np.ndarray) -> pd.DataFrame:
        table = self._rows(positions)
        last = [name for name in ("gaps", "depth", "outlyingness", "outlier") if name in table]
        first = [name for name in ("id", "date", "weekday") if name in table]
        if "odd_point" in table:
            table["odd_at"] = np.array([*self.points, ""], object)[table.pop("odd_point")]
            last.append("odd_at")
        if "odd_view" in table:
            views = [*self.scores.odd_view.attrs["flag_meanings"].split(), ""]
            table["odd_view"] = np.array(views, object)[table["odd_view"]]
            table["odd_expected"] = _rounded_expected(
                table.odd_expected.to_numpy(), table.odd_value.to_numpy()
            )
            # A label of the user's keeps its name.
            names = {old: old if new in table else new for old, new in REASON_COLUMNS.items()}
            table = table.rename(columns=names)
            last += names.values()
            last.append("interim_" if "interim" in table else "interim")
            table[last[-1]] = self.is_interim(positions)
        return table[[*first, *(name for name in table if name not in first + last), *last]]

    def all_tables(self) -> Iterator[pd.DataFrame]:
        for part in slices(self.n, _ROWS_PER_BATCH) or [slice(0, 0)]:
            yield self.table(np.arange(part.start, part.stop))

    def outlier_tables(self) -> Iterator[pd.DataFrame]:
        for part in slices(len(self._outliers), _ROWS_PER_BATCH) or [slice(0)]:
            positions = self._outliers[part]
            table = with_short_scores(self.table(positions).drop(columns="outlier"))
            if self.types is not None:
                name = "odd_type" if "type" in table else "type"  # A user's label keeps its name.
                table[name] = self.types.types[self.summary.flagged.searchsorted(positions)]
            yield table
