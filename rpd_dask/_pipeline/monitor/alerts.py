"""What needs a look in the latest data: odd curves, silent ids, and curves without a score."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._base.model import Model
from ..._curves.ids_and_dates import as_dates
from ..._io.export import widen_floats
from ..._io.periods import weekdays
from ..._text import format_names
from ..outputs.ranking import REASON_COLUMNS
from .latest_data import LatestData
from .rescoring import enough_history, unfitted_groups

OUTLIER, SILENT, UNSCORED = KINDS = ("outlier", "silent", "unscored")
_COLUMNS = ["id", "date", "kind", "reason"]


def alerts_of(latest: LatestData, model: Model) -> pd.DataFrame:
    """Outliers from the oddest on, then the silent and the unscored by date."""
    parts = [_outliers(latest), *_absent(latest), _unscored(latest, model)]
    names = [*_COLUMNS, *(name for name in parts[0] if name not in _COLUMNS)]
    # As objects, so that a column of whole numbers stays so beside rows that lack it.
    table = pd.concat([_plain(part) for part in parts], ignore_index=True).reindex(columns=names)
    return table.sort_values("kind", kind="stable", ignore_index=True)


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    stamps = [name for name in table if table[name].dtype.kind in "mM"]
    texts = {name: table[name].astype(str).where(table[name].notna()) for name in stamps}
    return widen_floats(table).assign(**texts).astype(object)


def _curves(latest: LatestData, rows: np.ndarray, kind: str) -> pd.DataFrame:
    table = latest.ranking.table(rows).drop(columns=["outlier", "outlyingness"])
    table = table.rename(columns={"kind": "kind_", "reason": "reason_"})  # A user's labels.
    if "date" not in table and latest.ranking.date is not None:
        table["date"] = latest.ranking.dates_at(rows)
    return table.assign(kind=kind, reason="")


def _outliers(latest: LatestData) -> pd.DataFrame:
    ranking = latest.ranking
    rows = ranking.outliers(latest.rows)
    table = _curves(latest, rows, OUTLIER)
    reasons = [f"oddest at {point}" if point else "" for point in table.odd_at]
    if "odd_view" in ranking.scores:
        views, observed, expected = (
            table[own if own in table else usual] for own, usual in REASON_COLUMNS.items()
        )
        reasons = [
            f"{view}: {value:.4g} at {point}, where {usual:.4g} was expected"
            for view, value, point, usual in zip(
                views, observed, table.odd_at, expected, strict=True
            )
        ]
        interim = ranking.is_interim(rows)
        reasons = [
            text + " (interim)" * int(so_far) for text, so_far in zip(reasons, interim, strict=True)
        ]
    fallbacks = (f"its score, {depth:.3g}, is beyond the threshold" for depth in table.depth)
    return table.assign(reason=[a or b for a, b in zip(reasons, fallbacks, strict=True)])


def _absent(latest: LatestData) -> Iterator[pd.DataFrame]:
    """Ids that lack a curve in a period that is due: they sent nothing, or it was dropped."""
    history, periods, due = latest.history, latest.periods, latest.due
    if history is None or periods is None:
        return
    found = history.silences(due.start, due.stop - 1)
    dates = periods.dates(found.period.to_numpy())
    reasons = [f"no curve since that of {date}" for date in periods.dates(found.heard.to_numpy())]
    columns = {"id": history.ids[found.code.to_numpy()], "date": dates.astype(str)}
    columns |= {"weekday": weekdays(dates)} if "weekday" in latest.ranking.scores.coords else {}
    silent = pd.DataFrame(columns | {"kind": SILENT, "reason": reasons})
    dropped = latest.archive.dropped()
    if dropped is not None and "date" in dropped:
        days = as_dates(dropped.date.to_numpy())
        dropped = dropped.assign(id=dropped.get("id", ""), date=days.astype(str))
        dropped = dropped[periods.spec.periods_of(days) >= due.start]
        dropped = dropped[~dropped.date.isin(latest.postponed)]
        sent = pd.MultiIndex.from_frame(dropped[["id", "date"]])
        silent = silent[~pd.MultiIndex.from_frame(silent[["id", "date"]]).isin(sent)]
        reasons = [f"dropped, as {gaps:,} of its points are gaps" for gaps in dropped.gaps]
        yield dropped.assign(kind=UNSCORED, reason=reasons)
    yield silent.sort_values(["date", "id"])


def _unscored(latest: LatestData, model: Model) -> pd.DataFrame:
    """A group that cannot be fitted, though it has the history, is named once."""
    unscored = latest.ranking.unscored
    rows = np.intersect1d(latest.rows, unscored)
    table = _curves(latest, rows, UNSCORED).set_axis(rows)
    table["reason"] = [
        f"{gaps:,} of its points are gaps" if gaps else "it has gaps, or no group"
        for gaps in table.get("gaps", np.zeros(len(rows), int))
    ]
    enough, skipped, named = enough_history(model), model.groups.skipped, []
    for group in unfitted_groups(model, latest.archive, unscored, latest.in_scope):
        if len(group.rows) < enough or group.name not in skipped:
            reason = f"no reference yet: its group has {len(group.rows)} of {enough} curves"
        elif latest.scope["first"] or group.earlier < enough:
            reason = f"its group cannot be fitted. {skipped[group.name]}"
        else:
            named += group.rows.tolist()
            continue
        table.loc[np.intersect1d(rows, group.rows), "reason"] = reason
    return table.drop(index=named, errors="ignore")


def alert_warnings(alerts: pd.DataFrame) -> list[str]:
    """Data that is absent or unscored gets a warning too."""
    sentences = []
    for kind, words in ((SILENT, "Expected curves are absent"), (UNSCORED, "Curves are unscored")):
        if len(own := alerts[alerts.kind == kind]):
            ids = [name for name in own.id.dropna().unique() if name != ""]
            whose = f", of {format_names(ids, 5)}" if ids else ""
            sentences.append(f"{words}: {len(own):,}{whose}. See alerts.csv.")
    return sentences
