"""Scored curves in order of depth, and as rows of a table."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from .._chunked.resources import slices
from .._curves.origins import as_dates, date_coordinate
from .._io.results import column_of, rows_of
from .._text import point_names
from .inputs import Archive

_ROWS_AT_ONCE = 2**18
REASON_COLUMNS = {"odd_view": "view", "odd_value": "observed", "odd_expected": "expected"}


class Ranking:
    """Scores, with their depths and flags in memory."""

    def __init__(self, scores: xr.Dataset, archive: Archive) -> None:
        known = {name: archive.data[name].variable for name in archive.in_memory}
        self.scores = scores = scores.assign_coords(known)
        self._known: pd.DataFrame | None = None
        self.depths = scores.depth.to_numpy().ravel()
        self.flagged = (
            scores.outlier.to_numpy().ravel() if "outlier" in scores else np.zeros(0, bool)
        )
        data = archive.data
        self.points = point_names(data.t.to_numpy(), archive.recipe)
        self.channels = [dim for dim in data.dims[:-1] if dim not in scores.depth.dims]
        for dim in self.channels:
            self.points = [
                f"{channel} {point}" for channel in data[dim].to_numpy() for point in self.points
            ]

    @cached_property
    def dates(self) -> np.ndarray | None:
        depth = self.scores.depth
        name = date_coordinate({n: each for n, each in depth.coords.items() if each.ndim})
        if name is None:
            return None
        return as_dates(depth[name].variable.set_dims(depth.sizes).to_numpy().ravel())

    def column(self, name: str, positions: np.ndarray) -> np.ndarray:
        return column_of(self.scores, name, positions, "depth")

    def least_deep(self, count: int, start: int = 0) -> np.ndarray:
        """Positions from ``start`` on, from the least deep curve up."""
        depths = self.depths[start:]
        if not (count := min(count, int(np.isfinite(depths).sum()))):
            return np.empty(0, np.intp)
        least = np.flatnonzero(depths <= np.partition(depths, count - 1)[count - 1])
        return self.ordered(start + least)[:count]

    def outliers(self) -> np.ndarray:
        return self.ordered(np.flatnonzero(self.flagged))

    def ordered(self, positions: np.ndarray) -> np.ndarray:
        return positions[np.argsort(self.depths[positions], kind="stable")]

    def _rows(self, positions: np.ndarray) -> pd.DataFrame:
        """Labels cost a chunk each, and the summary, the list and the report want the same few."""
        if not 0 < len(positions) <= _ROWS_AT_ONCE:
            return rows_of(self.scores, positions, "depth")
        if len(new := np.setdiff1d(positions, [] if self._known is None else self._known.index)):
            self._known = pd.concat([self._known, rows_of(self.scores, new, "depth").set_axis(new)])
        assert self._known is not None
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
            # A label of the user's keeps its name.
            names = {old: old if new in table else new for old, new in REASON_COLUMNS.items()}
            table = table.rename(columns=names)
            last += names.values()
        return table[[*first, *(name for name in table if name not in first + last), *last]]

    def tables(self, positions: np.ndarray) -> Iterator[pd.DataFrame]:
        for part in slices(len(positions), _ROWS_AT_ONCE) or [slice(0)]:
            yield self.table(positions[part])

    def outlier_tables(self) -> Iterator[pd.DataFrame]:
        return (table.drop(columns="outlier") for table in self.tables(self.outliers()))
