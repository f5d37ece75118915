"""What a run found: the ranked curves, and the summary for people and schedulers."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator

from .._chunked.resources import slices
from .._io.results import rows_of
from .._models.interface import Model
from .._models.parts import ReferenceGroups
from .._text import listing, point_names
from .._version import VERSION
from .fingerprints import parameters
from .inputs import Archive

_LEAST_DEEP = 12
_UNSCORED_LOOKED_AT = 1000
_ROWS_AT_ONCE = 2**18
_MOST_REMEMBERED = 20_000
_REASON_COLUMNS = {"odd_view": "view", "odd_value": "observed", "odd_expected": "expected"}


class Ranking:
    """Scores, with their depths and flags in memory."""

    def __init__(self, scores: xr.Dataset, archive: Archive) -> None:
        self.scores = scores
        self._known: pd.DataFrame | None = None
        self.depths = scores.depth.to_numpy().ravel()
        self.flagged = (
            scores.outlier.to_numpy().ravel() if "outlier" in scores else np.zeros(0, bool)
        )
        data = archive.data
        self.points = point_names(data.t.to_numpy(), archive.attributes.get("recipe", {}))
        self.channels = [dim for dim in data.dims[:-1] if dim not in scores.depth.dims]
        for dim in self.channels:
            self.points = [
                f"{channel} {point}" for channel in data[dim].to_numpy() for point in self.points
            ]

    def least_deep(self, count: int) -> np.ndarray:
        """Positions, from the least deep curve up."""
        count = min(count, int(np.isfinite(self.depths).sum()))
        if not count:
            return np.empty(0, np.intp)
        return self._ordered(
            np.flatnonzero(self.depths <= np.partition(self.depths, count - 1)[count - 1])
        )[:count]

    def outliers(self) -> np.ndarray:
        return self._ordered(np.flatnonzero(self.flagged))

    def _ordered(self, positions: np.ndarray) -> np.ndarray:
        return positions[np.argsort(self.depths[positions], kind="stable")]

    def _rows(self, positions: np.ndarray) -> pd.DataFrame:
        """Labels cost a chunk each, and the summary, the list and the report want the same few."""
        if not 0 < len(positions) <= _MOST_REMEMBERED:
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
            names = {old: old if new in table else new for old, new in _REASON_COLUMNS.items()}
            table = table.rename(columns=names)
            last += names.values()
        return table[[*first, *(name for name in table if name not in first + last), *last]]

    def tables(self, positions: np.ndarray) -> Iterator[pd.DataFrame]:
        for part in slices(len(positions), _ROWS_AT_ONCE) or [slice(0)]:
            yield self.table(positions[part])

    def outlier_tables(self) -> Iterator[pd.DataFrame]:
        return (table.drop(columns="outlier") for table in self.tables(self.outliers()))


def records(table: pd.DataFrame) -> list[dict[str, object]]:
    """Rows as JSON values: dates as text, and null for what is missing or infinite."""
    columns = {}
    for name, column in table.items():
        plain = column if column.dtype.kind in "biuf" else column.astype(str)
        known = np.isfinite(column) if column.dtype.kind == "f" else column.notna()
        columns[str(name)] = plain.astype(object).where(known, None)
    return list(pd.DataFrame(columns).to_dict("records"))


def describe_model(estimator: BaseEstimator) -> dict[str, object]:
    described: dict[str, object] = {"model": parameters(estimator)}
    if not hasattr(estimator, "score_samples"):  # A classifier.
        return described
    model = Model(estimator)
    groups, thresholds = model.groups, model.thresholds
    if groups.named:
        skipped = {str(name): reason for name, reason in groups.skipped.items()}
        described |= {"groups": len(groups), "skipped_groups": skipped}
        if thresholds:
            pairs = zip(groups.names, thresholds, strict=True)
            described["thresholds"] = {str(name): each.depth for name, each in pairs}
    elif thresholds:
        (only,) = thresholds
        described |= {"threshold": only.depth, "rule": only.rule, "reason": only.reason}
    return described


def summarize(ranking: Ranking, archive: Archive, model: Model) -> dict[str, Any]:
    n, scored = len(ranking.depths), int(np.isfinite(ranking.depths).sum())
    read: dict[str, object] = {
        key: archive.attributes[key] for key in ("input", "curves") if key in archive.attributes
    }
    summary: dict[str, Any] = {
        "version": VERSION,
        "n_curves": n,
        "n_points": len(ranking.points),
        "n_scored": scored,
        "n_unscored": n - scored,
        "n_outliers": int(ranking.flagged.sum()) if "outlier" in ranking.scores else None,
        **read,
        **describe_model(model.estimator),
        "least_deep": records(ranking.table(ranking.least_deep(_LEAST_DEEP))),
    }
    warnings = archive.warnings
    if skipped := summary.get("skipped_groups"):
        warnings.append(
            f"These groups could not be fitted, and have no scores: {listing(skipped)}."
        )
    if n > scored:
        cause = "for gaps or for want of a fitted group" if "groups" in summary else "for gaps"
        warnings.append(f"Curves left unscored, {cause}: {n - scored:,}.")
        if unknown := _unknown_groups(ranking, model.groups):
            warnings.append(f"The model has never seen the groups {listing(unknown)}.")
    return summary | {"warnings": warnings}


def _unknown_groups(ranking: Ranking, groups: ReferenceGroups) -> list[Hashable]:
    """Among the latest unscored curves; to read every label would slow an update."""
    if not groups.named:
        return []
    latest = ranking.table(np.flatnonzero(np.isnan(ranking.depths))[-_UNSCORED_LOOKED_AT:])
    return groups.unknown(latest[groups.by].to_numpy()) if groups.by in latest else []
