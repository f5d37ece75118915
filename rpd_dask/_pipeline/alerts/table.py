"""What needs a look in the latest data: odd curves, silent ids, and curves without a score."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._base.model import Model
from ..._curves.ids_and_dates import as_dates
from ..._io.export import widen_floats
from ..._io.periods import weekdays
from ..._text import format_names
from ..folder.record import id_text
from ..periods import Periods
from ..scoring.new_groups import enough_history, unfitted_groups
from ..scoring.ranking import REASON_COLUMNS
from .latest_data import LatestData

OUTLIER, SILENT, UNSCORED = KINDS = ("outlier", "silent", "unscored")
_COLUMNS = ["id", "date", "kind", "reason"]


def alerts_of(latest: LatestData, model: Model) -> pd.DataFrame:
    """Return the outliers from the oddest on, then the silent and the unscored by date."""
    parts = [_outliers(latest), *_without_scores(latest, model)]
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


def _without_scores(latest: LatestData, model: Model) -> list[pd.DataFrame]:
    """Return the silent ids, the dropped curves and the unscored ones, each id and date once."""
    unscored = _unscored(latest, model)
    if latest.history is None or latest.periods is None:
        return [unscored]
    silent = _silent(latest, latest.periods)
    sent = [*_dropped(latest, latest.periods), unscored]
    if latest.monitoring:  # Its incidents take a curve that cannot be used for none.
        return [silent, *(_without(table, silent) for table in sent)]
    for table in sent:
        silent = _without(silent, table)
    return [silent, *sent]


def _without(table: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    return table[~_ids_and_dates(table).isin(_ids_and_dates(other))]


def _ids_and_dates(table: pd.DataFrame) -> pd.MultiIndex:
    ids = table["id"].map(id_text) if "id" in table else np.full(len(table), "")
    dates = table["date"].astype(str) if "date" in table else np.full(len(table), "")
    return pd.MultiIndex.from_arrays([ids, dates])


def _silent(latest: LatestData, periods: Periods) -> pd.DataFrame:
    silences = latest.silences(latest.due)
    dates = periods.dates(silences.period.to_numpy())
    columns = {"id": silences.id.to_numpy(), "date": dates.astype(str)}
    if "weekday" in latest.ranking.scores.coords:
        columns["weekday"] = weekdays(dates)
    reasons = [
        f"no curve since that of {date}" for date in periods.dates(silences.heard.to_numpy())
    ]
    table = pd.DataFrame(columns).assign(kind=SILENT, reason=reasons)
    return table.sort_values(["date", "id"], key=lambda column: column.map(id_text))


def _dropped(latest: LatestData, periods: Periods) -> Iterator[pd.DataFrame]:
    dropped = latest.archive.dropped()
    if dropped is not None and "date" in dropped:
        days = as_dates(dropped.date.to_numpy())
        dropped = dropped.assign(id=dropped.get("id", ""), date=days.astype(str))
        dropped = dropped[periods.spec.periods_of(days) >= latest.due.start]
        dropped = dropped[~dropped.date.isin(latest.postponed)]
        reasons = [f"dropped, as {gaps:,} of its points are gaps" for gaps in dropped.gaps]
        yield dropped.assign(kind=UNSCORED, reason=reasons)


def _unscored(latest: LatestData, model: Model) -> pd.DataFrame:
    """Return the unscored curves. A group that has the history, yet fails, is named once."""
    unscored = latest.ranking.unscored
    rows = np.intersect1d(latest.rows, unscored)
    table = _curves(latest, rows, UNSCORED).set_axis(rows)
    table["reason"] = [
        f"{gaps:,} of its points are gaps" if gaps else "it has gaps, or no group"
        for gaps in table.get("gaps", np.zeros(len(rows), int))
    ]
    enough = enough_history(model)
    skipped = model.groups.skipped
    named = []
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
    """Return a warning for the data that is absent, and one for that which is unscored."""
    sentences = []
    for kind, words in ((SILENT, "Expected curves are absent"), (UNSCORED, "Curves are unscored")):
        if len(rows := alerts[alerts.kind == kind]):
            ids = [name for name in rows.id.dropna().unique() if name != ""]
            whose = f", of {format_names(ids, 5)}" if ids else ""
            sentences.append(f"{words}: {len(rows):,}{whose}. See alerts.csv.")
    return sentences
